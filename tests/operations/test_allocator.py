"""glibc's own count of its arenas, after many threads have allocated at once."""

import os
import platform
import subprocess
import sys

import pytest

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
