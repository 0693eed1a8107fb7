"""What its controls leave of a design, with no protection: for open releases and exact fits."""

from dataclasses import dataclass

import numpy as np

from sketchvault.sketching.absorption.level_means import demeaned, level_means
from sketchvault.sketching.absorption.partialling import Combination, combined, partial_map
from sketchvault.sketching.blocks import Scanner
from sketchvault.sketching.factor import NULL_TOLERANCE, column_norms, factorize


@dataclass(frozen=True)
class PlainResiduals:
    combination: Combination
    absorbed: int
    """The parameters taken out: the levels that have rows, and the rank of the controls beside them."""

    @classmethod
    def of(cls, scanner: Scanner, controls: int, *, demean: bool) -> "PlainResiduals":
        """Of the columns after the first `controls`. With `demean`, within each of `Block.units` too."""
        means = level_means(scanner) if demean else None
        factor = factorize(scanner if means is None else demeaned(scanner, means))
        matrix = partial_map(factor.r, controls)
        # Rounding is all that is left of a column that the controls span, and it would pass for data.
        left, whole = column_norms(factor.r[controls:, controls:]), column_norms(factor.r[:, controls:])
        matrix[:, left <= NULL_TOLERANCE * whole] = 0
        levels = 0 if means is None else int(np.count_nonzero(means.counts))
        return cls(Combination(matrix, means), levels + int(factor.independent[:controls].sum()))

    def scanner(self, scanner: Scanner) -> Scanner:
        return combined(scanner, self.combination.matrix, self.combination.means)

    @property
    def nbytes(self) -> int:
        return self.combination.nbytes
