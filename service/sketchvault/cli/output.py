"""Printing. Results go to standard output and remarks to standard error. Users' text is never markup."""

import json
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from sketchvault.cli.session import Session

if TYPE_CHECKING:
    from rich.table import Table

_UNLIMITED_WIDTH = 100_000


def printed_json(session: Session, value: Any) -> bool:
    """Print `value` if --json was given, and say whether it was. Records keep the API's names."""
    if session.as_json:
        print_json(value)
    return session.as_json


def print_json(value: Any) -> None:
    from pydantic_core import to_jsonable_python

    print(json.dumps(to_jsonable_python(value), indent=2))


def cell(value: object) -> str:
    from sketchvault.exports.text import printable

    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float() | Decimal():
            return f"{float(value):.6g}"
        case datetime():
            return f"{value:%Y-%m-%d %H:%M}"
        case list() | tuple():
            return ", ".join(map(cell, value))
    return printable(str(value))


def say(text: str) -> None:
    print(cell(text))


def remark(*lines: str) -> None:
    sys.stdout.flush()
    print("\n".join(map(cell, lines)), file=sys.stderr)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, if_empty: str = "") -> None:
    """Columns that are empty in every row are left out, and numbers are set to the right."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    body = list(rows)
    if not body:
        remark(if_empty)
        return
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    used = [at for at in range(len(header)) if any(cell(row[at]) for row in body)]
    for at in used:
        numeric = all(type(row[at]) in (int, float, Decimal, type(None)) for row in body)
        grid.add_column(
            Text(cell(header[at])),
            justify="right" if numeric else "left",
            overflow="fold",
            no_wrap=header[at] == "id",  # so that it can be copied
        )
    for row in body:
        grid.add_row(*(Text(cell(row[at])) for at in used))
    _show(grid)


def facts(named: Mapping[str, object]) -> None:
    """Names and values, but for those that are empty."""
    from rich.table import Table
    from rich.text import Text

    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in named.items():
        if text := cell(value):
            grid.add_row(Text(cell(name)), Text(text))
    _show(grid)


def _show(grid: "Table") -> None:
    """In a pipe or a file no line is broken, so that `grep` finds whole rows."""
    from rich.console import Console

    console = Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
