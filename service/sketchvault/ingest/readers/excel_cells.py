"""Excel's cells as text that reads back equal."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.ingest.cells import number_text
from sketchvault.ingest.raw_table import Job, shown
from sketchvault.ingest.store import EXACT_INTEGERS

Cell = int | float | str | bool | time | date | datetime | timedelta

# Day 0 of each of Excel's calendars. The first counts a 29 February 1900, so later days are one off.
_DAY_ZERO = {1900: date(1899, 12, 31), 1904: date(1904, 1, 1)}


def as_text(cell: Cell, decimal: str = ".") -> str:
    match cell:
        case str():
            return cell
        case bool():
            return str(cell).lower()
        case float() if cell.is_integer():
            return str(int(cell)) if abs(cell) < EXACT_INTEGERS else f"{cell:.0f}"
        case int() | float():
            return repr(cell).replace(".", decimal)
        case datetime():
            return cell.isoformat(" ").removesuffix(" 00:00:00")
        case timedelta():
            minutes, rest = divmod(abs(cell), timedelta(minutes=1))
            sign = "-" if cell < timedelta() else ""
            return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{str(rest).rpartition(':')[2]}"
    return cell.isoformat()


def column_text(cells: Sequence[Cell], decimal: str) -> pa.Array:
    """`decimal` is the mark of the numbers that were typed as text, which real ones are given too."""
    if set(map(type, cells)) == {float}:
        numbers = pa.array(cells)
        if pc.max(pc.abs(numbers)).as_py() < EXACT_INTEGERS:
            return pc.replace_substring(number_text(numbers), ".", decimal)
    return pa.array([as_text(cell, decimal) or None for cell in cells], pa.large_string())


def with_durations(cells: list[Cell], name: str, job: Job) -> list[Cell]:
    """Seconds, if the cells are formatted as elapsed time, or are times of which some pass 24 hours."""
    kinds = set(map(type, cells))
    if not kinds & {timedelta, datetime, time} or job.options.types.get(name) in ("time", "datetime", "text"):
        return cells
    days = [cell for cell in cells if isinstance(cell, date)]
    if timedelta not in kinds and not days:
        return cells
    # Without [h] in its format, a time past 24 hours comes as a day at the start of the calendar.
    years = {day.year for day in days}
    alone = not kinds & {timedelta, time}
    if len(years) > 1 or not years <= set(_DAY_ZERO) or (alone and any(day.month > 2 for day in days)):
        return cells
    if kinds & {int, float} and any(isinstance(cell, int | float) and cell for cell in cells):
        return [as_text(_elapsed(cell)) for cell in cells]  # 8 may be hours or days, so it is a stray
    job.note(f"Column {shown(name)}: durations are stored as seconds.")
    return [each.total_seconds() if isinstance(each := _elapsed(cell), timedelta) else each for cell in cells]


def _elapsed(cell: Cell) -> Cell:
    if isinstance(cell, time):
        return timedelta(0, (cell.hour * 60 + cell.minute) * 60 + cell.second, cell.microsecond)
    if not isinstance(cell, date):
        return cell
    days = cell.toordinal() - _DAY_ZERO[cell.year].toordinal() + (cell.year == 1900 and cell.month > 2)
    clock = _elapsed(cell.time()) if isinstance(cell, datetime) else timedelta()
    assert isinstance(clock, timedelta)
    return timedelta(days) + clock
