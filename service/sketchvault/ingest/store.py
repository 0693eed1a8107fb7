"""Typed batches become the stored Arrow file and its statistics. Equal tables give equal bytes."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.ingest.decimals import Decimals
from sketchvault.ingest.raw_table import Integers, Job, as_mask, batch_rows, each_column, listed
from sketchvault.schema import MAX_LEVELS, ColumnSchema, ColumnType, Level, TableSchema

ARROW_TYPES: dict[ColumnType, pa.DataType] = {
    "integer": pa.int64(),
    "float": pa.float64(),
    "boolean": pa.bool_(),
    "text": pa.large_string(),
    "date": pa.date32(),
    "datetime": pa.timestamp("us"),
    "time": pa.time64("us"),
}
TYPE_NAMES = {arrow: name for name, arrow in ARROW_TYPES.items()}
EXACT_INTEGERS = 2**53
"""Below this a float holds every integer."""

_PREVIEW_ROWS = 10
_PREVIEW_CHARACTERS = 200


class _Tally:
    """One column's statistics so far."""

    def __init__(self, may_narrow: bool, decimals: Decimals | None) -> None:
        self.decimals = decimals
        self.missing = 0
        self.extremes: list[float] = []
        self.levels: pa.Array | None = None
        self.counts: Integers | None = np.zeros(0, np.int64)
        self.whole = may_narrow

    def add(self, values: pa.Array) -> None:
        self.missing += values.null_count
        present = values.drop_null()
        if not len(present):
            return
        if TYPE_NAMES[values.type] in ("integer", "float", "boolean"):
            numbers = present.to_numpy(zero_copy_only=False)
            seen = [*self.extremes, float(numbers.min()), float(numbers.max())]
            self.extremes = [min(seen), max(seen)]
            if self.decimals and values.type == pa.float64():
                self.decimals.add(numbers)
            if self.whole and values.type == pa.float64():
                self.whole = max(map(abs, seen)) < EXACT_INTEGERS and bool((numbers == numbers.round()).all())
        if self.counts is not None:
            self._count_levels(present, self.counts)

    def _count_levels(self, present: pa.Array, before: Integers) -> None:
        found, numbers = pc.value_counts(present).flatten()
        self.levels = found if self.levels is None else pa.concat_arrays([self.levels, found]).unique()
        if len(self.levels) > MAX_LEVELS:
            self.levels = self.counts = None
            return
        self.counts = np.concatenate([before, np.zeros(len(self.levels) - len(before), np.int64)])
        self.counts[np.asarray(pc.index_in(found, value_set=self.levels))] += np.asarray(numbers)

    @property
    def restores(self) -> bool:
        return self.decimals is not None and self.decimals.found

    def restored(self, values: pa.Array) -> pa.Array:
        if self.decimals is None or not self.restores:
            return values
        numbers = self.decimals.restore(values.to_numpy(zero_copy_only=False))
        return _canonical(pa.array(numbers, mask=np.isnan(numbers)))

    def describe(self, field: pa.Field) -> ColumnSchema:
        extremes = self.restored(pa.array(self.extremes, pa.float64())).to_pylist()
        narrow = field.type == pa.float64() and self.whole and bool(self.extremes)
        levels = level_counts = None
        if self.counts is not None:
            values = [] if self.levels is None else self.restored(self.levels).to_pylist()
            ordered = sorted(zip(values, self.counts.tolist(), strict=True))
            levels = tuple(int(value) if narrow else _level(value) for value, _ in ordered)
            level_counts = tuple(number for _, number in ordered)
        return ColumnSchema(
            name=field.name,
            type="integer" if narrow else TYPE_NAMES[field.type],
            missing=self.missing,
            minimum=min(extremes, default=None),
            maximum=max(extremes, default=None),
            levels=levels,
            level_counts=level_counts,
        )


def _level(value: Level | date | time) -> Level:
    return value.isoformat() if isinstance(value, date | time) else value


def _canonical(values: pa.Array) -> pa.Array:
    """The same values in buffers that hold nothing else: zeros under nulls, and no negative zero."""
    if values.type == pa.large_string():
        return pa.concat_arrays([values.take(np.arange(len(values)))])
    valid = as_mask(values.is_valid()) if values.null_count else None
    if values.type == pa.bool_():
        data = np.packbits(as_mask(values), bitorder="little")
    else:
        kind = np.dtype("f8" if values.type == pa.float64() else f"i{values.type.byte_width}")
        data = np.frombuffer(values.buffers()[1], kind, len(values), values.offset * kind.itemsize)
        data = (data if valid is None else np.where(valid, data, 0)) + 0
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(values.type, len(values), [bitmap, pa.py_buffer(data)])


def _even_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        size = batch_rows(batch.num_columns)
        if sum(map(len, waiting)) >= size:
            table = pa.Table.from_batches(waiting)
            full = len(table) // size * size
            yield from (table.slice(start, size) for start in range(0, full, size))
            waiting = table.slice(full).to_batches()
    if sum(map(len, waiting)):
        yield pa.Table.from_batches(waiting)


def _write(batches: Iterator[pa.RecordBatch], path: Path, job: Job) -> None:
    batch = next(batches, None)
    if batch is None:
        raise job.no_rows()
    with pa.OSFile(str(path), "wb") as sink, pa.ipc.new_file(sink, batch.schema) as writer:
        while batch is not None:
            writer.write_batch(batch)
            job.check_unpacked(sink.tell())
            batch = next(batches, None)


def _finished(
    draft: pa.ipc.RecordBatchFileReader, table: TableSchema, tallies: Sequence[_Tally]
) -> Iterator[pa.RecordBatch]:
    """The draft with what only all rows could tell: levels, integers, and the decimals behind float32."""
    dictionaries = [
        pa.array(column.levels, pa.string()) if _is_category(column) else None for column in table.columns
    ]

    def finish(batch: pa.RecordBatch) -> pa.RecordBatch:
        def column(index: int) -> pa.Array:
            values, levels = batch.column(index), dictionaries[index]
            if levels is None:
                return tallies[index].restored(values).cast(ARROW_TYPES[table.columns[index].type])
            codes = pc.index_in(values, value_set=levels.cast(values.type))
            return pa.DictionaryArray.from_arrays(_canonical(codes), levels)

        return pa.record_batch(each_column(column, range(batch.num_columns), len(batch)), draft.schema.names)

    return (finish(draft.get_batch(index)) for index in range(draft.num_record_batches))


def _is_category(column: ColumnSchema) -> bool:
    return column.type == "text" and column.levels is not None


def store(
    batches: Iterable[pa.RecordBatch],
    target: Path,
    may_narrow: Sequence[bool],
    decimals: Sequence[Decimals | None],
    job: Job,
) -> TableSchema:
    """Write batches of `ARROW_TYPES`. A float column that `may_narrow` becomes integer if it is whole."""
    tallies = [_Tally(*how) for how in zip(may_narrow, decimals, strict=True)]
    sizes: list[int] = []

    def tallied(rows: pa.Table) -> pa.RecordBatch:
        def column(index: int) -> pa.Array:
            values = _canonical(rows.column(index).combine_chunks())
            tallies[index].add(values)
            return values

        sizes.append(len(rows))
        return pa.record_batch(each_column(column, range(len(tallies)), len(rows)), schema=rows.schema)

    path = job.scratch / "draft.arrow"
    _write(map(tallied, _even_batches(batches)), path, job)
    with pa.OSFile(str(path)) as file:
        draft = pa.ipc.open_file(file)
        columns = tuple(tally.describe(field) for tally, field in zip(tallies, draft.schema, strict=True))
        table = TableSchema(rows=sum(sizes), columns=columns)
        drafted = [TYPE_NAMES[kind] for kind in draft.schema.types]
        restored = [column.name for column, tally in zip(columns, tallies, strict=True) if tally.restores]
        if restored:
            job.note(
                f"Single-precision values in {listed(restored)} are stored as the decimals they stand for, "
                "such as 0.2 for 0.200000003."
            )
        if restored or any(map(_is_category, columns)) or drafted != [column.type for column in columns]:
            _write(_finished(draft, table, tallies), target, job)
            path.unlink()
        else:
            shutil.move(path, target)
    return table


def preview(target: Path) -> list[list[str | None]]:
    """The first stored rows, as text."""
    with pa.OSFile(str(target)) as file:
        head = pa.ipc.open_file(file).get_batch(0).slice(0, _PREVIEW_ROWS)
    columns = [[_as_text(value) for value in column.to_pylist()] for column in head.columns]
    return [list(row) for row in zip(*columns, strict=True)]


def _as_text(value: Level | date | time | None) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else str(_level(value))[:_PREVIEW_CHARACTERS]
