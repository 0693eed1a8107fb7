"""Settings for glibc's allocator, which keep a server's memory flat and its small requests quick."""

import ctypes
import os
import platform
import time

_ARENAS = 2
_M_ARENA_MAX = -8  # from glibc's malloc.h
_REUSED_BYTES = 8 * 2**20
_TRIM_SECONDS = 1


def limit_arenas() -> None:
    """In this process and all that it starts, unless the operator has set a limit. Call it before threads.

    glibc gives threads up to eight heaps a core, and each keeps what its largest request has freed.
    """
    is_set = os.environ.get("MALLOC_ARENA_MAX") or "malloc.arena_max" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.libc_ver()[0] == "glibc" and not is_set:
        os.environ["MALLOC_ARENA_MAX"] = str(_ARENAS)  # which glibc reads only as a process starts
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, _ARENAS)


def share_heap_with_arrow() -> None:
    """In this process and all that it starts, unless the operator has chosen. Call it before Arrow loads.

    Arrow's own allocator keeps what each thread has freed, which under load grows to tens of megabytes.
    """
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def reuse_small_arrays() -> None:
    """Spares each small sketch the page faults of mapping its arrays anew.

    glibc keeps freed blocks only up to the size of the largest that it has unmapped, so it is shown one.
    Unlike a fixed threshold, this still adapts to larger work, and yields to the operator's settings.
    """
    bytes(_REUSED_BYTES)


def keep_trimming() -> None:
    """Gives free pages back to the system, for ever. Unasked, glibc does so only at the top of a heap."""
    if platform.libc_ver()[0] == "glibc":
        trim = ctypes.CDLL(None).malloc_trim
        while True:
            time.sleep(_TRIM_SECONDS)
            trim(ctypes.c_size_t(0))
