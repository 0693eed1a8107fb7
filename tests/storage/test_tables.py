import weakref

import pyarrow as pa
import pytest

from sketchvault.storage import tables
from tests.harness import wait_until


def write(path, values):
    batch = pa.record_batch({"x": values})
    with pa.ipc.new_file(str(path.with_suffix(".new")), batch.schema) as writer:
        writer.write_batch(batch)
    path.with_suffix(".new").replace(path)


def read(path):
    return [batch["x"].to_pylist() for batch in tables.StoredTable(path).batches(["x"], 1, 3)]


def test_a_kept_map_never_stands_in_for_a_replaced_or_deleted_file(tmp_path):
    write(path := tmp_path / "table", [1, 2, 3, 4])
    assert read(path) == [[2, 3]]
    write(path, [5, 6, 7, 8])
    assert read(path) == [[6, 7]]
    path.unlink()
    with pytest.raises(FileNotFoundError):
        read(path)


def test_an_idle_map_is_let_go(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "IDLE_SECONDS", 0.2)
    write(path := tmp_path / "table", [1])
    buffer = weakref.ref(tables._LastMap().of(path))
    assert wait_until(lambda: buffer() is None, "the map to be closed")
