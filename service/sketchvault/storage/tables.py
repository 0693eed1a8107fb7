"""Stored versions: uncompressed Arrow IPC files, read through a memory map with no copy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa


@dataclass(frozen=True)
class StoredTable:
    """Every record batch but the last has the same number of rows."""

    path: Path

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        if start >= stop:
            return
        with pa.memory_map(str(self.path)) as mapped:
            reader = pa.ipc.open_file(mapped)
            batch_rows = reader.get_batch(0).num_rows
            for index in range(start // batch_rows, min(-(-stop // batch_rows), reader.num_record_batches)):
                first = index * batch_rows
                skipped = max(start - first, 0)
                batch = reader.get_batch(index).slice(skipped, stop - first - skipped)
                yield batch.select(list(columns))
