"""Like tables, one under another, with a column that names each row's file."""

import filecmp
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from sketchvault.errors import InvalidInput, SketchvaultError
from sketchvault.ingest.cells import number_text
from sketchvault.ingest.names import tidy_name
from sketchvault.ingest.raw_table import PART_LINES, Batch, Job, Source, count, listed, shown
from sketchvault.ingest.readers.archives import Member
from sketchvault.ingest.store import TYPE_NAMES

_FAMILIES = {"tsv": "csv", "fixed": "csv", "xls": "xlsx", "zsav": "sav", "rdata": "rds"}
_CHOOSE = "Mend the files, or choose among them with the option member."


@dataclass(frozen=True)
class Part:
    member: Member
    source: Source
    job: Job


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Has a refusal say which file it is about."""
    try:
        yield
    except InvalidInput as error:
        message = error.message if repr(name) in error.message else f"In {shown(name)}: {error.message}"
        raise InvalidInput(message, code=error.code, **error.details) from None
    except Exception as error:
        if isinstance(error, SketchvaultError | MemoryError) or getattr(error, "errno", None):
            raise
        raise EOFError(f"{shown(name)}: {error}") from error


def stack(parts: Sequence[Part], job: Job) -> Source:
    first = parts[0].source
    if len(parts) == 1:
        return replace(first, batches=lambda types: _alone(parts[0], types, job))
    orders = [_order(part, parts[0]) for part in parts]
    kinds = _common_types(parts, orders, job)
    folder = posixpath.commonpath([posixpath.dirname(part.member.name) for part in parts])
    files = [part.member.name.removeprefix(folder).lstrip("/") for part in parts]
    column = "file"
    while column in map(tidy_name, first.names):
        column = f"source_{column}"
    job.check_width(len(first.names) + 1)
    job.note(f"Stacked {count(len(parts), 'file')}, which the column {column!r} names: {listed(files)}.")
    _note_copies(parts, job)

    def batches(types: Mapping[int, pa.DataType]) -> Iterator[Batch]:
        for number, (part, order) in enumerate(zip(parts, orders, strict=True)):
            name = pa.scalar(files[number], pa.large_string())
            with blaming(part.member.name):
                for batch in part.source.batches(
                    {order[i]: kind for i, kind in types.items() if i < len(order)}
                ):
                    columns = [_as(batch.columns[index], kinds.get(i)) for i, index in enumerate(order)]
                    yield Batch(
                        [*columns, pa.repeat(name, len(batch.lines))], batch.lines + number * PART_LINES
                    )
        _pass_on_notes(parts, job)

    def anywhere(pick: str) -> frozenset[int]:
        pairs = zip(parts, orders, strict=True)
        return frozenset(order.index(index) for part, order in pairs for index in getattr(part.source, pick))

    return replace(
        first,
        names=[*first.names, column],
        batches=batches,
        # Where the files' separators differ, one file's decimal comma must not regroup another's 1.234.
        point=first.point if all(part.source.point == first.point for part in parts) else "certain",
        single_precision=anywhere("single_precision"),
        parts=files,
        value_labels=_common_labels(parts, orders, job),
    )


def _alone(part: Part, types: Mapping[int, pa.DataType], job: Job) -> Iterator[Batch]:
    yield from part.source.batches(types)
    _pass_on_notes([part], job)


def _pass_on_notes(parts: Sequence[Part], job: Job) -> None:
    where: dict[str, list[str]] = {}
    for part in parts:
        for note in part.job.notes:
            where.setdefault(note, []).append(part.member.name)
    for note, names in where.items():
        job.note(note if len(names) == len(parts) else f"In {listed(names, 3)}: {note}")


def _order(part: Part, first: Part) -> list[int]:
    """The position in `part` of each column of the first file."""
    names, wanted = ([tidy_name(name) for name in each.source.names] for each in (part, first))
    this, that = shown(part.member.name), shown(first.member.name)
    formats = [each.source.format for each in (part, first)]
    if len({_FAMILIES.get(kind, kind) for kind in formats}) > 1:
        raise InvalidInput(
            f"{that} is {formats[1]} and {this} is {formats[0]}, so they may be one table twice. {_CHOOSE}",
            code="ambiguous_archive",
        )
    if names == wanted:
        return list(range(len(names)))
    places = {name: index for index, name in enumerate(names)}
    if sorted(names) == sorted(wanted) and len(places) == len(names):
        return [places[name] for name in wanted]
    lacks = [name for name in wanted if name not in places]
    adds = sorted(places.keys() - set(wanted), key=places.__getitem__)
    differences = [f"{verb} {listed(odd)}" for verb, odd in (("lacks", lacks), ("adds", adds)) if odd]
    raise InvalidInput(
        f"{this} does not have the columns of {that}: it {' and '.join(differences) or 'repeats a name'}. "
        f"{_CHOOSE}",
        code="mismatched_files" if 2 * len(lacks) <= len(wanted) else "ambiguous_archive",
    )


def _common_types(parts: Sequence[Part], orders: Sequence[list[int]], job: Job) -> dict[int, pa.DataType]:
    """The type of each column that the files give one."""
    first = parts[0].source
    seen: dict[int, dict[pa.DataType, str]] = {
        i: {} for i in range(len(first.names)) if i not in first.untyped
    }
    empty: dict[int, pa.DataType] = {}
    for part, order in zip(parts, orders, strict=True) if seen else ():
        with blaming(part.member.name):
            for batch in part.source.batches({}):
                for index, found in seen.items():
                    values = batch.columns[order[index]]
                    empty[index] = values.type
                    if values.null_count < len(values):
                        found.setdefault(values.type, part.member.name)
    kinds = {}
    for index, found in seen.items():
        name = tidy_name(first.names[index])
        if len(found) < 2:
            kinds[index] = next(iter(found), empty.get(index, pa.float64()))
        elif name in job.options.types:
            kinds[index] = pa.large_string()
        elif set(found) == {pa.int64(), pa.float64()}:
            kinds[index] = pa.float64()
        elif set(found) == {pa.date32(), pa.timestamp("us")}:
            kinds[index] = pa.timestamp("us")
        else:
            held = " and ".join(f"{TYPE_NAMES[kind]} in {shown(file)}" for kind, file in found.items())
            raise InvalidInput(
                f"Column {shown(name)} is {held}. Mend the files, or set its type in the option types.",
                code="mismatched_files",
            )
    return kinds


def _as(values: pa.Array, kind: pa.DataType | None) -> pa.Array:
    if kind is None or values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    return number_text(values) if kind == pa.large_string() else values.cast(kind)


def _common_labels(parts: Sequence[Part], orders: Sequence[list[int]], job: Job) -> dict[int, dict[str, str]]:
    common: dict[int, dict[str, str]] = {}
    for part, order in zip(parts, orders, strict=True):
        for index, own in enumerate(order):
            for code, label in part.source.value_labels.get(own, {}).items():
                earlier = common.setdefault(index, {}).setdefault(code, label)
                if earlier.casefold() != label.casefold():
                    job.note(
                        f"Column {shown(part.source.names[own])}: the code {code} is labelled "
                        f"{shown(earlier)}, but {shown(label)} in {shown(part.member.name)}. Check that the "
                        "files code it alike."
                    )
    return common


def _note_copies(parts: Sequence[Part], job: Job) -> None:
    by_size: dict[int, Member] = {}
    for member in (part.member for part in parts):
        twin = by_size.setdefault(member.path.stat().st_size, member)
        if twin is not member and filecmp.cmp(twin.path, member.path, shallow=False):
            job.note(f"{shown(member.name)} is a copy of {shown(twin.name)}, so its rows are there twice.")
    filecmp.clear_cache()
