"""Parts of simulated tables. The column in which the row stands out comes last."""

import numpy as np
from numpy.typing import ArrayLike

from sketchvault.sketching.blocks import Floats


def table(*columns: ArrayLike) -> Floats:
    """The columns, after an intercept."""
    stacked = np.column_stack(columns).astype(float)
    return np.column_stack([np.ones(len(stacked)), stacked])


def row(*values: float) -> Floats:
    return np.array([1.0, *values])


def held(rows: int, start: int, values: ArrayLike) -> Floats:
    """A column that is zero but for `values`, from the row `start` on."""
    column, given = np.zeros(rows), np.atleast_1d(values)
    column[start : start + len(given)] = given
    return column


def dummy(rows: int, start: int, count: int) -> Floats:
    return held(rows, start, np.ones(count))


def normal(rows: int, stream: int = 0) -> Floats:
    return np.random.default_rng(stream).normal(size=rows)


def signs(rows: int, stream: int = 0) -> Floats:
    return np.sign(normal(rows, stream))
