"""Taking controls out of a design, by regressions on its leading columns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from sketchvault.sketching.absorption.level_means import LevelMeans
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.factor import column_norms
from sketchvault.sketching.groups import with_columns
from sketchvault.sketching.held import times
from sketchvault.sketching.mapping import mapped


def partial_map(r: Floats, controls: int) -> Floats:
    """The design times this is what its first `controls` columns leave of the others.

    `r` is the design's triangular factor, with a zero row for each dependent column.
    """
    kept = np.flatnonzero(r.diagonal()[:controls])
    matrix = np.eye(len(r), len(r) - controls, -controls)
    if len(kept):
        basis = r[np.ix_(kept, kept)]
        norms = column_norms(basis)
        matrix[kept] = -solve_triangular(basis / norms, r[kept, controls:]) / norms[:, None]
    return matrix


@dataclass(frozen=True, eq=False)
class Combination:
    """Turns a block, less its levels' `means` if there are any, into its product with `matrix`."""

    matrix: Floats
    means: LevelMeans | None = None

    def __call__(self, block: Block) -> Block:
        if self.means is not None:
            return self.means.product(block, self.matrix, self._table)
        return with_columns(block, times(replace(block, scale=None), self.matrix).T)

    @cached_property
    def _table(self) -> Floats:
        assert self.means is not None
        return self.means.for_product(self.matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + (self.means.nbytes if self.means else 0)


def combined(scanner: Scanner, matrix: Floats, means: LevelMeans | None = None) -> Scanner:
    return mapped(scanner, Combination(matrix, means), matrix.shape[1], by_position=False)
