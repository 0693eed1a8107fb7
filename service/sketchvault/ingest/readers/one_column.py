"""A text file without a known separator is one column, unless that would be nonsense."""

import re
from collections import Counter

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job, shown
from sketchvault.ingest.readers.dialect import GROUPED
from sketchvault.ingest.readers.header import is_value
from sketchvault.ingest.typing.readings import option_text

_MARKS = " ~^:#!/\\&*@=¦§¬\x01\x02\x1e\uff0c\uff1b\u3001\u060c\u2502"
_MARKUP = re.compile(r"^[<{\\@]|;$|^[A-Za-z0-9+/]{56,}=*$")
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d")


def check_one_column(head: list[str], job: Job) -> None:
    first = max((job.options.header_line or 0) - 1, 0)
    lines = [line.rstrip("\n") for line in head[first:] if line.strip()]
    if len(lines) > 1 and (cause := _cause(lines, job)) is not None:
        raise InvalidInput(
            f"{job.filename!r} would be stored as one column of lines such as {shown(lines[1])}. {cause} "
            "If it is one column, set the option separator to comma.",
            code="not_a_table",
        )


def check_one_sheet_column(name: str, cells: list[str], job: Job) -> None:
    if cells and not job.options.types and (mark := _separator_inside(name, cells)) is not None:
        raise InvalidInput(
            f"{job.filename!r} would be stored as one column of cells such as {shown(cells[0])}. Split it at "
            f"{mark!r} with Text to Columns, or upload the text file that it came from. If it is one column, "
            f"set the option types to {option_text(name, 'text')}.",
            code="not_a_table",
        )


def _cause(lines: list[str], job: Job) -> str | None:
    top, *body = map(_unquoted, lines)
    has_names = job.options.header_line != 0
    if all(map(GROUPED.fullmatch, body)):
        return None
    if (mark := _separator_inside(top, body)) is not None:
        return (
            f"Each line is one quoted value with {mark!r} inside, as when a spreadsheet saves a file that it "
            "had opened as one column. Split the column there, or upload the original."
        )
    for mark in _MARKS:
        fields = [re.split(" +" if mark == " " else re.escape(mark), line) for line in (top, *body)]
        width, even = Counter(map(len, fields[1:])).most_common(1)[0]
        if width == len(fields[0]) > 1 and even >= 0.9 * len(body) and not _DATE.match(body[0]):
            numbers = sum(any(map(is_value, cells)) for cells in fields[1:])
            if (mark != " " and has_names) or (2 * numbers > len(body) and not _is_packed(lines, job)):
                name = "space" if mark == " " else repr(mark)
                return f"Its fields seem to be separated by {name}: set the option separator to that."
    if _is_packed(lines, job) or 2 * sum(bool(re.search(r"\S  +\S", line)) for line in body) > len(body):
        return (
            "It looks like fixed width: set the option widths to each field's characters, such as 4,1,6 or "
            "id=4,sex=1,pay=6."
        )
    sentences = sum(len(line.split()) > 3 for line in body) >= len(body) / 2 and len(top.split()) > 2
    if job.options.header_line is None and (sentences or len(top.split()) > 12 or _MARKUP.search(top)):
        return "It looks like prose, markup or a program. Save the table as CSV."
    return None


def _unquoted(line: str) -> str:
    enclosed = re.fullmatch(r'"((?:[^"]|"")*)"', line.strip())
    return (enclosed[1] if enclosed else line).strip()


def _separator_inside(top: str, body: list[str]) -> str | None:
    for mark in ";\t|,":
        # "size, cm" over "1,5" is a name over a number.
        is_name = mark == "," and top.count(",") == top.count(", ") == 1
        fitting = sum(line.count(mark) >= top.count(mark) > 0 for line in body)
        if not is_name and not is_value(top) and fitting >= 0.9 * len(body):
            return mark
    return None


def _is_packed(lines: list[str], job: Job) -> bool:
    """Records full of digits, from the first line on, that are no dates and no ordinary numbers."""
    if job.options.header_line or any(_DATE.match(line) for line in lines):
        return False
    shapes = {re.sub(r"\d", "0", re.sub(r"[^\W\d]", "a", line)) for line in lines}
    if job.options.header_line is None and len(shapes) == 1 and re.search(r"a0+a|0a+0", min(shapes)):
        return len(lines[0]) >= 6
    if not all(len(line) >= 6 and 3 * sum(map(str.isdigit, line)) >= len(line) for line in lines):
        return False
    if all(is_value(line) and " " not in line.strip() for line in lines):
        even = len(set(map(len, lines))) == 1 and all(map(str.isdigit, lines))
        return even and len(lines[0]) >= (20 if job.options.header_line == 0 else 8)
    # Told that there is no header, a column of codes is fine.
    return job.options.header_line is None or any(" " in line.strip() for line in lines)
