"""Find the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job, count, listed, shown

SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 100
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+)?")
_YEAR = re.compile(r"(1[89]|20)\d\d([-/.]\d\d?){0,2}( 00:00:00)?")


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a date."""
    return _VALUE.fullmatch(cell.strip()) is not None


@dataclass(frozen=True)
class Row:
    """A record, which may span lines."""

    line: int
    last_line: int
    cells: list[str]

    @cached_property
    def filled(self) -> set[int]:
        return {index for index, cell in enumerate(self.cells) if cell.strip()}

    @cached_property
    def values(self) -> set[int]:
        """The cells that look like numbers or dates."""
        return {index for index in self.filled if is_value(self.cells[index])}

    @cached_property
    def looks_like_data(self) -> bool:
        """Years may name columns, as in a table with one column for each."""
        numbers = [self.cells[index].strip() for index in self.values]
        odd = [number for number in numbers if not _YEAR.fullmatch(number)]
        if len(numbers) == len(self.filled):
            return bool(odd) or 0 in self.filled
        return 2 * len(odd) >= len(self.filled) or any("." in number or "," in number for number in odd)


@dataclass(frozen=True)
class Header:
    names: list[str]
    last_line: int


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of fields, with later rows counting more: titles stand at the top."""
    widths = Counter[int]()
    for rank, row in enumerate(row for row in rows if row.filled):
        widths[len(row.cells)] += (rank + 1) * (2 if len(row.cells) > 1 else 1)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def likely_header(rows: Sequence[Row]) -> int:
    """The header's position among `rows`, none of which is blank."""
    width = usual_width(rows)
    comments = sum(1 for _ in takewhile(lambda row: row.cells[0].startswith("#"), rows[:-1]))
    if comments and len(rows[comments].cells) == width and _stands_out(rows[comments], rows[comments + 1 :]):
        return comments
    first = next(index for index, row in enumerate(rows) if len(row.cells) == width)
    if first and _names_rows_below(rows[first - 1], rows[first:], width):
        return first - 1
    used = set().union(*(row.filled for row in rows[first:]))
    for index in range(first, min(len(rows) - 1, first + _MAX_TITLE_ROWS)):
        row = rows[index]
        if len(row.cells) != width:
            continue
        sparse = 2 * len(row.filled) <= len(used)
        if used - row.filled <= {min(used)} and not (sparse and row.filled == {min(used)}):
            # A complete row is the header, unless it is the first row of data under a header with gaps.
            titled = all(2 * len(above.filled) <= len(used) for above in rows[first:index])
            if not row.looks_like_data and (
                _stands_out(row, rows[index + 1 :]) or (titled and not row.values)
            ):
                return index
            break
    for index in range(first, min(len(rows) - 1, first + _MAX_TITLE_ROWS)):
        if len(rows[index].filled) > 1 or len(used) <= 2:
            return index
    return first


def _stands_out(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row has words wherever the rows below have numbers, and they do have some."""
    numeric = set().union(*(other.values for other in below[:20]))
    words = (row.filled - row.values) - {i for i in row.filled if row.cells[i].strip() in ("NA", ".", "NaN")}
    years = {index for index in row.values if _YEAR.fullmatch(row.cells[index].strip())}
    return bool(numeric) and numeric & row.filled <= words | (years if len(years) > 1 else set())


def _blends_in(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row has numbers, not all years, in just the columns where the next row has them."""
    years = all(_YEAR.fullmatch(row.cells[index].strip()) for index in row.values)
    return not years and bool(below) and row.values == below[0].values


def _names_rows_below(row: Row, below: Sequence[Row], width: int) -> bool:
    """Whether a row of another width is the header all the same: R leaves out the row names' column."""
    if row.last_line + 1 != below[0].line and not below[0].values:
        return False
    similar = len(row.filled) > 1 and 2 * len(row.cells) > width
    numbered = len(row.cells) == 1 and width == 2 and below[0].cells[0] == "1"
    return (similar or numbered) and not row.values and not _stands_out(below[0], below[1:])


def find_header(sample: Sequence[Row], place: str, job: Job) -> Header:
    """The column names, one for each field of a row of data."""
    rows = [row for row in sample if row.filled]
    if not rows:
        raise job.no_rows()
    wanted = job.options.header_line
    if wanted == 0:
        return Header([f"column_{number}" for number in range(1, usual_width(rows) + 1)], rows[0].line - 1)
    if wanted is None:
        index = likely_header(rows)
        if rows[index].looks_like_data or _blends_in(rows[index], rows[index + 1 :]):
            raise InvalidInput(
                f"{place.capitalize()} {rows[index].line} looks like data, not column names: "
                f"{listed(rows[index].cells, 4)}. Set the option header_line to the {place} with the names, "
                "or to 0 if there is none.",
                code="ambiguous_header",
            )
        if index:
            title = " ".join(cell for cell in rows[0].cells if cell)
            job.note(
                f"Took {place} {rows[index].line} as the header and skipped {count(index, place)} of text "
                f"above it, from {shown(title)}. If that is wrong, set the option header_line."
            )
    else:
        index = next((index for index, row in enumerate(rows) if row.line == wanted), -1)
        if index < 0:
            raise InvalidInput(
                f"The option header_line is {wanted}, but that {place} is blank or past the end.",
                code="bad_option",
            )
    names, below = list(rows[index].cells), rows[index + 1 :]
    width = usual_width(below)
    if width == len(names) + 1 and all(len(row.cells) != len(names) for row in below):
        if not any(width - 1 in row.filled for row in below):
            names.append("")
        elif _are_row_names([row.cells[0] for row in below]):
            job.note("The header has one field fewer than the rows, so these start with R's row names.")
            names.insert(0, "")
    while len(names) > width > 0 and not names[-1].strip():
        names.pop()
    return Header(names, rows[index].last_line)


def _are_row_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells)
