"""Parquet and Arrow files."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Batch, Job, Source, batch_rows, shown

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_PANDAS_INDEX = "__index_level_0__"


def partition(name: str) -> dict[str, str | None]:
    """The columns that Spark, Arrow and DuckDB keep in folder names such as year=2020."""
    parts = PurePosixPath(name).parts[:-1]
    pairs = (unquote(part).split("=", 1) for part in parts if "=" in part)
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def open_parquet(named: Mapping[Path, str], job: Job) -> Source:
    """The files of one table, each with its name inside their folder."""
    files = list(named)

    def describe(path: Path) -> tuple[pa.Schema, int]:
        with pq.ParquetFile(path) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
        extra = [(name, pa.string()) for name in partition(named[path]) if name not in schema.names]
        return pa.schema([*schema, *extra]), rows

    described = [describe(path) for path in files]
    schema = described[0][0]
    job.check_width(len(schema))
    job.check_unpacked(sum(rows for _, rows in described) * sum(map(_least_bits, schema.types)) // 8)
    single = {field.name for each, _ in described for field in each if field.type == pa.float32()}
    for path, (other, _) in zip(files[1:], described[1:], strict=True):
        schema = _common_schema(schema, other, named[path])

    def record_batches() -> Iterator[pa.RecordBatch]:
        for path in files:
            # Buffered, so that memory does not grow with the size of a row group.
            with pq.ParquetFile(
                path, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
            ) as file:
                for batch in file.iter_batches(batch_rows(len(schema))):
                    for name, value in partition(named[path]).items():
                        if name not in batch.schema.names:
                            batch = batch.append_column(
                                name, pa.repeat(pa.scalar(value, "string"), len(batch))
                            )
                    yield batch if len(files) == 1 else batch.select(schema.names).cast(schema)

    keys = partition(named[files[0]])
    from_folders = {name for name in keys if schema.field(name).type == pa.string()}
    source = _source("parquet", schema, record_batches, job, from_folders)
    narrow = frozenset(index for index, name in enumerate(source.names) if name in single)
    return replace(source, single_precision=narrow)


def _least_bits(kind: pa.DataType) -> int:
    return 64 if pa.types.is_integer(kind) or pa.types.is_floating(kind) else 1


def _common_schema(schema: pa.Schema, other: pa.Schema, filename: str) -> pa.Schema:
    if odd := sorted(set(schema.names) ^ set(other.names)):
        problem = f"only some have {shown(odd[0])}"
    else:
        try:
            return pa.unify_schemas([_decoded(schema), _decoded(other)], promote_options="permissive")
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            problem = str(error)
    raise InvalidInput(
        f"{shown(filename)} does not have the columns of the files before it: {problem}.",
        code="mismatched_files",
    )


def _decoded(schema: pa.Schema) -> pa.Schema:
    return pa.schema(
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in schema
    )


def open_arrow(path: Path, job: Job) -> Source:
    def reader() -> pa.ipc.RecordBatchFileReader | pa.ipc.RecordBatchStreamReader:
        file = pa.memory_map(str(path))
        return pa.ipc.open_file(file) if file.read_at(6, 0) == b"ARROW1" else pa.ipc.open_stream(file)

    def record_batches() -> Iterator[pa.RecordBatch]:
        batches = opened = reader()
        if isinstance(opened, pa.ipc.RecordBatchFileReader):
            batches = map(opened.get_batch, range(opened.num_record_batches))
        for batch in batches:
            batch.validate(full=True)
            size = batch_rows(batch.num_columns)
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))

    return _source("arrow", reader().schema, record_batches, job, set())


def _source(
    kind: str,
    schema: pa.Schema,
    record_batches: Callable[[], Iterator[pa.RecordBatch]],
    job: Job,
    untyped: set[str],
) -> Source:
    job.check_width(len(schema))
    kept = []
    for index, field in enumerate(_decoded(schema)):
        if field.name == _PANDAS_INDEX and pa.types.is_integer(field.type):
            job.note("Left out the row index that pandas saved.")
        elif _is_readable(field.type):
            kept.append(index)
        else:
            job.note(f"Left out column {shown(field.name)}: its type, {field.type}, is not a plain value.")

    for field in schema:
        if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
            job.note(f"Column {shown(field.name)} stays a count of periods since 1970.")

    def batches(_: object) -> Iterator[Batch]:
        row = 1
        for batch in record_batches():
            columns = [_widened(batch.column(index), schema.field(index).name, job) for index in kept]
            yield Batch(columns, np.arange(row, row + len(batch)))
            row += len(batch)

    names = [schema.field(index).name for index in kept]
    inferred = frozenset(index for index, name in enumerate(names) if name in untyped)
    types = _decoded(schema).types
    single = frozenset(place for place, index in enumerate(kept) if types[index] == pa.float32())
    return Source(kind, names, batches, untyped=inferred, whole_is_integer=False, single_precision=single)


def _is_readable(kind: pa.DataType) -> bool:
    return not (
        pa.types.is_nested(kind)
        or pa.types.is_interval(kind)
        or pa.types.is_fixed_size_binary(kind)
        or isinstance(kind, pa.BaseExtensionType)
    )


def _widened(values: pa.Array, name: str, job: Job) -> pa.Array:
    """`values` in the stored type of their kind."""
    if pa.types.is_dictionary(values.type):
        return _widened(values.dictionary, name, job).take(values.indices)
    kind = values.type
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        if job.options.types.get(name) in ("text", "float"):
            return values.cast(pa.large_string())
        try:
            return values.cast(pa.int64())
        except pa.ArrowInvalid:
            raise InvalidInput(
                f"Column {shown(name)} holds {pc.max(pc.abs(values))}, too large for a 64-bit integer. "
                'Set its type in the option types: "text" keeps the digits, "float" rounds them.',
                code="integer_too_large",
            ) from None
    if pa.types.is_decimal(kind):
        return values.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return values.cast(pa.float64())
    if pa.types.is_duration(kind):
        job.note(f"Column {shown(name)}: durations are stored as seconds.")
        return pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), _PER_SECOND[kind.unit])
    if pa.types.is_date(kind):
        return values.cast(pa.date32(), safe=False)
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        if getattr(kind, "tz", None):
            job.note(f"Column {shown(name)}: times in the zone {kind.tz} are stored as UTC.")
        stored = pa.time64("us") if pa.types.is_time(kind) else pa.timestamp("us")
        try:
            return values.cast(stored)
        except pa.ArrowInvalid:
            if kind.unit != "ns":
                raise
            job.note(f"Column {shown(name)}: times are cut to microseconds.")
            return values.cast(stored, safe=False)
    if pa.types.is_boolean(kind):
        return values
    try:
        text = values.cast(pa.large_string())
        text.validate(full=True)
    except pa.ArrowInvalid:
        raise InvalidInput(
            f"Column {shown(name)} holds bytes that are not UTF-8 text. Decode it or leave it out.",
            code="bad_encoding",
        ) from None
    return text
