import io
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sketchvault.schema import BATCH_ROWS, MAX_LEVELS
from tests.ingest.writers import arrow


def parquet(columns, **options):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer, **options)
    return buffer.getvalue()


def test_types_statistics_and_preview(read):
    stored = read("i,f,b,s,d,m,t\n2,0.5,true,b,2024-01-31,2024-01-31 08:00,08:00\n-1,,false,a,,,\n2,,,b,,,\n")
    assert stored.table.schema.types == [
        *(pa.int64(), pa.float64(), pa.bool_(), pa.dictionary(pa.int32(), pa.string())),
        *(pa.date32(), pa.timestamp("us"), pa.time64("us")),
    ]
    assert [(c.missing, c.minimum, c.maximum, c.levels, c.level_counts) for c in stored.columns.values()] == [
        (0, -1, 2, (-1, 2), (1, 2)),
        (2, 0.5, 0.5, (0.5,), (1,)),
        (1, 0, 1, (False, True), (1, 1)),
        (0, None, None, ("a", "b"), (1, 2)),
        (2, None, None, ("2024-01-31",), (1,)),
        (2, None, None, ("2024-01-31T08:00:00",), (1,)),
        (2, None, None, ("08:00:00",), (1,)),
    ]
    assert stored.table["s"].chunk(0).dictionary.to_pylist() == ["a", "b"]
    assert stored.result.preview[1] == ["-1", None, "false", "a", None, None, None]


def test_batches_and_bytes_do_not_depend_on_the_source(read):
    number = np.arange(2 * BATCH_ROWS + 5)
    columns = {
        "few": pa.array((number % MAX_LEVELS).astype(str), mask=number == 3),
        "many": pa.array((number % (MAX_LEVELS + 1)).astype(str), mask=number % 7 == 0),
        "x": pa.array(number / 2, mask=number % 3 == 0),
    }
    stored = read(parquet(columns, row_group_size=9999))
    assert stored.path.read_bytes() == read(arrow(columns)).path.read_bytes()
    assert [len(batch) for batch in stored.table.to_batches()] == [BATCH_ROWS, BATCH_ROWS, 5]
    assert stored.values == pa.table(columns).to_pydict()
    assert (stored.table["many"].type, stored.columns["many"].levels) == (pa.large_string(), None)
    expected = pd.Series(columns["few"].to_pylist()).value_counts().sort_index()
    assert stored.columns["few"].levels == tuple(expected.index)
    assert stored.columns["few"].level_counts == tuple(expected)
    assert len(stored.result.preview) == 10


def test_a_wide_table_has_smaller_batches(read):
    stored = read(parquet({f"v{number}": np.zeros(BATCH_ROWS // 2 + 1, bool) for number in range(200)}))
    assert [len(batch) for batch in stored.table.to_batches()] == [BATCH_ROWS // 2, 1]


def test_arrow_types_are_widened(read):
    columns = {
        "single": pa.array([0.1, float("nan"), float("inf")], pa.float32()),
        "whole": pa.array([1.0, 2.0, -0.0]),
        "small": pa.array([1, None, 255], pa.uint8()),
        "money": pa.array([Decimal("0.30"), None, Decimal("-12.07")]),
        "level": pa.array(["b", " a", ""]).dictionary_encode(),
        "zoned": pa.array([0, None, 1001], pa.timestamp("ns", "Europe/Paris")),
        "wait": pa.array([timedelta(minutes=1.5), None, None]),
        "clock": pa.array([time(1), None, None], pa.time32("s")),
        "day": pa.array([date(2024, 1, 31), None, None], pa.date64()),
        "nothing": pa.nulls(3),
        "no_text": pa.nulls(3, pa.string()),
        "nested": pa.array([[1], [], None]),
    }
    epoch = datetime.fromisoformat("1970-01-01")
    for stored in (read(parquet(columns)), read(arrow(columns))):
        assert stored.values == {
            "single": [0.1, None, None],
            "whole": [1, 2, 0],
            "small": [1, None, 255],
            "money": [0.3, None, -12.07],
            "level": ["b", "a", None],
            "zoned": [epoch, None, epoch + timedelta(microseconds=1)],
            "wait": [90, None, None],
            "clock": [time(1), None, None],
            "day": [date(2024, 1, 31), None, None],
            "nothing": [None] * 3,
            "no_text": [None] * 3,
        }
        assert stored.table["single"].type == stored.table["whole"].type == pa.float64()
        for note in ("2 NaN or infinite values", "stored as UTC", "Left out column 'nested'"):
            assert note in stored.notes


def test_an_integer_past_64_bits_is_reported(read, refusal):
    content = parquet({"id": pa.array([2**64 - 1], pa.uint64())})
    assert refusal(content).startswith("integer_too_large: Column 'id' holds 18446744073709551615")
    assert read(content, types={"id": "text"}).values == {"id": [str(2**64 - 1)]}


def test_the_pandas_index_is_left_out(read):
    assert read(pd.DataFrame({"x": [1, 2, 3]}, index=[5, 3, 9]).to_parquet()).values == {"x": [1, 2, 3]}


def test_a_folder_is_read_in_order_with_its_partitions(read, refusal, tmp_path):
    parts = {"year=2021/a": {"x": [0.5], "s": ["c"]}, "year=2020/b": {"s": ["b"], "x": [2]}}
    for name, columns in (parts | {"year=2020/a": {"x": [1], "s": ["a"]}}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(parquet(columns))
    (tmp_path / "_SUCCESS").touch()
    assert read(tmp_path).values == {"x": [1, 2, 0.5], "s": ["a", "b", "c"], "year": [2020, 2020, 2021]}
    (tmp_path / "year=2021/b").write_bytes(parquet({"x": [1]}))
    assert "only some have 's'" in refusal(tmp_path)
    assert refusal(tmp_path / "absent").startswith("no_such_file")


def test_a_folder_neither_loses_nor_repeats_linked_rows(read, refusal, tmp_path):
    folder, elsewhere = tmp_path / "table", tmp_path / "elsewhere"
    for number, place in enumerate([folder, elsewhere]):
        place.mkdir()
        (place / "a").write_bytes(parquet({"x": [number]}))
    (folder / "b").symlink_to(elsewhere)
    assert read(folder).values == {"x": [0, 1]}
    (folder / "c").symlink_to(tmp_path / "unmounted")
    assert refusal(folder).startswith("no_such_file: 'c' cannot be read")
    (tmp_path / "unmounted").symlink_to(folder)
    assert "twice" in refusal(folder)


def test_a_delta_table_is_not_read_with_its_deleted_rows(refusal, tmp_path):
    (tmp_path / "part-0.parquet").write_bytes(parquet({"x": [1]}))
    (tmp_path / "_delta_log").mkdir()
    assert "Delta Lake" in refusal(tmp_path)


def test_pandas_periods_are_pointed_out(read):
    stored = read(pd.DataFrame({"month": pd.period_range("1970-03", periods=1, freq="M")}).to_parquet())
    assert stored.values == {"month": [2]}
    assert "'month' stays a count of periods since 1970" in stored.notes
