"""Work out how a text file separates and quotes its fields."""

import csv
import re

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job
from sketchvault.ingest.readers.header import Row, likely_header, usual_width

NO_SEPARATOR = "\x1f"
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_QUOTED_NAMES = re.compile(r'"[^"]*[^",;|\t ]"(?: "[^",;|\t][^"]*")+\s*')  # the header of R's write.table
GROUPED = re.compile(r"\s*(?:-?\d{1,3}(?: \d{3})+(?:[.,]\d+)?)?\s*")  # 1 234 567 is one number


def sample_rows(head: list[str], separator: str) -> list[Row]:
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, reader.line_num, cells))
            line = reader.line_num + 1
    except csv.Error:
        pass  # reported with its line when the body is read
    return rows


def choose_separator(head: list[str], job: Job) -> str:
    """The separator that gives a header, and under it the most rows of one width."""
    if job.options.quote == "none":
        head = [line.replace('"', "'") for line in head]
    first = next((line for line in head[max((job.options.header_line or 0) - 1, 0) :] if line.strip()), "")
    if _QUOTED_NAMES.fullmatch(first):
        return " "
    scores: dict[str, tuple[bool, float, int]] = {}
    in_first_line = []
    for separator in _SEPARATORS:
        rows = [row for row in sample_rows(head, separator) if row.filled]
        rows = [row for row in rows if row.line >= (job.options.header_line or 0)]
        if rows and len(rows[0].cells) > 1:
            in_first_line.append(separator)
        if (width := usual_width(rows)) < 2:
            continue
        job.check_width(width)
        index = 0 if job.options.header_line is not None else likely_header(rows)
        header, below = rows[index], rows[index + 1 :]
        is_data = job.options.header_line is None and header.looks_like_data
        # Under a name without a comma, "1,5" is one number.
        if separator == "," and len(rows[0].cells) == 1 and width == 2 and _are_fractions(head, rows):
            continue
        even = sum(len(row.cells) == width for row in below) / len(below) if below else 0
        mixed = len(re.findall(r"[;\t|]|,\S", " ".join(header.cells)))  # "size, cm" is an ordinary name
        fits = quotes_close(head[header.line - 1 : header.last_line], separator) and not is_data
        scores[separator] = (len(header.cells) > 1 and fits, round(even, 1), -index - mixed)
    best = [separator for separator in scores if scores[separator] == max(scores.values())]
    if len(best) > 1:
        raise InvalidInput(
            f"The fields could be separated by {' or by '.join(_SEPARATORS[mark] for mark in best)}. "
            "Set the option separator.",
            code="ambiguous_separator",
        )
    fallback = " " if _is_spaced_table(head) else NO_SEPARATOR
    return next(iter(best + in_first_line), fallback)


def note_separator(separator: str, job: Job) -> None:
    if separator == NO_SEPARATOR:
        job.note("Found no separator, so read one column. If there are more, set the option separator.")
    elif separator != ",":
        job.note(f"Fields are separated by {_SEPARATORS.get(separator, 'spaces')}.")


def _is_spaced_table(head: list[str]) -> bool:
    """Three or more names, and under them rows of one width that are mostly numbers."""
    rows = [row for row in sample_rows([line.strip() for line in head], " ") if row.filled]
    if len(rows) < 3 or len(rows[0].cells) < 3:
        return False
    widths = {len(row.cells) for row in rows[1:]}
    even = widths in ({len(rows[0].cells)}, {len(rows[0].cells) + 1})
    numeric = 2 * sum(len(row.values) for row in rows[1:]) > sum(len(row.cells) for row in rows[1:])
    return even and numeric and not all(GROUPED.fullmatch(line) for line in head[1:])


def escapes_quotes(chunk: bytes, separator: str) -> bool:
    """Whether a quote inside a value has a backslash before it, as R's write.table and Spark write it."""
    if b'\\"' not in chunk:
        return False
    lines = (line for line in chunk.decode().split("\n") if '\\"' in line)
    return any(
        not quotes_close([line], separator) and quotes_close([line.replace('\\"', '""')], separator)
        for line in lines
    )


def quotes_close(lines: list[str], separator: str) -> bool:
    """Whether each quoted value ends at a separator. A stray quote swallows all up to the next one."""
    trimmed = (re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) for line in lines)
    try:
        list(csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _are_fractions(head: list[str], rows: list[Row]) -> bool:
    pairs = (head[row.line - 1] for row in rows if len(row.cells) == 2)
    return all(re.fullmatch(r"\s*[-+]?[\d. ]+,\d+([eE][-+]?\d+)?\s*", line) for line in pairs)
