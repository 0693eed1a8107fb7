"""Which directions of the weighted rows count as data, by tolerances with secret jitter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sketchvault.privacy.guarding.draws import Draws
from sketchvault.sketching.blocks import Floats, Scanner
from sketchvault.sketching.compiled.layout import Flags
from sketchvault.sketching.factor import NULL_TOLERANCE, column_norms, factorize, truncate

_JITTER = 0.5
_LEAST_NORM = 1e-100
# Taken for rounding when rows are summed. It is too far under the tolerances to move a decision.
_ROUNDING = NULL_TOLERANCE / 10


@dataclass(frozen=True)
class Shape:
    """A triangular factor of the weighted rows. A dependent column has a zero row, and an empty one is zero.

    `unseen` bounds what was taken out of each: the residual of the first kind, and all of the second.
    """

    r: Floats
    unseen: Floats

    @property
    def independent(self) -> Flags:
        return self.r.diagonal() > 0


def whole_factor(scanner: Scanner, *, exact: bool = False) -> tuple[Floats, int]:
    """A factor on which no decision has been taken, and the number of unmasked rows."""
    factor = factorize(scanner, exact=exact, tolerance=_ROUNDING)
    return factor.r, factor.rows


@dataclass(frozen=True)
class RankRule:
    """A column is empty if its norm is within its `floor`, and dependent if its residual is within
    its `tolerance` of its norm. Each column has draws of its own."""

    tolerances: Floats
    floors: Floats

    @classmethod
    def draw(cls, draws: Draws, width: int) -> Self:
        first, second = np.exp(_JITTER * draws.normals("rank", 2 * width)).reshape(2, width)
        return cls(NULL_TOLERANCE * first, _LEAST_NORM * second)

    def only(self, columns: Flags) -> Self:
        """The rule under which no other column can become independent."""
        return replace(self, tolerances=np.where(columns, self.tolerances, 2.0))

    def decide(self, whole: Floats) -> Shape:
        norms = column_norms(whole)
        empty = norms <= self.floors
        r, dropped = truncate(np.where(empty, 0.0, whole), self.tolerances * norms)
        return Shape(r, np.where(empty, norms, np.where(r.diagonal() > 0, 0, dropped + _ROUNDING * norms)))

    def upholds(self, shape: Shape) -> bool:
        """Whether a shape that was updated for new weights would surely be decided in the same way."""
        norms = np.sqrt(np.einsum("ij,ij->j", shape.r, shape.r))
        limits = np.where(norms > 0, self.tolerances * norms, self.floors)
        same = np.where(shape.independent, shape.r.diagonal() > limits, shape.unseen <= limits)
        return bool((same & ((norms == 0) | (norms > self.floors))).all())
