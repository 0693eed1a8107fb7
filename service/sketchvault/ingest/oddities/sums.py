"""A first or last row that is the sum of the others, whatever it is called."""

import math
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.errors import InvalidInput
from sketchvault.ingest.cells import matches
from sketchvault.ingest.oddities.stored import chunks
from sketchvault.ingest.raw_table import Job, listed, shown
from sketchvault.ingest.typing.profile import MAYBE_TOTAL
from sketchvault.ingest.typing.readings import option_text
from sketchvault.schema import ColumnSchema, TableSchema


def check_sums(table: TableSchema, target: Path, job: Job) -> None:
    if table.rows < 3:
        return
    with pa.memory_map(str(target)) as file:
        reader = pa.ipc.open_file(file)
        first, last = reader.get_batch(0), reader.get_batch(reader.num_record_batches - 1)
        ends = {"first": first[:1].to_pylist()[0], "last": last[-1:].to_pylist()[0]}
    for end, row in ends.items():
        _check_row(end, row, table, target, job)


def _check_row(end: str, row: dict[str, Any], table: TableSchema, target: Path, job: Job) -> None:
    numeric = [each for each in table.columns if each.type in ("integer", "float") and row[each.name]]
    summed = [column.name for column in numeric if _is_sum(row[column.name], column, target)]
    if not summed:
        return
    finding = f"The {end} row holds the sum of the other rows in {listed(summed)}"
    for name, value in row.items():
        if isinstance(value, str) and matches(pa.array([value]), MAYBE_TOTAL).any():
            if name in job.options.types:
                return
            raise InvalidInput(
                f"{finding} and is called {shown(value)}, so it looks like a row of totals. Delete it, or, "
                f"if it is a record, set the option types to {option_text(name, 'text')}.",
                code="totals_row",
                columns=[name],
            )
    # One small sum can be chance, as 3 after 1 and 2.
    if table.rows > 3 and (len(summed) > 1 or table.rows > 5 or None in row.values()):
        job.note(f"{finding}. It is kept as a record. If it is a row of totals, delete it.")


def _is_sum(value: float, column: ColumnSchema, target: Path) -> bool:
    if value not in (column.minimum, column.maximum) or (column.levels and len(column.levels) < 3):
        return False
    parts = (pc.sum(chunk.cast(pa.float64(), safe=False)).as_py() for chunk in chunks(target, column.name))
    rest = sum(filter(None, parts)) - value
    return math.isclose(rest, value, rel_tol=1e-3)  # published totals are rounded
