"""The residuals' near rows, found among those that are held for the whole design.

The controls are partialled out eight times, and each time leaves a new design. One pass serves them all.
It measures each member's leverage among the residuals, plus a small share of its leverage among the controls.
That sum bounds its leverage under any other partialling, up to a factor that small matrices give.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchvault.privacy.guarding.holders import NO_MEMBERS, NO_ROWS, Newcomers, Wanted
from sketchvault.privacy.guarding.near_rows import NearRows
from sketchvault.privacy.guarding.rank import Shape
from sketchvault.privacy.guarding.unit_holder import fewest_rows
from sketchvault.privacy.guarding.weights import Weights
from sketchvault.sketching.blocks import Floats, Scanner
from sketchvault.sketching.factor import Factor
from sketchvault.sketching.groups import plain_runs
from sketchvault.sketching.held import HeldRows, times
from sketchvault.sketching.influence import whitening_of

# What the controls add to the total of the residuals' leverages. More would blur which members are near.
_CONTROLS_SHARE = 0.005
# A pass looks so much further than it is asked to, for the sake of the partiallings that follow.
_SCREEN_SLACK, _FLOOR_SLACK = 1.25, 1.01


@dataclass(frozen=True)
class _Bound:
    """What a pass found of the members that it left: their leverage under `factor` is at most `limit`."""

    factor: Factor
    limit: float

    def under(self, whitening: Floats) -> float:
        """The limit on the squares of their rows times `whitening`."""
        kept = self.factor.independent
        if whitening[~kept].any():
            return math.inf
        with np.errstate(all="ignore"):
            change = self.factor.r[np.ix_(kept, kept)] @ whitening[kept]
        return self.limit * float(np.linalg.norm(change, 2)) ** 2 if np.isfinite(change).all() else math.inf


class Reserve:
    """The members that `near` holds for the whole design. All others have a `steady` weight of 1."""

    def __init__(self, near: NearRows, steady: Weights) -> None:
        self.near, self.steady = near, steady
        self._reach: _Bound | None = None
        self._screen: _Bound | None = None
        """Its limit is in units of each member's own draw."""

    def cover(self, wanted: Wanted, matrix: Floats, shape: Shape) -> float:
        """Hold what is wanted of the design times `matrix`, and return a bound on the others' leverages.

        `shape` is the whole design's, from which `matrix` came.
        """
        if self.near.all_held or not wanted.factor.rank:
            return 0.0
        whitening, screen = matrix @ whitening_of(wanted.factor), wanted.screen
        reach = self._reach.under(whitening) if self._reach else math.inf
        if screen is None:
            if reach <= wanted.floor:
                return reach
        elif self._screen and self._screen.under(whitening) * screen.strength <= 1:
            return reach
        factor = _with_controls(wanted.factor, matrix, shape)
        screen = screen and replace(screen, strength=_SCREEN_SLACK * screen.strength)
        reach = self.near.hold(Wanted(factor, wanted.most, wanted.floor / _FLOOR_SLACK, screen)).reach
        self._reach = _Bound(factor, reach)
        if screen:
            self._screen = _Bound(factor, 1 / screen.strength)
        return reach


def _with_controls(residuals: Factor, matrix: Floats, shape: Shape) -> Factor:
    """A factor of the whole design, whose leverages are the residuals' plus a share of the controls'."""
    count = len(matrix) - matrix.shape[1]
    kept = shape.independent[:count]
    controls = shape.r[:count, :count] * math.sqrt(max(kept.sum(), 1) / (_CONTROLS_SHARE * residuals.rank))
    r = np.block([[controls, -controls @ matrix[:count]], [np.zeros((len(residuals.r), count)), residuals.r]])
    return Factor(r, residuals.rows, np.concatenate([kept, residuals.independent]))


class ResidualHolder:
    """For the whole design, at its steady weights, times `matrix`."""

    def __init__(self, reserve: Reserve, matrix: Floats, shape: Shape) -> None:
        self._reserve, self._matrix, self._shape = reserve, matrix, shape
        self.rows = NO_ROWS
        self.members = self.owners = self.sizes = NO_MEMBERS

    def widen(self, wanted: Wanted, others: Scanner) -> Newcomers:
        reach = self._reserve.cover(wanted, self._matrix, self._shape)
        whole = self._reserve.near.held
        if not len(whole.members):
            return Newcomers(NO_MEMBERS, np.empty(0), reach)
        steady = self._reserve.steady.at(whole.members)[whole.owners]
        residuals = times(whole.rows.weighted(steady).block, self._matrix)
        image = HeldRows(whole.rows.positions, plain_runs(residuals.T), np.ones(len(residuals)))
        whitened = times(image.block, whitening_of(wanted.factor))
        # A leverage that overflowed to NaN is the worst there is.
        squares = np.fmin(np.einsum("ij,ij->i", whitened, whitened), 1.0)
        leverages = np.asarray(np.bincount(whole.owners, squares, len(whole.members)), np.float64)
        held = np.isin(whole.members, self.members, assume_unique=True)
        leverages[held] = 0
        chosen, left = wanted.choose(wanted.ranks(leverages, whole.members), wanted.floor)
        if len(chosen):
            held[chosen] = True
            self.members, self.sizes = whole.members[held], whole.sizes[held]
            taken = np.flatnonzero(held[whole.owners])
            owners = (np.cumsum(held) - 1)[whole.owners[taken]]
            self.rows = fewest_rows(residuals[taken], owners, self.members)
            self.owners = np.searchsorted(self.members, self.rows.positions)
        return Newcomers(whole.members[chosen], leverages[chosen], max(reach, left))
