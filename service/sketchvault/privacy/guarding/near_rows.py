"""The rows near their cap, which alone take part in tempering. All others keep a weight of 1.

Which rows are held decides the cost and never the result: a result stands only once no other row can be
over its cap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchvault.privacy.guarding.draws import Caps
from sketchvault.privacy.guarding.holders import Holder, Newcomers, RowHolder, Wanted
from sketchvault.privacy.guarding.rank import RankRule, Shape, fine_factor, whole_factor
from sketchvault.privacy.guarding.reweighing import NARROW, Frame, inverse
from sketchvault.privacy.guarding.unit_holder import UnitHolder
from sketchvault.privacy.guarding.weights import Weights
from sketchvault.sketching.blocks import Floats, Scanner
from sketchvault.sketching.compiled.layout import Integers
from sketchvault.sketching.factor import Factor, stacked_qr
from sketchvault.sketching.mapping import mapped

FIRST_ROWS = 4096
MARGIN = 1.5
"""Rows are held from this many times under their cap, since leverages grow as weights fall."""
_SLIM_MARGIN = 1.01
_WIDENING = 16
# Under this headroom, the rounding error of plain sums over many rows would show in a sketch.
_FINE_HEADROOM = 1e3
# Under this, rows that could not hold a direction over its tolerance may yet be over their caps in it.
_FRAIL_HEADROOM = 500


@dataclass(frozen=True)
class Weighed:
    """The design under some weights, and the caps that those were chosen to meet."""

    weights: Weights
    shape: Shape
    caps: Caps


@dataclass(frozen=True)
class Known:
    """What spares a design its passes: its factor, its unmasked rows, and another way to its near rows."""

    r: Floats
    rows: int
    holder: Holder


class NearRows:
    """Reads the design once for its factor and count of rows, and once more for the rows to hold, unless
    those are `known`. With `by_unit`, the rows of a unit share one weight."""

    def __init__(self, scanner: Scanner, screen: Caps, *, by_unit: bool, known: Known | None = None) -> None:
        self._scanner, self._passes, self._by_unit = scanner, 0, by_unit
        self.rule = RankRule.draw(screen.draws, scanner.source.width)
        r, self.rows = (known.r, known.rows) if known else whole_factor(scanner)
        shape = self.rule.decide(r)
        self._fine = shape.headroom < _FINE_HEADROOM
        if self._fine and not known:
            shape = self.rule.decide(fine_factor(scanner, r))
        self.untouched = Weighed(Weights(by_unit=by_unit), shape, screen)
        self.held: Holder = known.holder if known else UnitHolder(scanner) if by_unit else RowHolder()
        self._rest: Floats | None = None
        self.faded: list[Shape] = []
        """Shapes from which the latest iteration lost a frail direction."""
        self._widen(self.untouched, MARGIN)

    @property
    def members(self) -> Integers:
        return self.held.members

    def weights(self, values: Floats) -> Weights:
        """From one value for each held member."""
        lowered = values < 1
        return Weights(self.members[lowered], values[lowered], by_unit=self._by_unit)

    def settle(self, iterate: Callable[[], Weighed], *, caps_will_rise: bool = False) -> Weighed | None:
        """What `iterate` would give if every row were held. None if that takes too many passes.

        Where holding more rows can only raise the caps, a slim margin is tried first. Like units all have
        much the same leverage, and a wide one would hold them all.
        """
        for done in range(self.untouched.caps.draws.rounds // 4):
            self.faded.clear()
            result, margin = iterate(), _SLIM_MARGIN if caps_will_rise and not done else MARGIN
            # The result no longer shows who was over the cap in a direction that has gone.
            passed = (replace(result, shape=shape) for shape in self.faded)
            if any(not self._covers(each) and self._widen(each, MARGIN) for each in passed):
                continue
            if self._covers(result) or (not self._widen(result, margin) and self._covers(result)):
                return result
        return None

    def hold(self, wanted: Wanted) -> Newcomers:
        new = self.held.widen(wanted, self._others())
        if len(new.members):
            self._rest = None
        return new

    def reweighed(self, start: Weighed, weights: Weights) -> Shape:
        """The design's shape under weights that are 0 wherever those of `start` are."""
        anchor, wanted = (each.at(self.members)[self.held.owners] for each in (start.weights, weights))
        changed = np.flatnonzero(anchor != wanted)
        found = Frame(self.held.rows.take(changed), anchor[changed], start.shape).at(wanted[changed])
        if found is None or not self.rule.upholds(found[0]):
            found = self.frame(wanted, self.rule).at(wanted)
            assert found is not None
        return found[0]

    def frame(self, weights: Floats, rule: RankRule) -> Frame:
        """A frame at these weights of the held rows, from sums made anew."""
        rows = self.held.rows
        if self._rest is None:
            nothing = np.zeros((rows.width, rows.width))
            self._rest = nothing if self.all_held else self._factor(self._others())
        near = self._factor(rows.weighted(weights), exact=rows.width <= NARROW)
        shape = rule.decide(stacked_qr(self._rest, near))
        if shape.headroom < _FINE_HEADROOM and not self._fine:
            self._fine, self._rest = True, None
            return self.frame(weights, rule)
        return Frame(rows, weights, shape)

    @property
    def all_held(self) -> bool:
        return bool(self.held.sizes.sum() == self.rows)

    def _factor(self, scanner: Scanner, *, exact: bool = False) -> Floats:
        r, _ = whole_factor(scanner, exact=exact)
        return fine_factor(scanner, r) if self._fine else r

    def _others(self) -> Scanner:
        return mapped(self._scanner, self.weights(np.zeros(len(self.members))))

    def _covers(self, result: Weighed) -> bool:
        """Whether the other rows are under their caps. Leverages only grow, so then they always were."""
        if self.all_held:
            return True
        kept = result.shape.independent
        if not np.array_equal(kept, self._reference.independent):
            return False
        if not kept.any():
            return True
        then, now = (shape.r[np.ix_(kept, kept)] for shape in (self._reference, result.shape))
        growth = 1 if result.shape is self._reference else np.linalg.norm(then @ inverse(now), 2) ** 2
        if result.caps.kind == "screen":
            return bool(growth <= MARGIN)
        return bool(growth * self._reach <= result.caps.least)

    def _widen(self, result: Weighed, margin: float) -> bool:
        """Hold the rows that are near their caps under `result`. Returns whether any is over."""
        caps, shape = result.caps, result.shape
        factor = Factor(shape.r, self.rows, shape.independent)
        if caps.kind == "screen":
            # The first passes also take the most exposed rows, which the later steps will need.
            near = replace(caps, strength=MARGIN * caps.strength)
            wanted = Wanted(factor, FIRST_ROWS if self._passes < 2 else 0, screen=near)
        else:
            wanted = Wanted(factor, _WIDENING * max(len(self.members), FIRST_ROWS), caps.least / margin)
        new = self.hold(wanted)
        self._reference, self._reach, self._passes = shape, new.reach, self._passes + 1
        return bool((new.leverages * caps.strength > caps.shares(new.members)).any())


class Leverages:
    """Follows the held members' leverages as their weights change. Scale and rank are decided anew."""

    def __init__(self, near: NearRows, start: Weighed) -> None:
        self._near, self.rule, self._owners = near, near.rule, near.held.owners
        anchor = start.weights.at(near.members)
        self._frame = Frame(near.held.rows, anchor[self._owners], start.shape)
        self._shape = start.shape
        self.lost = anchor == 0
        """Members whose leverage is no longer known, so that their weight must stay 0."""

    def at(self, weights: Floats) -> tuple[Shape, Floats]:
        """The design's shape, and the leverage that each member would have at a weight of 1."""
        by_row = weights[self._owners]
        found = self._frame.at(by_row)
        if found is None or not self.rule.upholds(found[0]):
            self._frame, self.lost = self._near.frame(by_row, self.rule), weights == 0
            found = self._frame.at(by_row)
            assert found is not None
        if self.is_frail and (self._shape.independent & ~found[0].independent).any():
            self._near.faded.append(self._shape)
        self._shape = found[0]
        return found[0], np.asarray(np.bincount(self._owners, found[1], len(weights)), np.float64)

    @property
    def is_frail(self) -> bool:
        """Whether a direction is near its tolerance, at the latest weights."""
        return self._shape.headroom < _FRAIL_HEADROOM
