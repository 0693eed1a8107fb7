"""The way in: read a file in a supervised child process, so that no file can take the server down."""

import atexit
import contextlib
import dataclasses
import json
import os
import selectors
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from sketchvault.errors import InvalidInput, TooLarge, Unavailable
from sketchvault.ingest.options import ReadLimits, ReadOptions
from sketchvault.schema import TableSchema

_POLL_SECONDS = 0.02
_MAX_IDLE_BYTES = 128 * 2**20
_ERRORS = {error.status: error for error in (InvalidInput, TooLarge, Unavailable)}


class Ingested(BaseModel):
    """How a file was read. All of it is for the custodian's eyes only."""

    table: TableSchema
    format: str
    notes: list[str]
    preview: list[list[str | None]]
    """The first ten rows, as text."""


def ingest(
    source: Path, target: Path, *, filename: str, options: ReadOptions, limits: ReadLimits, scratch: Path
) -> Ingested:
    """Write `source`, a file or a folder of like files, to `target` as one Arrow IPC file.

    `filename` is used in messages only. Temporary files go under `scratch`, which the caller removes.
    Raises `InvalidInput`, `TooLarge` or, when the disk fails, `Unavailable`; `target` is then absent.
    """
    scratch.mkdir(parents=True, exist_ok=True)
    request = {
        "source": str(source.absolute()),
        "target": str(target.absolute()),
        "scratch": str(scratch.absolute()),
        "filename": filename,
        "options": options.model_dump(mode="json"),
        "limits": dataclasses.asdict(limits),
    }
    reader = _spare.take() or _Reader()
    try:
        reply = reader.ask(request, limits)
        if "error" in reply:
            raise _ERRORS[reply["status"]](reply["error"], code=reply["code"], **reply["details"])
    except BaseException as error:
        # A library that has met a damaged file is not trusted with the next one.
        if isinstance(error, InvalidInput) and error.code != "damaged_file":
            _spare.keep(reader)
        else:
            reader.stop()
        target.unlink(missing_ok=True)
        raise
    _spare.keep(reader)
    return Ingested.model_validate(reply)


class _Reader:
    """A child process that answers each line of JSON with another."""

    def __init__(self) -> None:
        # Nothing is ever written to the lifeline: the child dies when our end closes, however we end.
        theirs, self._lifeline = os.pipe()
        environment = {key: value for key, value in os.environ.items() if not key.startswith("SKETCHVAULT_")}
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        environment["OPENBLAS_NUM_THREADS"] = "1"
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sketchvault.ingest.worker", str(theirs)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[theirs],
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            os.close(self._lifeline)
            raise Unavailable(f"The file reader could not start: {error.strerror}.") from error
        finally:
            os.close(theirs)

    def ask(self, request: dict[str, Any], limits: ReadLimits) -> dict[str, Any]:
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        deadline = time.monotonic() + limits.max_seconds
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            self.process.stdin.flush()
        with selectors.DefaultSelector() as selector:
            selector.register(self.process.stdout, selectors.EVENT_READ)
            while not selector.select(_POLL_SECONDS):
                if self.anonymous_bytes() > limits.max_memory_bytes:
                    raise TooLarge(
                        f"Reading the file took more than the limit of {limits.max_memory_bytes:,} bytes of "
                        "memory. If it is not damaged, save it as CSV or Parquet, which are read in pieces.",
                        code="memory_limit",
                    )
                if time.monotonic() > deadline:
                    raise TooLarge(
                        f"Reading the file took more than the limit of {limits.max_seconds:g} seconds. "
                        "If it is not damaged, save it as Parquet, which reads fastest.",
                        code="time_limit",
                    )
        line = self.process.stdout.readline()
        if not line.endswith(b"\n"):
            raise InvalidInput(
                f"The reader crashed on {request['filename']!r} (status {self.process.wait()}). "
                "The file is probably damaged: export it again.",
                code="damaged_file",
            )
        reply: dict[str, Any] = json.loads(line)
        return reply

    def anonymous_bytes(self) -> int:
        """Resident memory that no file backs; 0 where the system has no /proc.

        An address-space limit would not do: allocators and thread stacks reserve far more than they use.
        """
        try:
            _, resident, shared, *_ = Path(f"/proc/{self.process.pid}/statm").read_text().split()
        except (OSError, ValueError):
            return 0
        return (int(resident) - int(shared)) * os.sysconf("SC_PAGE_SIZE")

    def stop(self) -> None:
        self.process.kill()
        with contextlib.suppress(BrokenPipeError), self.process:
            os.close(self._lifeline)


class _Spare:
    """At most one idle reader, kept because starting one costs more than reading a small file."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reader: _Reader | None = None

    def take(self) -> _Reader | None:
        with self._lock:
            reader, self._reader = self._reader, None
        # In a forked copy of this process the reader is no child, so it also counts as ended.
        if reader is not None and reader.process.poll() is not None:
            reader.stop()
            return None
        return reader

    def keep(self, reader: _Reader) -> None:
        with self._lock:
            if self._reader is None and reader.anonymous_bytes() <= _MAX_IDLE_BYTES:
                self._reader = reader
                return
        reader.stop()

    def close(self) -> None:
        if reader := self.take():
            reader.stop()


_spare = _Spare()
atexit.register(_spare.close)
