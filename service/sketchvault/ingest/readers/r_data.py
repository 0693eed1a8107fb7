"""R's .rds and .RData files. The rdata package parses them, and runs nothing that they hold."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data

from sketchvault.errors import InvalidInput
from sketchvault.ingest.cells import blank_out, is_among, number_text
from sketchvault.ingest.raw_table import Batch, Job, Source, as_mask, batch_rows, count, listed, shown
from sketchvault.ingest.readers.formats import unsupported

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PLAIN = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def _descending_or_ascending(state: RObject) -> tuple[RObjectInfo, Any]:
    """R's 1:n or n:1. rdata 1.1 cuts the second kind short."""
    length, start, step = map(int, state.value)
    info = RObjectInfo(RObjectType.INT, object=False, attributes=False, tag=False, gp=0, reference=0)
    return info, start + step * np.arange(length, dtype=np.int32)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, Any]:
    """R's as.character of numbers, which it saves unconverted. rdata 1.1 loses their NAs."""
    numbers = np.ma.masked_invalid(state.value[0].value.astype(np.float64))
    info = RObjectInfo(RObjectType.STR, object=False, attributes=False, tag=False, gp=0, reference=0)
    char = replace(info, type=RObjectType.CHAR)
    return info, [RObject(char, None if x is None else b"%.15g" % x, None) for x in numbers.tolist()]


_ALTREP = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _descending_or_ascending,
    b"deferred_string": _numbers_as_text,
}


class _Value:
    """An R object with its attributes."""

    def __init__(self, node: RObject, encoding: str) -> None:
        self.node, self._encoding = node.referenced_object or node, encoding
        self.kind = self.node.info.type
        self.attributes = dict(_pairs(self.node.attributes, encoding))
        self.classes = set(self.attribute("class"))

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return found.plain().to_pylist() if found is not None and found.kind in _PLAIN else []

    def items(self) -> list[tuple[str, "_Value"]]:
        names = self.attribute("names") or [None] * len(self.node.value)
        pairs = zip(names, self.node.value, strict=True)
        return [(name or "", _Value(node, self._encoding)) for name, node in pairs]

    def plain(self) -> pa.Array:
        """The values without regard to their class."""
        values = self.node.value
        if self.kind == RObjectType.STR:
            return pa.array([_text(each, self._encoding) for each in values], pa.large_string())
        data, absent = np.ma.getdata(values), np.ma.getmaskarray(values)
        if "integer64" in self.classes:
            return pa.array(data.view(np.int64), mask=data.view(np.int64) == -(2**63))
        if self.kind == RObjectType.REAL:
            return pa.array(data, mask=np.isnan(data))
        return pa.array(data if self.kind == RObjectType.LGL else data.astype(np.int64), mask=absent)

    @property
    def is_table(self) -> bool:
        if self.kind in _PLAIN:
            names = self.attributes.get("dimnames")
            is_matrix = len(self.attribute("dim")) == 2 and "table" not in self.classes
            return is_matrix and names is not None and names.items()[1][1].kind == RObjectType.STR
        return self.kind == RObjectType.VEC and "data.frame" in self.classes


def _text(char: RObject, encoding: str) -> str | None:
    if char.value is None:
        return None
    flags = char.info.gp
    marked = "utf-8" if flags & CharFlags.UTF8 else "cp1252" if flags & CharFlags.LATIN1 else None
    try:
        return str(char.value.decode(marked or encoding))
    except (UnicodeDecodeError, LookupError):
        raise InvalidInput(
            f"The text {shown(char.value.decode('ascii', 'replace'))} is not {marked or encoding}. Set the "
            "option encoding, such as cp1252.",
            code="bad_encoding",
        ) from None


def _pairs(node: RObject | None, encoding: str) -> Iterator[tuple[str, _Value]]:
    while node is not None and node.info.type == RObjectType.LIST and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        yield _text(symbol.value, encoding) or "", _Value(node.value[0], encoding)
        node = node.value[1]


def open_r(path: Path, kind: str, job: Job) -> Source:
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parse_data(path.read_bytes(), altrep_constructor_dict=_ALTREP)
    except (NotImplementedError, KeyError, RecursionError):
        raise unsupported(
            "an R file with objects that cannot be read (save the data frame alone)", job
        ) from None
    native = parsed.extra.encoding
    encoding = job.options.encoding or (native if native not in (None, "ANSI_X3.4-1968") else None) or "utf-8"
    objects = _pairs(parsed.object, encoding) if kind == "rdata" else [("", _Value(parsed.object, encoding))]
    table = _choose(dict(each for pair in objects for each in _tables(*pair)), job)
    return _source(kind, table, job)


def _tables(name: str, value: _Value) -> Iterator[tuple[str, _Value]]:
    """The object if it is a table, or the tables in a plain list."""
    if value.is_table:
        yield name, value
    elif value.kind == RObjectType.VEC and not value.classes:
        for position, (inner, item) in enumerate(value.items(), 1):
            if item.is_table:
                yield f"{name}${inner or position}".removeprefix("$"), item


def _choose(tables: dict[str, _Value], job: Job) -> _Value:
    names, wanted = list(tables), job.options.sheet
    if not names:
        raise unsupported("an R file without a data frame", job)
    if wanted is not None and names != [""]:
        if wanted in tables:
            return tables[wanted]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return tables[names[int(wanted) - 1]]
        raise InvalidInput(
            f"There is no table {shown(wanted)}. The tables are {listed(names, 20)}.", code="unknown_sheet"
        )
    frames = [name for name in names if "data.frame" in tables[name].classes] or names
    if len(frames) > 1:
        raise InvalidInput(
            f"The file holds several tables: {listed(frames, 20)}. Name one in the option sheet.",
            code="ambiguous_sheet",
        )
    if frames[0]:
        job.note(f"Read the R object {shown(frames[0])}.")
    return tables[frames[0]]


def _source(kind: str, table: _Value, job: Job) -> Source:
    names: list[str] = []
    columns: list[pa.Array] = []
    labels, value_labels = {}, {}
    if table.kind in _PLAIN:
        rows, values = table.attribute("dim")[0], table.plain()
        (_, row_names), (_, titles) = table.attributes["dimnames"].items()
        names = titles.plain().fill_null("").to_pylist()
        columns = [values[index * rows : (index + 1) * rows] for index in range(len(names))]
    else:
        row_names = table.attributes.get("row.names", table)
        job.check_width(len(table.node.value))
        for name, value in table.items():
            if value.kind not in _PLAIN or np.prod(value.attribute("dim")[1:]) > 1:
                job.note(f"Left out column {shown(name)}: it is a list or a matrix, not a plain value.")
                continue
            if label := value.attribute("label"):
                labels[len(names)] = str(label[0])
            if (coded := value.attributes.get("labels")) is not None and coded.kind in _PLAIN:
                pairs = zip(number_text(coded.plain()).to_pylist(), coded.attribute("names"), strict=False)
                value_labels[len(names)] = {code: text for code, text in pairs if code is not None and text}
            names.append(name)
            columns.append(_column(name, value, job))
    job.check_width(len(names))
    if row_names.kind == RObjectType.STR and not pc.all(pc.utf8_is_digit(row_names.plain())).as_py():
        job.note("R's row names are kept as the last column.")
        names.append("row_names")
        columns.append(row_names.plain())
    if len(set(map(len, columns))) > 1:
        raise EOFError("its columns differ in length")
    size = batch_rows(len(columns))

    def batches(_: object) -> Iterator[Batch]:
        for start in range(0, len(columns[0]) if columns else 0, size):
            pieces = [column[start : start + size] for column in columns]
            yield Batch(pieces, np.arange(start + 1, start + 1 + len(pieces[0])))

    return Source(kind, names, batches, labels=labels, value_labels=value_labels)


def _column(name: str, value: _Value, job: Job) -> pa.Array:
    values = value.plain()
    if "factor" in value.classes:
        return value.attributes["levels"].plain().cast(pa.large_string()).take(pc.subtract(values, 1))
    values = _without_declared_missing(name, values, value, job)
    timed = value.classes & {"Date", "POSIXct", "difftime", "ITime"}
    if not timed or value.kind == RObjectType.STR or job.options.types.get(name) in ("integer", "float"):
        return values
    numbers = values.cast(pa.float64())
    numbers = blank_out(numbers, ~as_mask(pc.is_finite(numbers)))
    if "Date" in timed:
        return pc.floor(numbers).cast(pa.int32()).cast(pa.date32())
    numbers = pc.multiply(numbers, _SECONDS[(value.attribute("units") or ["secs"])[0]])
    micros = pc.round(pc.multiply(numbers, 1e6)).cast(pa.int64())
    if "POSIXct" in timed:
        if (zone := (value.attribute("tzone") or [""])[0]) not in ("UTC", "GMT"):
            job.note(f"Column {shown(name)}: times in the zone {shown(zone or 'local')} are stored as UTC.")
        return micros.cast(pa.timestamp("us"))
    low, high = pc.min_max(numbers).as_py().values()
    if value.classes & {"hms", "ITime"} and 0 <= (low or 0) <= (high or 0) < _SECONDS["days"]:
        return micros.cast(pa.time64("us"))
    job.note(f"Column {shown(name)}: durations are stored as seconds.")
    return numbers


def _without_declared_missing(name: str, values: pa.Array, value: _Value, job: Job) -> pa.Array:
    """The package haven keeps SPSS's user-defined missing values in attributes."""
    coded = is_among(values, value.attribute("na_values"))
    if len(span := value.attribute("na_range")) == 2:
        coded |= as_mask(pc.and_(pc.greater_equal(values, span[0]), pc.less_equal(values, span[1])))
    if coded.any():
        job.note(f"Column {shown(name)}: {count(int(coded.sum()), 'value')} that the file declares missing.")
    return blank_out(values, coded)
