"""Taking controls out of a design: means within levels, and regressions on its leading columns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled import images
from sketchvault.sketching.compiled.layout import PITCH, Layout
from sketchvault.sketching.compiled.loops import aligned_zeros, padded
from sketchvault.sketching.factor import column_norms
from sketchvault.sketching.groups import codes_of, group_sums, plain_runs
from sketchvault.sketching.held import padded_map, times
from sketchvault.sketching.mapping import mapped


def with_columns(block: Block, dense: Floats) -> Block:
    """The same rows, scale and groups. `dense` has a row for each new column."""
    return Block(block.start, block.rows, plain_runs(dense), block.scale, block.units, block.clusters)


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """Weighted means by `Block.units`. Called on a block, it subtracts them.

    `means` has at least one row, and is filled up with columns of zeros as kernels take it.
    """

    means: Floats
    counts: Floats

    def __call__(self, block: Block, matrix: Floats | None = None) -> Block:
        """With `matrix`, what is left is multiplied by it."""
        layout, means = Layout(block), np.require(self.means, requirements=["C", "W"])
        if means.shape[1] != padded(layout.width) or (matrix is not None and len(matrix) != layout.width):
            raise ValueError("a block does not have the columns of its means")
        out = np.empty((layout.width if matrix is None else matrix.shape[1], block.rows))
        images.centre(
            *(layout.columns, codes_of(block, "units"), means, aligned_zeros(means.shape[1], PITCH)),
            *(np.empty((0, 0)) if matrix is None else padded_map(matrix), aligned_zeros(4, PITCH), out),
        )
        return with_columns(block, out)


def level_means(scanner: Scanner) -> LevelMeans:
    counts, weights, sums = group_sums(scanner, "units", power=2)
    means = aligned_zeros(max(len(sums), 1), padded(sums.shape[1]))
    np.divide(sums, np.where(weights > 0, weights, 1)[:, None], out=means[: len(sums), : sums.shape[1]])
    return LevelMeans(means, counts.copy())


def demeaned(scanner: Scanner, means: LevelMeans) -> Scanner:
    """What is constant within levels becomes exactly 0."""
    return mapped(scanner, means, by_position=False)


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
            return self.means(block, self.matrix)
        return with_columns(block, times(replace(block, scale=None), self.matrix).T)


def combined(scanner: Scanner, matrix: Floats, means: LevelMeans | None = None) -> Scanner:
    return mapped(scanner, Combination(matrix, means), matrix.shape[1], by_position=False)
