"""Tables as Markdown, which also reads well in a terminal."""

import math
import textwrap

from replication.cells import Cell, Table

LEGEND = "Each cell is ours ± its Monte Carlo error / the paper's. A cell that disagrees is in **bold**."


def render(table: Table) -> str:
    rows = dict.fromkeys(row for row, _ in table.cells)
    columns = dict.fromkeys(column for _, column in table.cells)
    lines = [[table.corner, *columns], ["---"] * (len(columns) + 1)]
    lines += [[row, *(_text(table.cells.get((row, column))) for column in columns)] for row in rows]
    agreeing = sum(not cell.differs() for cell in table.cells.values())
    opening = textwrap.fill(f"{table.setup} {agreeing} of {len(table.cells)} cells agree.", 120)
    return "\n".join([f"### {table.title}", "", opening, "", *(f"| {' | '.join(line)} |" for line in lines)])


def _text(cell: Cell | None) -> str:
    if cell is None:
        return ""
    ours = _number(cell.ours, cell) + (f" ± {_number(cell.error, cell)}" if cell.error else "")
    text = f"{ours} / {cell.paper}" + (f" ({cell.note})" if cell.note else "")
    return f"**{text}**" if cell.differs() else text


def _number(value: float, cell: Cell) -> str:
    """To the paper's last digit, or to the first of our error if that is finer."""
    if not math.isfinite(value):
        return "unbounded"
    if cell.ours >= 1000:
        return f"{value:.1e}".replace("e+0", "e").replace("e+", "e")
    finest = min(cell.unit, cell.error or cell.unit, 1.0)
    return f"{value:.{-math.floor(math.log10(finest) + 1e-9)}f}"
