"""Excel sheets. Cells go on as text, so that a sheet is read by the same rules as a CSV file."""

from collections.abc import Iterator
from pathlib import Path

import fastexcel
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.errors import InvalidInput
from sketchvault.ingest.cells import blank_out, matches, number_text, without_blank_rows
from sketchvault.ingest.raw_table import Batch, Job, Source, as_mask, batch_rows, count, listed, shown
from sketchvault.ingest.readers.header import SAMPLE_ROWS, Row, find_header


def open_excel(path: Path, kind: str, job: Job) -> Source:
    try:
        book = fastexcel.read_excel(path.read_bytes())
    except fastexcel.FastExcelError:
        if kind == "xlsx":
            raise
        raise InvalidInput(
            f"{job.filename!r} is an Office file that is damaged, has a password or is no workbook. "
            "Save it as .xlsx without a password.",
            code="damaged_file",
        ) from None
    columns = _cells(book, _choose_sheet(book, job), job)
    if not columns:
        raise job.no_rows()
    top = (job.options.header_line or 0) + SAMPLE_ROWS
    head = zip(*(column[:top].fill_null("").to_pylist() for column in columns), strict=True)
    header = find_header([Row(line, line, list(cells)) for line, cells in enumerate(head, 1)], "row", job)
    body = [_without_filler(column[header.last_line :]) for column in columns]
    lines = np.arange(header.last_line + 1, len(columns[0]) + 1)
    size = batch_rows(len(body))

    def batches(_: object) -> Iterator[Batch]:
        pieces = (
            Batch([column[start : start + size] for column in body], lines[start : start + size])
            for start in range(0, len(lines), size)
        )
        return without_blank_rows(pieces, "row", job)

    everything = frozenset(range(len(body)))
    return Source(kind, header.names, batches, untyped=everything, point="certain")


def _choose_sheet(book: fastexcel.ExcelReader, job: Job) -> str:
    names, wanted = book.sheet_names, job.options.sheet
    if wanted is not None:
        if wanted in names:
            return wanted
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise InvalidInput(
            f"There is no sheet {shown(wanted)}. The sheets are {listed(names, 20)}.", code="unknown_sheet"
        )
    if len(names) == 1:
        return names[0]
    sheets = (book.load_sheet(name, header_row=None, n_rows=1, dtypes="string") for name in names)
    widths = {sheet.name: sheet.width for sheet in sheets if sheet.width and sheet.visible == "visible"}
    filled = [name for name, width in widths.items() if width > 1] or list(widths) or names[:1]
    if len(filled) > 1:
        raise InvalidInput(
            f"The workbook has several sheets: {listed(filled, 20)}. Name one in the option sheet.",
            code="ambiguous_sheet",
        )
    job.note(
        f"Read sheet {shown(filled[0])}; the others are empty, hidden or a single column of notes. "
        "For another, set the option sheet."
    )
    return filled[0]


def _cells(book: fastexcel.ExcelReader, name: str, job: Job) -> list[pa.Array]:
    def load(kind: fastexcel.DType) -> fastexcel.ExcelSheet:
        return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)

    sheet = load("string")
    job.check_width(sheet.width)
    if not sheet.width:
        return []
    texts, faults = sheet.to_arrow_with_errors()
    del sheet
    if faults is not None and (errors := faults.errors):
        row = min(error.position[0] for error in errors) + 1
        job.note(f"Read {count(len(errors), 'error cell')}, such as #DIV/0!, as missing; first in row {row}.")
    numbers = load("float").to_arrow()
    columns = [_exact(text, number) for text, number in zip(texts.columns, numbers.columns, strict=True)]
    if job.options.decimal == "," or job.options.thousands == ".":
        # The option is about numbers typed as text. Only a failed conversion reveals a cell's own kind.
        is_number = np.zeros((len(texts), len(columns)), bool)
        _, faults = load("duration").to_arrow_with_errors()
        for error in faults.errors if faults else ():
            is_number[error.position] = "got 'Float(" in error.detail
        columns = [
            pc.if_else(is_number[:, index].copy(), pc.replace_substring(column, ".", ","), column)
            for index, column in enumerate(columns)
        ]
    return columns


def _exact(text: pa.Array, number: pa.Array) -> pa.Array:
    """`text` with all digits of its number cells, which the reader rounds to nine places."""
    text = text.cast(pa.large_string())
    printed = blank_out(text, ~matches(text, r"-?\d+(\.\d+)?")).cast(pa.float64())
    return pc.if_else(as_mask(pc.not_equal(printed, number)), number_text(number), text)


def _without_filler(text: pa.Array) -> pa.Array:
    """Excel has only date-times: it gives a time of day the date 1899-12-31, and a date midnight."""
    if not as_mask(pc.match_substring(text, ":")).any():
        return text
    text = pc.replace_substring_regex(text, r"^1899-12-3[01] (\d\d:[\d:.]+)$", r"\1")
    return pc.replace_substring_regex(text, r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1")
