"""One of our figures beside a paper's, and whether chance explains their difference."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Floats = NDArray[np.float64]

# The chance that one cell is flagged though both sides estimate the same thing.
FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Cell:
    """`paper` is the figure as printed, so that its rounding is known."""

    ours: float
    error: float
    """Our Monte Carlo standard error."""
    paper: str
    noise: float
    """The standard deviation of the difference, from the Monte Carlo errors of both sides."""
    draws: float = math.inf
    """The independent draws that `noise` is estimated from."""
    note: str = ""

    @property
    def unit(self) -> float:
        """The value of the paper's last digit."""
        return 10.0 ** int(Decimal(self.paper).as_tuple().exponent)

    def differs(self, false_alarm: float = FALSE_ALARM) -> bool:
        """Whether rounding and chance fail to explain the gap."""
        reach = -float(special.stdtrit(self.draws - 1, false_alarm / 2)) * self.noise
        return not abs(self.ours - float(self.paper)) <= self.unit / 2 + reach


@dataclass(frozen=True)
class Table:
    """Cells by row and column label, in order. `setup` says how our run differs from the paper's."""

    title: str
    setup: str
    corner: str
    cells: dict[tuple[str, str], Cell]


def mean_cell(values: ArrayLike, paper: str, paper_replications: int, *, trials: int | None = None) -> Cell:
    """The mean of `values`, which has a row for each independent draw and may have several columns.

    If each value is a share of `trials` events, their variance is taken to be binomial at least, since
    a short run can miss a rare event altogether.
    """
    matrix = np.asarray(values, dtype=np.float64)
    matrix = matrix.reshape(len(matrix), -1)
    mean, variance = float(matrix.mean()), float(matrix.var(ddof=1))
    error = float(matrix.mean(axis=1).std(ddof=1)) / math.sqrt(len(matrix))
    if trials is not None:
        pooled = np.average([mean, float(paper)], weights=[matrix.size, paper_replications])
        variance = max(variance, float(pooled * (1 - pooled)) / trials)
    noise = math.sqrt(max(error**2, variance / matrix.size) + variance / paper_replications)
    return Cell(mean, error, paper, noise, len(matrix))


def spread_cell(values: Floats, paper: str, paper_replications: int) -> Cell:
    """The standard deviation of `values`, with errors by the delta method."""
    squares = mean_cell((values - values.mean()) ** 2, paper, paper_replications)
    spread = math.sqrt(squares.ours)
    return Cell(spread, squares.error / (2 * spread), paper, squares.noise / (2 * spread), squares.draws)


def new_seed(rng: np.random.Generator) -> int:
    """A seed for one sketch."""
    return int(rng.integers(2**63))
