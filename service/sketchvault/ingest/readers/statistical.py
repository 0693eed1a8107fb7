"""Stata, SPSS and SAS files, through ReadStat."""

import mmap
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from sketchvault.errors import InvalidInput
from sketchvault.ingest.cells import blank_out
from sketchvault.ingest.decimals import untruncated
from sketchvault.ingest.raw_table import Batch, Job, Source, as_mask, count, shown
from sketchvault.ingest.readers.encoding import encoding_of_cells
from sketchvault.ingest.store import ARROW_TYPES
from sketchvault.schema import ColumnType

# Each cell arrives as a Python object. Chunks are large because ReadStat skips to each from the start.
_CHUNK_CELLS = 4_000_000
_DAY = 86_400 * 10**6
_SECOND = 10**6
_LONGEST_DURATION = 3653 * _DAY  # past ten years, a value shown as a clock is a moment
_DURATION_FORMATS = r"(DTIME|MTIME|HOUR|MMSS)[\d.]*"
_WESTERN = ("WINDOWS-1252", "ISO-8859-1", "ISO-8859-15", "US-ASCII")
_ENOUGH_TEXTS = 2000


@dataclass(frozen=True)
class _Package:
    """A statistics package: its reader, and the display formats that make a number a date or a time."""

    read: Callable[..., Any]
    epoch: date
    clocks: tuple[tuple[str, ColumnType, int], ...]
    """A pattern for the format, the type it means, and the microseconds in one unit."""


_STATA_CLOCKS: tuple[tuple[str, ColumnType, int], ...] = (
    (r"%-?t?d.*", "date", _DAY),
    (r"%-?t[cC]_?[Hh][Hh][:.]MM([:.]SS(\.s+)?)?(_?[aA]\.?[mM]\.?)?", "time", 1000),
    (r"%-?t[cC].*", "datetime", 1000),
)
_SPSS_CLOCKS: tuple[tuple[str, ColumnType, int], ...] = (
    (r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", "date", _SECOND),
    (r"(DATETIME|YMDHMS)[\d.]*", "datetime", _SECOND),
    (r"TIME[\d.]*", "time", _SECOND),
)
_SAS_CLOCKS: tuple[tuple[str, ColumnType, int], ...] = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|([BE]|IS)8601D[TNZ])[\d.]*", "datetime", _SECOND),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN|NLDATE|EURDFD[DE]"
        r"|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA)[\d.]*",
        "date",
        _DAY,
    ),
    (r"(TIME|TIMEAMPM|NLTIME|TOD|HHMM|([BE]|IS)8601TM)[\d.]*", "time", _SECOND),
)
_SPSS = _Package(pyreadstat.read_sav, date(1582, 10, 14), _SPSS_CLOCKS)
_PACKAGES = {
    "dta": _Package(pyreadstat.read_dta, date(1960, 1, 1), _STATA_CLOCKS),
    "sav": _SPSS,
    "zsav": _SPSS,
    "por": replace(_SPSS, read=pyreadstat.read_por),
    "sas7bdat": _Package(pyreadstat.read_sas7bdat, date(1960, 1, 1), _SAS_CLOCKS),
    "xpt": _Package(pyreadstat.read_xport, date(1960, 1, 1), _SAS_CLOCKS),
}


class _File:
    """Calls ReadStat."""

    def __init__(self, path: Path, kind: str, encoding: str | None) -> None:
        self._path, self._read = path, _PACKAGES[kind].read
        self._how: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
        if kind != "por":
            self._how["encoding"] = encoding
        if kind not in ("por", "xpt"):
            self._how["user_missing"] = True
        _, self.meta = self._call(metadataonly=True)

    def _call(self, **which: object) -> tuple[dict[str, list[Any]], Any]:
        try:
            cells, meta = self._read(str(self._path), **self._how, **which)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if "encoding" not in str(error) and not isinstance(error, UnicodeDecodeError):
                raise
            raise InvalidInput(
                "The file's text is not in the encoding it was read with. Set the option encoding, "
                "such as cp1252 or utf-8. A Stata strL must be UTF-8: recast it to a str# first.",
                code="bad_encoding",
            ) from None
        return cells, meta

    def chunks(self, names: Sequence[str]) -> Iterator[dict[str, list[Any]]]:
        if not names:
            return
        size, done, rows = max(_CHUNK_CELLS // len(names), 1), 0, self.meta.number_rows or 0
        only = None if len(names) == len(self.meta.column_names) else list(names)
        while not rows or done < rows:
            cells, _ = self._call(row_offset=done, row_limit=size, usecols=only)
            found = len(cells[names[0]])
            yield cells
            done += found
            if found < size:
                break
        if done < rows:
            raise EOFError(f"it has {done:,} of its {rows:,} rows")


def _open(path: Path, kind: str, job: Job) -> _File:
    """Stata before 14 and SAS transport files name no encoding, and others may name Western by default."""
    if job.options.encoding is not None or kind == "por":
        return _File(path, kind, job.options.encoding)
    if kind == "dta":
        with path.open("rb") as file:
            if re.match(rb"<stata_dta><header><release>1(1[89]|2)", file.read(40)):
                return _File(path, kind, None)
    elif kind != "xpt":
        with suppress(InvalidInput):
            if (declared := _File(path, kind, None)).meta.file_encoding not in (None, *_WESTERN):
                return declared
    raw = _File(path, kind, "ISO-8859-1")  # gives each byte back
    meta = raw.meta
    texts = [*meta.column_names, *meta.column_labels]
    texts += [label for labels in meta.variable_value_labels.values() for label in labels.values()]
    foreign = {text: None for text in texts if text and not text.isascii()}
    strings = [name for name, held in meta.readstat_variable_types.items() if held == "string"]
    # Stata's strL has no width, and ReadStat takes it for UTF-8 whatever it is told.
    for cells in raw.chunks([name for name in strings if meta.variable_storage_width[name]]):
        for column in cells.values():
            foreign |= {text: None for text in dict.fromkeys(column) if text and not text.isascii()}
        if len(foreign) > _ENOUGH_TEXTS:
            break
    encoding = encoding_of_cells([text.encode("latin-1") for text in foreign][:_ENOUGH_TEXTS], job)
    return _File(path, kind, encoding or ("WINDOWS-1252" if kind == "xpt" else None))


def open_statistical(path: Path, kind: str, job: Job) -> Source:
    _check_ending(path, kind)
    file = _open(path, kind, job)
    meta = file.meta
    names: list[str] = meta.column_names
    job.check_width(len(names))
    if not names:
        raise job.no_rows()
    if kind == "xpt":
        _check_transport_rows(path, sum(meta.variable_storage_width.values()))
    variables = [_Variable(name, meta, kind, job) for name in names]
    clocks = [each for each in variables if each.is_clock]
    for cells in file.chunks([each.name for each in clocks]):
        for each in clocks:
            each.survey(cells[each.name])
    for each in clocks:
        each.settle(job)

    def batches(_: object) -> Iterator[Batch]:
        done, coded = 0, Counter[str]()
        for cells in file.chunks(names):
            lines = np.arange(done + 1, done + 1 + len(cells[names[0]]))
            yield Batch([each.convert(cells.pop(each.name), coded) for each in variables], lines)
            done += len(lines)
        for name, number in (+coded).items():
            job.note(f"Column {shown(name)}: {count(number, 'value')} that the file declares missing.")

    held = meta.readstat_variable_types
    return Source(
        kind,
        names,
        batches,
        single_precision=frozenset(index for index, name in enumerate(names) if held[name] == "float"),
        labels={index: label for index, label in enumerate(meta.column_labels) if label},
        value_labels={
            index: {_code_text(code): label for code, label in meta.variable_value_labels[name].items()}
            for index, name in enumerate(names)
            if name in meta.variable_value_labels
        },
    )


def _check_ending(path: Path, kind: str) -> None:
    """Catch the cuts that ReadStat would take for the end of the table."""
    size = path.stat().st_size
    if kind == "xpt" and size % 80:
        raise EOFError("it ends inside an 80-byte record")
    with path.open("rb") as file:
        if file.read(11) == b"<stata_dta>":
            file.seek(max(size - 64, 0))
            if b"</stata_dta>" not in file.read():
                raise EOFError("its closing tag is missing")
        if kind == "por":
            file.seek(max(size - 200, 0))
            if not file.read().rstrip(b"\r\n \0\x1a").endswith(b"Z"):
                raise EOFError("its closing mark is missing")


def _check_transport_rows(path: Path, row_bytes: int) -> None:
    """The format has no row count, and ReadStat would take a second table for more rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + 80
        if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
            raise InvalidInput(
                "The SAS transport file holds several tables. Export one.", code="ambiguous_archive"
            )
        leftover = (len(content) - start) % row_bytes
        if content[len(content) - leftover :].strip(b" \0"):
            raise EOFError("it ends inside a row")


def _code_text(code: float | str) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)


class _Variable:
    """Turns one variable's cells into a stored type."""

    def __init__(self, name: str, meta: Any, kind: str, job: Job) -> None:
        self.name, package = name, _PACKAGES[kind]
        self._declared = job.options.types.get(name)
        self._bytes = meta.variable_storage_width[name] if kind in ("sas7bdat", "xpt") else 8
        self._extremes = [0.0, 0.0]
        self._per_second = 1
        self._is_text = meta.readstat_variable_types[name] == "string"
        self._missing_ranges = (meta.missing_ranges or {}).get(name, [])
        self._epoch = (package.epoch - date(1970, 1, 1)).days * _DAY
        display = meta.original_variable_types[name] or ""
        self._clock = next((clock[1:] for clock in package.clocks if re.fullmatch(clock[0], display)), None)
        if self._is_text or self._declared in ("integer", "float"):
            self._clock = None
        elif re.fullmatch(_DURATION_FORMATS, display):
            job.note(f"Column {shown(name)}: durations are stored as seconds.")
        if not self._is_text and 2 < self._bytes < 8:
            job.note(
                f"Column {shown(name)}: SAS kept {self._bytes} bytes of each number, so a fraction just "
                "under a short decimal is stored as that decimal."
            )
        if re.match(r"%-?t[wmqh]", display):
            job.note(f"Column {shown(name)} ({display}) stays a count of periods since 1960.")

    @property
    def is_clock(self) -> bool:
        """Whether it is shown as hours and minutes, which times of day, durations and moments all may be."""
        return self._clock is not None and self._clock[0] == "time"

    def survey(self, cells: list[Any]) -> None:
        seen = [*self._extremes, *filter(None, pc.min_max(self._values(cells, Counter())).as_py().values())]
        self._extremes = [min(seen), max(seen)]

    def settle(self, job: Job) -> None:
        assert self._clock is not None
        unit = self._clock[1]
        low, high = (extreme * unit for extreme in self._extremes)
        if (low >= 0 and high < _DAY) or self._declared == "time":
            return
        column = f"Column {shown(self.name)} is shown as a time, but does not fit one day, so it is stored"
        if max(-low, high) > _LONGEST_DURATION or self._declared in ("date", "datetime"):
            self._clock = ("datetime", unit)
            job.note(f'{column} with its dates. To keep the numbers, set its type to "float".')
        else:
            self._clock, self._per_second = None, _SECOND // unit
            job.note(f"{column} as durations in seconds.")

    def convert(self, cells: list[Any], coded: Counter[str]) -> pa.Array:
        values = self._values(cells, coded)
        if self._clock is not None:
            return self._moments(values, *self._clock)
        if not self._is_text and 2 < self._bytes < 8:
            values = pa.array(
                untruncated(values.to_numpy(zero_copy_only=False), self._bytes), from_pandas=True
            )
        return values if self._per_second == 1 else pc.divide(values, self._per_second)

    def _values(self, cells: list[Any], coded: Counter[str]) -> pa.Array:
        try:
            values = pa.array(cells, pa.large_string() if self._is_text else pa.float64())
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            # Stata's .a to .z and SAS's .A to .Z and ._ arrive as letters.
            coded[self.name] += sum(isinstance(cell, str) for cell in cells)
            values = pa.array([None if isinstance(cell, str) else cell for cell in cells], pa.float64())
        for span in self._missing_ranges:
            inside = as_mask(pc.and_(pc.greater_equal(values, span["lo"]), pc.less_equal(values, span["hi"])))
            coded[self.name] += int(inside.sum())
            values = blank_out(values, inside)
        return values

    def _moments(self, values: pa.Array, kind: ColumnType, unit: int) -> pa.Array:
        numbers = values.to_numpy(zero_copy_only=False)
        absent = np.isnan(numbers)
        numbers = np.where(absent, 0, numbers)
        start = 0 if kind == "time" else self._epoch
        low, high = (0, _DAY) if kind == "time" else (-719_162 * _DAY, 2_932_897 * _DAY)
        rough = numbers * unit + start
        if (outside := (rough < low) | (rough >= high)).any():
            raise InvalidInput(
                f"Column {shown(self.name)} is formatted as a {kind}, but {numbers[outside][0]:g} is out of "
                'range for one. To keep the numbers, set its type to "float" in the option types.',
                code="stray_value",
            )
        whole = np.floor(numbers)
        micros = whole.astype(np.int64) * unit + np.round((numbers - whole) * unit).astype(np.int64) + start
        stored = (micros // _DAY).astype(np.int32) if kind == "date" else micros
        return pa.array(stored, mask=absent).cast(ARROW_TYPES[kind])
