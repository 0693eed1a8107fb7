"""Stored versions: uncompressed Arrow IPC files, read through a memory map with no copy."""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

# A deleted file keeps its disk space while it is mapped.
IDLE_SECONDS = 5.0


class _LastMap:
    """Keeps the last file mapped for a moment. Mapping its pages anew takes a fifth of a simple pass."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: tuple[object, pa.Buffer] | None = None
        self._used = 0.0

    def of(self, path: Path) -> pa.Buffer:
        status = path.stat()
        identity = path, status.st_ino, status.st_size, status.st_ctime_ns
        with self._lock:
            kept, self._used = self._kept, time.monotonic()
            if kept is None or kept[0] != identity:
                with pa.memory_map(str(path)) as mapped:
                    self._kept = identity, mapped.read_buffer()
                if kept is None:
                    threading.Thread(target=self._let_go, name="unmap", daemon=True).start()
            assert self._kept is not None
            return self._kept[1]

    def _let_go(self) -> None:
        while True:
            with self._lock:
                if (left := self._used + IDLE_SECONDS - time.monotonic()) <= 0:
                    self._kept = None
                    return
            time.sleep(left)


_last_map = _LastMap()


@dataclass(frozen=True)
class StoredTable:
    """Every record batch but the last has the same number of rows."""

    path: Path

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        if start >= stop:
            return
        reader = pa.ipc.open_file(_last_map.of(self.path))
        batch_rows, names = reader.get_batch(0).num_rows, list(columns)
        for index in range(start // batch_rows, min(-(-stop // batch_rows), reader.num_record_batches)):
            first = index * batch_rows
            batch = reader.get_batch(index)
            if first < start or first + batch_rows > stop:
                skipped = max(start - first, 0)
                batch = batch.slice(skipped, stop - first - skipped)
            yield batch.select(names)
