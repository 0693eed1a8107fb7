import gzip
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

from sketchvault.ingest.options import ReadLimits
from tests.harness import wait_until
from tests.ingest.processes import readers
from tests.ingest.writers import WRITERS, workbook, zipped

# Passing either of these would change the code that the tests expect.
CAPPED = ReadLimits(max_memory_bytes=300 * 2**20, max_seconds=60, max_unpacked_bytes=2**20)
SMALL = "a,b\n1,2\n"
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["x", "y", "z"])


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_truncated_file_is_refused(read, refusal, kind):
    content = WRITERS[kind](FRAME)
    np.testing.assert_allclose(read(content, CAPPED).table.to_pandas(), FRAME, rtol=1e-15)
    assert refusal(content[: len(content) * 2 // 3 | 1], CAPPED).startswith("damaged_file")


def test_a_truncated_sas_file_is_refused(refusal, shared_data):
    content = (shared_data / "formats" / "sample.sas7bdat").read_bytes()
    assert refusal(content[:100_000], CAPPED).startswith("damaged_file")


def test_a_transport_file_cut_between_records_is_refused(refusal):
    content = WRITERS["xpt"](FRAME)
    assert refusal(content[:-80], CAPPED).startswith("damaged_file")
    assert "several tables" in refusal(content + content[240:])


def test_truncated_text_is_refused(refusal):
    content = WRITERS["csv"](FRAME)
    assert refusal(content[: content.rindex(b",")], CAPPED).startswith("ragged_row: Line 501")
    assert refusal(content.decode().encode("utf-16")[:-3], CAPPED).startswith("bad_encoding: Line 501")


@pytest.mark.parametrize(
    "pack",
    [
        lambda: gzip.compress(b"1,2\n" * 2**18) * 500,
        lambda: zipped({"a.csv": b"1,2\n" * 2**19}),
        lambda: zipped({"xl/workbook.xml": b" " * 2**21}),
        lambda: pd.DataFrame({"x": np.zeros(10**6)}).to_parquet(),
        lambda: pd.DataFrame({"x": pd.Categorical(["x" * 1000] * 5000)}).to_parquet(),
    ],
    ids=["gzip", "zip", "xlsx", "parquet", "parquet text"],
)
def test_a_small_file_that_unpacks_past_the_limit_is_refused(refusal, pack):
    content = pack()
    assert len(content) < CAPPED.max_unpacked_bytes
    assert refusal(content, CAPPED).startswith("unpacked_limit")


def test_an_archive_inside_an_archive_is_refused(refusal):
    assert "an archive inside an archive" in refusal(gzip.compress(gzip.compress(SMALL.encode())))


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta 118", "xlsx"])
def test_too_many_columns(refusal, kind):
    assert "3 columns; the limit is 2" in refusal(WRITERS[kind](FRAME), ReadLimits(max_columns=2))


@pytest.mark.parametrize("before", [1, 1000])
def test_a_long_line(refusal, before):
    content = "a,b\n" + "1,2\n" * before + "1," + "x" * 100 + "\n1,2\n"
    message = refusal(content, ReadLimits(max_line_bytes=100))
    assert message.startswith(f"line_too_long: Line {before + 2:,} ")


def test_a_runaway_allocation_is_stopped(read, refusal):
    # Two cells far apart: the reader allocates the rectangle between them.
    content = workbook({"data": [["a"], *[[]] * 100_000, [*[None] * 300, 1]]})
    assert refusal(content, CAPPED).startswith("memory_limit")
    assert read(SMALL).values == {"a": [1], "b": [2]}


def test_a_slow_reading_is_stopped(refusal, slow_file):
    assert refusal(slow_file, ReadLimits(max_seconds=0.1)).startswith("time_limit")


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limits")
def test_a_full_disk_is_not_blamed_on_the_file(read, refusal):
    read(SMALL)
    (reader,) = readers(psutil.Process())
    reader.rlimit(psutil.RLIMIT_FSIZE, (4096, 4096))
    assert refusal(WRITERS["csv"](FRAME)).startswith("disk_full")
    assert read(WRITERS["csv"](FRAME)).result.table.rows == 500


def test_threads_get_their_own_answers(read):
    with ThreadPoolExecutor(3) as threads:
        answers = list(threads.map(lambda number: read(f"a,b\n{number},1\n").values["a"], range(6)))
    assert answers == [[number] for number in range(6)]
    assert len(readers(psutil.Process())) == 1


def test_the_reader_dies_with_a_killed_server(tmp_path, slow_file):
    (tmp_path / "upload").write_bytes(slow_file)
    (tmp_path / "server.py").write_text(
        "from pathlib import Path\n"
        "from sketchvault.ingest.options import ReadLimits, ReadOptions\n"
        "from sketchvault.ingest.reading import ingest\n"
        "ingest(Path('upload'), Path('out'), filename='a', options=ReadOptions(), limits=ReadLimits(),"
        " scratch=Path('scratch'))\n"
    )
    with subprocess.Popen([sys.executable, "server.py"], cwd=tmp_path) as server:
        try:
            wait_until((tmp_path / "scratch" / "unpacked").exists, "the reader to start")
            (reader,) = readers(psutil.Process(server.pid))
        finally:
            server.kill()

    def is_gone():
        try:
            return reader.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(is_gone, "the reader to end")
    assert not (tmp_path / "scratch" / "draft.arrow").exists()
    assert not (tmp_path / "out").exists()
