"""Taking controls out of a design: means within levels, and regressions on its leading columns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled import by_group
from sketchvault.sketching.factor import column_norms
from sketchvault.sketching.groups import codes_of, group_sums, plain_runs, unscaled
from sketchvault.sketching.held import times
from sketchvault.sketching.mapping import mapped


def with_columns(block: Block, dense: Floats) -> Block:
    """The same rows, scale and groups. `dense` has a row for each new column."""
    return Block(block.start, block.rows, plain_runs(dense), block.scale, block.units, block.clusters)


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """Weighted means by `Block.units`. Called on a block, it subtracts them."""

    means: Floats
    counts: Floats

    def __call__(self, block: Block) -> Block:
        dense = unscaled(block)
        by_group.subtract_means(
            dense, codes_of(block, "units"), np.require(self.means, requirements=["C", "W"])
        )
        return with_columns(block, dense)


def level_means(scanner: Scanner) -> LevelMeans:
    counts, weights, sums = group_sums(scanner, "units", power=2)
    return LevelMeans(np.ascontiguousarray(sums / np.where(weights > 0, weights, 1)[:, None]), counts.copy())


def demeaned(scanner: Scanner, means: LevelMeans) -> Scanner:
    """What is constant within levels becomes exactly 0."""
    return mapped(scanner, means)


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
        centred = block if self.means is None else self.means(block)
        return with_columns(block, times(replace(centred, scale=None), self.matrix).T)


def combined(scanner: Scanner, matrix: Floats, means: LevelMeans | None = None) -> Scanner:
    return mapped(scanner, Combination(matrix, means), matrix.shape[1])
