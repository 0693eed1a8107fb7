"""CSV and its relatives, read in chunks of whole lines.

Arrow parses each chunk. One that it cannot take as a record per line (a line break inside quotes, a line
of spaces, a fault) goes to Python's csv module, which is slower but knows what line it is on.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sketchvault.errors import InvalidInput, TooLarge
from sketchvault.ingest.cells import without_blank_rows
from sketchvault.ingest.raw_table import Batch, Job, Source, count, read_ahead, shown
from sketchvault.ingest.readers.dialect import (
    NO_SEPARATOR,
    choose_separator,
    escapes_quotes,
    quotes_close,
    sample_rows,
)
from sketchvault.ingest.readers.encoding import choose_encoding
from sketchvault.ingest.readers.header import SAMPLE_ROWS, find_header, usual_width

_CHUNK_CHARACTERS = 2**23
_SLOW_BATCH_CELLS = 2**19
_MAX_FOOTER_LINES = 20
_BARE_MOMENT = re.compile(r"(?:^| )\d{4}-\d\d-\d\d \d\d:\d\d")
_FENCE = re.compile(r"```\w*\s*")


class _Lines:
    """A text file whose line ends all read as \\n, and whose lines are held to the limit."""

    def __init__(self, file: TextIO, job: Job) -> None:
        self._file = file
        self._limit = job.limits.max_line_bytes
        self.read = 0

    def __iter__(self) -> Iterator[str]:
        while line := self._file.readline(self._limit + 1):
            self._count(line.encode())
            yield line.removeprefix("\ufeff") if self.read == 1 else line

    def chunk(self, characters: int) -> bytes:
        text = self._file.read(characters) + self._file.readline(self._limit + 1)
        data = (text if self.read else text.removeprefix("\ufeff")).encode()
        self._count(data)
        return data

    def _count(self, data: bytes) -> None:
        start = 0
        while len(data) - start > self._limit:
            end = data.rfind(b"\n", start, start + self._limit + 1)
            if end < 0:
                line = self.read + data.count(b"\n", 0, start) + 1
                raise TooLarge(
                    f"Line {line:,} is longer than the limit of {self._limit:,} bytes. Is this a table?",
                    code="line_too_long",
                )
            start = end + 1
        ends = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        self.read += ends + (data[-1:] not in (b"", b"\n"))


@dataclass(frozen=True)
class _Dialect:
    separator: str
    width: int
    padded: bool
    """Whether spaces stand before opening quotes, which Arrow would take as part of the value."""


def open_delimited(path: Path, job: Job) -> Source:
    csv.field_size_limit(job.limits.max_line_bytes)
    encoding = choose_encoding(path, job)
    with path.open(encoding=encoding) as file:
        head = _head(_Lines(file, job), job)
    separator = job.options.separator
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        separator, head[0] = separator or declared[1], "\n"
    elif head and _FENCE.fullmatch(head[0]):
        head[0] = "\n"
    separator = separator or choose_separator(head, job)
    sample = sample_rows(head, separator)
    job.check_width(usual_width(sample))
    header = find_header(sample, "line", job)
    job.check_width(len(header.names))
    if separator == " " and not header.names[0] and any(map(_BARE_MOMENT.search, head)):
        # The field too many is then the time of day, and taking it for row names would shift the columns.
        raise InvalidInput(
            "Spaces separate the fields, and also stand inside dates with a time. Save the file as CSV.",
            code="ragged_row",
        )
    dialect = _Dialect(separator, len(header.names), any(f'{separator} "' in line for line in head))

    def batches(types: Mapping[int, pa.DataType]) -> Iterator[Batch]:
        with path.open(encoding=encoding) as file:
            lines = _Lines(file, job)
            for _ in islice(lines, header.last_line):
                pass
            yield from read_ahead(without_blank_rows(_Body(lines, dialect, job).batches(types), "line", job))

    return Source(
        "tsv" if separator == "\t" else "csv",
        header.names,
        batches,
        untyped=frozenset(range(dialect.width)),
        place="line",
        point="likely" if separator in (",", " ", NO_SEPARATOR) else "unknown",
    )


def _head(lines: _Lines, job: Job) -> list[str]:
    head: list[str] = []
    skipped, size = job.options.header_line or 0, 0
    for line in islice(lines, skipped + SAMPLE_ROWS):
        head.append(line)
        size += len(line) if len(head) > skipped else 0
        if size > 2**22 or (size > 2**20 and len(head) > 20):
            break
    return head


class _Body:
    """One pass over the lines below the header."""

    def __init__(self, lines: _Lines, dialect: _Dialect, job: Job) -> None:
        self._lines, self._dialect, self._job = lines, dialect, job
        self._footer: list[tuple[int, str]] = []

    def batches(self, types: Mapping[int, pa.DataType]) -> Iterator[Batch]:
        size = max(_CHUNK_CHARACTERS, min(self._dialect.width * 2**13, 2**25))
        escaped = False
        while True:
            first = self._lines.read + 1
            if not (chunk := self._lines.chunk(size)):
                break
            if escaped := escaped or escapes_quotes(chunk, self._dialect.separator):
                self._job.note('Read \\" as a quote inside a value.')
                chunk = chunk.replace(b'\\"', b'""')
            if (batch := self._parse_fast(chunk, first, types)) is not None:
                yield batch
            else:
                yield from self._parse_slowly(chunk, first)
        if self._footer:
            line, text = self._footer[0]
            self._job.note(
                f"Skipped {count(len(self._footer), 'line')} of text below the table, from line {line:,}: "
                f"{shown(text)}."
            )

    def _parse_fast(self, chunk: bytes, first: int, types: Mapping[int, pa.DataType]) -> Batch | None:
        separator, width = self._dialect.separator, self._dialect.width
        if self._footer or self._dialect.padded or separator == " " or not self._has_tidy_quotes(chunk):
            return None
        names = [str(index) for index in range(width)]
        try:
            table = pa.csv.read_csv(
                pa.py_buffer(chunk),
                pa.csv.ReadOptions(column_names=names, block_size=max(2**20, width * 2**12)),
                pa.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pa.csv.ConvertOptions(
                    column_types={str(index): types.get(index, pa.large_string()) for index in range(width)},
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        lines = np.arange(first, self._lines.read + 1)
        if len(table) != len(lines):
            return None
        return Batch([column.combine_chunks() for column in table.columns], lines)

    def _has_tidy_quotes(self, chunk: bytes) -> bool:
        """Arrow closes an open quote at the end without a word, and keeps a quote that follows a space."""
        if b'"' not in chunk:
            return True
        last_line = chunk[chunk.rfind(b"\n", 0, -1) + 1 :]
        return last_line.count(b'"') % 2 == 0 and f'{self._dialect.separator} "'.encode() not in chunk

    def _parse_slowly(self, chunk: bytes, first: int) -> Iterator[Batch]:
        in_chunk = self._lines.read - first + 1
        raw: list[str] = []
        ended = False

        def feed() -> Iterator[str]:
            """The chunk, then as many further lines as its last record needs."""
            nonlocal ended
            for text in chain(io.StringIO(chunk.decode(), newline="\n"), self._lines):
                raw.append(text)
                yield text
            ended = True

        reader = csv.reader(feed(), delimiter=self._dialect.separator, skipinitialspace=True)
        records: list[list[str]] = []
        lines: list[int] = []
        while reader.line_num < in_chunk:
            line = first + reader.line_num
            raw.clear()
            try:
                cells = next(reader)
            except csv.Error:
                cells = None
            if cells is None or ((ended or len(raw) > 1) and not quotes_close(raw, self._dialect.separator)):
                raise InvalidInput(
                    f"A quote opens on line {line:,} and does not close properly: {shown(raw[0].strip())}. "
                    'The file may be cut short. A quote inside a quoted value is written "".',
                    code="unclosed_quote",
                )
            odd = len(cells) != self._dialect.width or self._footer
            if odd and not self._fit(cells, line, raw[-1]):
                continue
            records.append(cells)
            lines.append(line)
            if len(records) * self._dialect.width >= _SLOW_BATCH_CELLS:
                yield _transposed(records, lines)
                records, lines = [], []
        if records:
            yield _transposed(records, lines)

    def _fit(self, cells: list[str], line: int, text: str) -> bool:
        """Give an odd record the table's width, or set it aside as a footer (False), or refuse it."""
        width = self._dialect.width
        filled = [cell for cell in cells if cell.strip(" \t\0\x1a")]
        if not filled:
            cells[:] = [""] * width
            return True
        # A last line that was cut inside its first field has no line end.
        is_remark = (text.endswith("\n") and _is_remark(text)) or _FENCE.fullmatch(text)
        if len(cells) == 1 and is_remark and len(self._footer) < _MAX_FOOTER_LINES:
            self._footer.append((line, text.strip()))
            return False
        found = len(cells)
        if self._footer:
            (line, text), found = self._footer[0], 1
        elif found > width and not any(cell.strip() for cell in cells[width:]):
            del cells[width:]
            return True
        cause = (
            "The file may be cut short" if found < width else "A value with a separator in it needs quotes"
        )
        raise InvalidInput(
            f"Line {line:,} has {count(found, 'field')} where the header has {width:,}: "
            f"{shown(text.strip())}. {cause}. Mend the line, or check the options separator and header_line.",
            code="ragged_row",
        )


def _is_remark(text: str) -> bool:
    """Prose such as "Source: census" or "(12 rows)", as opposed to a lone value."""
    return re.search(r"[^\W\d]{2}", text) is not None and re.search(r"\S[ :]+\S|^#", text) is not None


def _transposed(records: list[list[str]], lines: list[int]) -> Batch:
    columns = [pa.array(cells, pa.large_string()) for cells in zip(*records, strict=True)]
    return Batch(columns, np.array(lines))
