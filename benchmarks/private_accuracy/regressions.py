"""Public regressions, with the bounds that a custodian would declare without looking at the rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sketchvault.design.resolve import Design, resolve
from sketchvault.design.view import View
from sketchvault.policy import ColumnPolicy, Policy
from sketchvault.schema import ColumnSchema, Level, TableSchema
from sketchvault.sketching.methods import BLOCK_ROWS

_BOUNDS: dict[str, dict[str, tuple[float, float]]] = {
    "ak1970": {"lwage": (-1, 9), "educ": (0, 18)},
    "panel/CPSSW8": {"earnings": (1, 100), "education": (0, 20), "age": (18, 65)},
    "panel/labsup": {
        "hours": (0, 100),
        "kids": (0, 12),
        "nonmomi": (-50, 200),
        "educ": (0, 20),
        "age": (20, 35),
        "agesq": (400, 1225),
        "agefstm": (15, 35),
    }
    | dict.fromkeys(("worked", "morekids", "samesex", "multi2nd", "boy1st", "black", "hispan"), (0, 1)),
}
_LEVELS: dict[str, dict[str, tuple[Level, ...]]] = {
    "ak1970": {"yob": tuple(range(1920, 1930)), "qob": (1, 2, 3, 4)},
    "panel/CPSSW8": {"gender": ("female", "male"), "region": ("Midwest", "Northeast", "South", "West")},
    "panel/labsup": {},
}


@dataclass(frozen=True)
class Regression:
    name: str
    table: str
    formula: str
    term: str
    where: str | None = None

    def design(self, data: Path, widening: float) -> tuple[Design, int]:
        """With the table's row count."""
        rules = {name: ColumnPolicy(levels=levels) for name, levels in _LEVELS[self.table].items()}
        for name, bounds in _BOUNDS[self.table].items():
            rules[name] = ColumnPolicy(bounds=_widened(name, *bounds, widening))
        view = _view(pq.read_table(data / f"{self.table}.parquet", columns=list(rules)), rules)
        return resolve(view, formula=self.formula, where=self.where, private=True), view.schema.rows


_WAGE, _MOTHERS = (
    "log(earnings) ~ education + age + I(age^2)",
    "nonmomi + educ + age + agesq + black + hispan",
)
REGRESSIONS = (
    Regression("census", "ak1970", "lwage ~ educ + C(yob)", "educ"),
    Regression("CPS, short", "panel/CPSSW8", "earnings ~ education", "education"),
    Regression("CPS, full", "panel/CPSSW8", f"{_WAGE} + gender + gender:education + region", "education"),
    Regression("CPS, women", "panel/CPSSW8", _WAGE, "education", "gender == 'female' and 25 <= age <= 54"),
    Regression("labsup", "panel/labsup", f"hours ~ kids + {_MOTHERS}", "kids"),
    Regression("census, 2SLS", "ak1970", "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", "educ"),
    Regression("labsup, 2SLS", "panel/labsup", f"hours ~ {_MOTHERS} + [kids ~ samesex]", "kids"),
    Regression(
        "labsup twins, 2SLS",
        "panel/labsup",
        "worked ~ age + agefstm + boy1st + black + [morekids ~ samesex + multi2nd]",
        "morekids",
    ),
)


def _widened(name: str, low: float, high: float, widening: float) -> tuple[float, float]:
    """Nobody misjudges the range of a yes or no. What is logged grows upward only."""
    extra = 0 if (low, high) == (0, 1) else (widening - 1) * (high - low)
    return (low, high + extra) if name == "earnings" else (low - extra / 2, high + extra / 2)


@dataclass(frozen=True)
class _Rows:
    table: pa.Table

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        yield from self.table.select(list(columns)).slice(start, stop - start).to_batches(BLOCK_ROWS)


def _view(table: pa.Table, rules: Mapping[str, ColumnPolicy]) -> View:
    columns, arrays = [], {}
    for name in table.column_names:
        values = table[name].combine_chunks()
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            kind = "integer" if pa.types.is_integer(values.type) else "float"
            columns.append(ColumnSchema.model_validate({"name": name, "type": kind}))
        else:
            values = pc.dictionary_encode(values.cast(pa.string()))
            columns.append(ColumnSchema(name=name, type="text", levels=values.dictionary.to_pylist()))
        arrays[name] = values
    schema = TableSchema(rows=table.num_rows, columns=tuple(columns))
    return View(schema, Policy(analysts=(), columns=dict(rules)), _Rows(pa.table(arrays)))
