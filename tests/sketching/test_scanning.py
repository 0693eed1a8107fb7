from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sketchvault.sketching.blas import _on_passing_thread, serial_blas
from sketchvault.sketching.methods import PROJECTIONS, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.scanning import ArraySource, partition
from tests.sketching.designs import KEY, scan, survey


class Starts:
    def run(self, blocks):
        return [block.start for block in blocks]

    def merge(self, left, right):
        return left + right


def blas_threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_partitions_cover_the_rows_at_whole_blocks():
    assert partition(0, 4) == [(0, 0)]
    assert partition(1000, 4) == [(0, 1000)]
    assert partition(200_000, 2) == [(0, 131_072), (131_072, 200_000)]


def test_results_merge_in_row_order():
    assert scan(survey(100, block_rows=10), 5).scan(Starts()) == list(range(0, 100, 10))


def test_raising_from_on_rows_stops_every_thread():
    seen = []

    def cancel_once(rows):
        seen.append(rows)
        if len(seen) == 3:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        apply(Operator("countsketch", 9, KEY), scan(survey(50_000, block_rows=10), 3, cancel_once))
    assert len(seen) < 2500


def test_overlapping_scans_agree_and_leave_blas_as_it_was():
    source, before, during = survey(5000, block_rows=500), blas_threads(), []
    scan(survey(1), 1, lambda _: during.extend(blas_threads().values())).scan(Starts())

    def run(method):
        return apply(Operator(method, 40, KEY), scan(source, 2)).tobytes()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(run, PROJECTIONS * 4)) == list(map(run, PROJECTIONS)) * 4
    assert all(threads == 1 for threads in during)
    assert before.items() <= blas_threads().items()


@pytest.fixture
def two_blas_threads():
    limit = _on_passing_thread(lambda: threadpool_limits(2, "blas"))
    yield
    _on_passing_thread(limit.restore_original_limits)


def test_blas_is_restored_by_another_thread_than_the_one_that_limited_it(two_blas_threads):
    before, first, second = blas_threads(), serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with second:
            pool.submit(first.__exit__, None, None, None).result()
            assert set(blas_threads().values()) <= {1}
        assert before.items() <= blas_threads().items()


@pytest.mark.parametrize("order", "CF")
def test_an_array_is_read_in_place(order):
    array = np.ones((50, 3), order=order)
    blocks = list(ArraySource(array, block_rows=20).blocks(5, 50))
    assert [(block.start, block.rows) for block in blocks] == [(5, 20), (25, 20), (45, 5)]
    assert all(np.shares_memory(run.values, array) for block in blocks for run in block.runs)
