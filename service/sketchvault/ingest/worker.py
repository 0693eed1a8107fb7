"""The child process of `reading.ingest`: one line of JSON in, one out, until its parent goes."""

import errno
import fcntl
import json
import os
import resource
import signal
import sys
from pathlib import Path
from typing import Any

from sketchvault.errors import DISK_FULL_ERRNOS, InvalidInput, SketchvaultError, TooLarge, Unavailable
from sketchvault.ingest.options import ReadLimits, ReadOptions

_DISK_FAULTS = {*DISK_FULL_ERRNOS, errno.EROFS, errno.EIO, errno.EMFILE, errno.EACCES}


class _NoPandas:
    """Arrow imports pandas if it can, which would double the time to start. Only rdata needs it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas" and "rdata" not in sys.modules:
            raise ModuleNotFoundError(name)


def _die_with_parent(lifeline: int) -> None:
    """Have the kernel end this process when the pipe closes, even inside a native reader's loop."""
    signal.signal(signal.SIGIO, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGIO])
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    try:
        os.read(lifeline, 1)
    except BlockingIOError:
        return
    sys.exit()


def _explain(error: BaseException, filename: str) -> SketchvaultError:
    if isinstance(error, SketchvaultError):
        return error
    if isinstance(error, MemoryError):
        return TooLarge(
            f"{filename!r} needs more memory than there is. It may be damaged.", code="memory_limit"
        )
    if isinstance(error, OSError) and error.errno in _DISK_FAULTS:
        return Unavailable(
            f"The server's disk failed the reader: {os.strerror(error.errno)}. Nothing was stored.",
            code="disk_full" if error.errno in DISK_FULL_ERRNOS else "storage_unavailable",
            retry_after=30,
        )
    cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return InvalidInput(
        f"{filename!r} is damaged or cut short ({cause}). Export or copy it again.", code="damaged_file"
    )


def main() -> None:
    _die_with_parent(int(sys.argv[1]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold rows
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # native readers print
    sys.meta_path.insert(0, _NoPandas())

    import pyarrow as pa

    from sketchvault.ingest.pipeline import read_table
    from sketchvault.ingest.raw_table import Job

    for line in sys.stdin:
        request = json.loads(line)
        job = Job(
            request["filename"],
            ReadOptions(**request["options"]),
            ReadLimits(**request["limits"]),
            Path(request["scratch"]),
        )
        reply: dict[str, Any]
        try:
            reply = read_table(Path(request["source"]), Path(request["target"]), job).model_dump(mode="json")
        except BaseException as cause:  # a Rust panic is no Exception
            error = _explain(cause, job.filename)
            reply = {"error": error.message, "status": error.status, "code": error.code}
            reply["details"] = error.details
        pa.default_memory_pool().release_unused()  # this process may now sit idle for days
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
