"""What the allocators themselves report, in processes that are set up as `serve` does it."""

import os
import platform
import subprocess
import sys

import pytest

from tests.harness import free_port

PROGRAM = """
import ctypes, subprocess, sys, threading

if len(sys.argv) > 1:
    from sketchvault.server.allocator import limit_arenas

    limit_arenas()
    subprocess.run([sys.executable, "-c", sys.argv[1]], check=True)
barrier = threading.Barrier(7)
threads = [threading.Thread(target=lambda: (bytes(5000), barrier.wait())) for _ in range(7)]
[thread.start() for thread in threads]
[thread.join() for thread in threads]
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="arenas are glibc's")
@pytest.mark.parametrize(
    ("own", "arenas"),
    [({}, 2), ({"MALLOC_ARENA_MAX": "4"}, 4), ({"GLIBC_TUNABLES": "glibc.malloc.arena_max=3"}, 3)],
)
def test_a_process_and_its_child_have_two_arenas_unless_the_operator_chose(own, arenas):
    inherited = {k: v for k, v in os.environ.items() if k not in ("MALLOC_ARENA_MAX", "GLIBC_TUNABLES")}
    command = [sys.executable, "-c", PROGRAM, PROGRAM]
    report = subprocess.run(command, env=inherited | own, capture_output=True, text=True, check=True).stderr
    assert [each.count("Arena ") for each in report.split("Total")[:2]] == [arenas, arenas]


TRIMMED = """
import threading, time, psutil
from sketchvault.server import allocator

blocks = [bytearray(b"x") * 2**16 for _ in range(2000)]
del blocks[:-1]  # the last holds the top of the heap
resident = lambda: psutil.Process().memory_info().rss
kept, allocator._TRIM_SECONDS = resident(), 0.01
threading.Thread(target=allocator.keep_trimming, daemon=True).start()
while resident() > kept - 2**26:
    time.sleep(0.01)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="trimming is glibc's")
def test_freed_memory_below_the_top_of_the_heap_goes_back():
    assert subprocess.run([sys.executable, "-c", TRIMMED], timeout=60).returncode == 0


SERVED = """
import sys, uvicorn
from sketchvault.__main__ import main

def report(*_, **__):
    import pyarrow, scipy.linalg, threadpoolctl

    threads = {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
    print(pyarrow.default_memory_pool().backend_name, *threads, file=sys.stderr)

uvicorn.run = report
main()
"""


@pytest.mark.parametrize(
    ("own", "chosen"), [({}, "system"), ({"ARROW_DEFAULT_MEMORY_POOL": "mimalloc"}, "mimalloc")]
)
def test_serve_sets_arrows_pool_and_the_blas_threads_before_either_loads(tmp_path, own, chosen):
    ours = ("ARROW_DEFAULT_MEMORY_POOL", "OPENBLAS_NUM_THREADS", "SKETCHVAULT_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)} | own
    command = [sys.executable, "-c", SERVED, "serve", "--data-dir", tmp_path, "--port", str(free_port())]
    report = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    assert report.split()[-2:] == [chosen, "1"]
