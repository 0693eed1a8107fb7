"""Keeps BLAS on one thread while we compute, so that scans neither oversubscribe nor vary in rounding."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, and scans overlap: the first one sets it and the last one lifts it.
_lock = threading.Lock()
_limit: Any = None
_holders = 0


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, found only once it is loaded)

    return ThreadpoolController().select(user_api="blas")


def _on_passing_thread(change: Callable[[], Any]) -> Any:
    """While the thread that changed OpenBLAS's limit lives, threadpoolctl ignores all others."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(change).result()


@contextmanager
def serial_blas() -> Iterator[None]:
    global _holders, _limit
    libraries = _libraries()
    with _lock:
        if _holders == 0 and any(each.num_threads != 1 for each in libraries.lib_controllers):
            _limit = _on_passing_thread(lambda: libraries.limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0 and _limit is not None:
                _on_passing_thread(_limit.restore_original_limits)
                _limit = None
