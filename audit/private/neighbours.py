"""Tables that differ in one row or one unit, which is as far out as every step allows.

The columns are an intercept, x, two that few or no others vary in, and the outcome, all within [-1, 1].
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from audit.pairs.tables import normal, table
from sketchvault.sketching.blocks import Block, Floats, Partial, Pass, Run

WIDTH = 5
_OTHERS, _HER_ROWS = 3000, 2000


@dataclass(frozen=True, eq=False)
class Table:
    """A source of one block, and its own scanner."""

    values: Floats
    people: Floats

    @property
    def source(self) -> "Table":
        return self

    @property
    def rows(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return WIDTH

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        if stop > start:
            runs = tuple(Run(values=column) for column in self.values[start:stop].T.copy())
            yield Block(start, stop - start, runs, units=self.people[start:stop].astype(np.int32))

    def scan(self, job: Pass[Partial]) -> Partial:
        return job.run(self.blocks(0, self.rows))


@dataclass(frozen=True)
class Neighbours:
    name: str
    learns: bool = False
    unit: bool = False
    scores: Literal["robust", "clustered"] | None = None
    others: int = _OTHERS
    her_rows: int = 1
    spread: bool = False
    """Whether her rows point in two directions."""
    rare: int = 0
    """How many of the others have a level that she shares, which pilots take for a spike."""

    def tables(self) -> tuple[Table, Table]:
        """Without her, and with her. The others fill a small part of the box, so that pilots go on."""
        nothing, level = np.zeros(self.others), 1.0 * (np.arange(self.others) < self.rare)
        others = table(0.05 * normal(self.others), level, nothing, 0.05 * normal(self.others, 1))
        hers = np.ones((self.her_rows, WIDTH))
        if self.spread:
            hers[::2, 2] = -1
        people = np.minimum(np.arange(self.others + self.her_rows), self.others).astype(np.float64)
        return Table(others, people[: self.others]), Table(np.vstack([others, hers]), people)


PAIRS = (
    Neighbours("row, bounds", others=0),
    Neighbours("row, adaptive", learns=True),
    Neighbours("row, adaptive, stopped early", learns=True, others=0),
    Neighbours("row in a rare level, adaptive", learns=True, others=12_000, rare=150),
    Neighbours("row, adaptive, robust", learns=True, scores="robust"),
    Neighbours("unit, bounds", unit=True, others=0, her_rows=_HER_ROWS),
    Neighbours("unit, adaptive", learns=True, unit=True, her_rows=_HER_ROWS),
    Neighbours("unit in two directions, adaptive", learns=True, unit=True, her_rows=_HER_ROWS, spread=True),
    Neighbours("unit, adaptive, clustered", learns=True, unit=True, scores="clustered", her_rows=_HER_ROWS),
)
UNPROTECTED = Neighbours("2,000 rows and no unit, adaptive", learns=True, her_rows=_HER_ROWS)
