"""Stata, SPSS and SAS files, through ReadStat."""

import mmap
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from sketchvault.errors import InvalidInput
from sketchvault.ingest.cells import blank_out
from sketchvault.ingest.raw_table import Batch, Job, Source, as_mask, count, shown
from sketchvault.ingest.store import ARROW_TYPES
from sketchvault.schema import ColumnType

# Each cell arrives as a Python object. Chunks are large because ReadStat skips to each from the start.
_CHUNK_CELLS = 4_000_000
_DAY = 86_400 * 10**6
_SECOND = 10**6


@dataclass(frozen=True)
class _Package:
    """A statistics package: its reader, and the display formats that make a number a date or a time."""

    read: Callable[..., Any]
    epoch: date
    clocks: tuple[tuple[str, ColumnType, int], ...]
    """A pattern for the format, the type it means, and the microseconds in one unit."""


_STATA_CLOCKS: tuple[tuple[str, ColumnType, int], ...] = (
    (r"%-?t?d.*", "date", _DAY),
    (r"%-?t[cC][Hh][Hh][:.]MM([:.]SS(\.s+)?)?(_?[aA]\.?[mM]\.?)?", "time", 1000),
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
    (r"(TIME|TIMEAMPM|TOD|HHMM|([BE]|IS)8601TM)[\d.]*", "time", _SECOND),
)
_SPSS = _Package(pyreadstat.read_sav, date(1582, 10, 14), _SPSS_CLOCKS)
_PACKAGES = {
    "dta": _Package(pyreadstat.read_dta, date(1960, 1, 1), _STATA_CLOCKS),
    "sav": _SPSS,
    "zsav": _SPSS,
    "sas7bdat": _Package(pyreadstat.read_sas7bdat, date(1960, 1, 1), _SAS_CLOCKS),
    "xpt": _Package(pyreadstat.read_xport, date(1960, 1, 1), _SAS_CLOCKS),
}


def open_statistical(path: Path, kind: str, job: Job) -> Source:
    package = _PACKAGES[kind]
    _check_ending(path, kind)

    def read(**which: int) -> tuple[dict[str, list[Any]], Any]:
        extra = {} if kind == "xpt" else {"user_missing": True}
        try:
            cells, meta = package.read(
                str(path),
                output_format="dict",
                disable_datetime_conversion=True,
                encoding=job.options.encoding,
                **extra,
                **which,
            )
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if "encoding" not in str(error) and not isinstance(error, UnicodeDecodeError):
                raise
            raise InvalidInput(
                "The file's text is not in the encoding it was read with. Set the option encoding, "
                "such as cp1252 or utf-8.",
                code="bad_encoding",
            ) from None
        return cells, meta

    _, meta = read(metadataonly=True)
    names: list[str] = meta.column_names
    job.check_width(len(names))
    if not names:
        raise job.no_rows()
    if kind == "xpt":
        _check_transport_rows(path, sum(meta.variable_storage_width.values()))
    variables = [_Variable(name, meta, package, job) for name in names]
    size = max(_CHUNK_CELLS // len(names), 1)

    def batches(_: object) -> Iterator[Batch]:
        done, coded = 0, Counter[str]()
        while not meta.number_rows or done < meta.number_rows:
            cells, _ = read(row_offset=done, row_limit=size)
            lines = np.arange(done + 1, done + 1 + len(cells[names[0]]))
            yield Batch([each.convert(cells.pop(each.name), coded) for each in variables], lines)
            done += len(lines)
            if len(lines) < size:
                break
        if done < (meta.number_rows or 0):
            raise EOFError(f"it has {done:,} of its {meta.number_rows:,} rows")
        for name, number in (+coded).items():
            job.note(f"Column {shown(name)}: {count(number, 'value')} that the file declares missing.")

    return Source(
        kind,
        names,
        batches,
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

    def __init__(self, name: str, meta: Any, package: _Package, job: Job) -> None:
        self.name = name
        self._is_text = meta.readstat_variable_types[name] == "string"
        self._missing_ranges = (meta.missing_ranges or {}).get(name, [])
        self._epoch = (package.epoch - date(1970, 1, 1)).days * _DAY
        display = meta.original_variable_types[name] or ""
        self._clock = next((clock[1:] for clock in package.clocks if re.fullmatch(clock[0], display)), None)
        if self._is_text or job.options.types.get(name) in ("integer", "float"):
            self._clock = None
        if re.match(r"%-?t[wmqh]", display):
            job.note(f"Column {shown(name)} ({display}) stays a count of periods since 1960.")

    def convert(self, cells: list[Any], coded: Counter[str]) -> pa.Array:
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
        return values if self._clock is None else self._moments(values, *self._clock)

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
