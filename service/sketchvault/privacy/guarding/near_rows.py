"""The rows near their cap, which alone take part in tempering. All others keep a weight of 1.

Which rows are held decides the cost and never the result: a result stands only once no other row can be
over its cap.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sketchvault.privacy.guarding.draws import Caps
from sketchvault.privacy.guarding.rank import RankRule, Shape, whole_factor
from sketchvault.privacy.guarding.reweighing import NARROW, Frame, inverse
from sketchvault.privacy.guarding.weights import Weights
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled.layout import Integers
from sketchvault.sketching.factor import Factor, stacked_qr
from sketchvault.sketching.held import HeldRows
from sketchvault.sketching.influence import block_leverages
from sketchvault.sketching.mapping import mapped

FIRST_ROWS = 4096
MARGIN = 1.5
"""Rows are held from this many times under their cap, since leverages grow as weights fall."""
_WIDENING = 16


@dataclass(frozen=True)
class Weighed:
    """The design under some weights, and the caps that those were chosen to meet."""

    weights: Weights
    shape: Shape
    caps: Caps


class NearRows:
    """Reads the design once for its factor, and once more for the rows to hold."""

    def __init__(self, scanner: Scanner, screen: Caps) -> None:
        self._scanner, self._passes = scanner, 0
        self.rule = RankRule.draw(screen.draws, scanner.source.width)
        whole, self.rows = whole_factor(scanner)
        self.untouched = Weighed(Weights(), self.rule.decide(whole), screen)
        self.held = HeldRows(np.empty(0, np.int64), (), np.empty(0))
        self._rest: Floats | None = None
        self._widen(self.untouched)

    @property
    def positions(self) -> Integers:
        return self.held.positions

    def settle(self, iterate: Callable[[], Weighed]) -> Weighed | None:
        """What `iterate` would give if every row were held. None if that takes too many passes."""
        for _ in range(self.untouched.caps.draws.rounds() // 4):
            result = iterate()
            if self._covers(result) or (not self._widen(result) and self._covers(result)):
                return result
        return None

    def frame(self, weights: Floats, rule: RankRule) -> Frame:
        """A frame at these weights, from sums made anew."""
        if self._rest is None:
            width = self.held.width
            whole = self.held.rows == self.rows
            self._rest = np.zeros((width, width)) if whole else whole_factor(self._others())[0]
        near, _ = whole_factor(self.held.weighted(weights), exact=self.held.width <= NARROW)
        return Frame(self.held, weights, rule.decide(stacked_qr(self._rest, near)))

    def _others(self) -> Scanner:
        return mapped(self._scanner, Weights(self.positions, np.zeros(self.held.rows)))

    def _covers(self, result: Weighed) -> bool:
        """Whether the other rows are under their caps. Leverages only grow, so then they always were."""
        if self.held.rows == self.rows:
            return True
        kept = result.shape.independent
        if not np.array_equal(kept, self._reference.independent):
            return False
        if not kept.any():
            return True
        then, now = (shape.r[np.ix_(kept, kept)] for shape in (self._reference, result.shape))
        growth = 1 if result.shape is self._reference else np.linalg.norm(then @ inverse(now), 2) ** 2
        return bool(
            growth <= MARGIN if result.caps.kind == "screen" else growth * self._reach <= result.caps.least
        )

    def _widen(self, result: Weighed) -> bool:
        """Hold the rows that are near their caps under `result`. Returns whether any is over."""
        caps, shape = result.caps, result.shape
        if caps.kind == "screen":
            # The first passes also take the most exposed rows, which the later steps will need.
            job = _NearPass(shape, FIRST_ROWS if self._passes < 2 else 0, 0.0, caps)
        else:
            job = _NearPass(shape, _WIDENING * max(self.held.rows, FIRST_ROWS), caps.least / MARGIN, None)
        found = self._others().scan(job)
        self._reference, self._reach, self._passes = shape, found.reach, self._passes + 1
        if found.rows is None or not found.rows.rows:
            return False
        joined = HeldRows.join([self.held, found.rows]) if self.held.rows else found.rows
        self.held, self._rest = joined.take(np.argsort(joined.positions, kind="stable")), None
        return bool((found.leverages * caps.strength > caps.shares(found.rows.positions)).any())


@dataclass(frozen=True)
class _Found:
    rows: HeldRows | None
    leverages: Floats
    ranks: Floats
    """The leverages, but infinite for a row that must be kept."""
    reach: float
    """The largest leverage among the rows not kept."""


@dataclass(frozen=True)
class _NearPass:
    """The `most` rows of largest leverage above `floor`, and all that are near the caps of `screen`."""

    shape: Shape
    most: int
    floor: float
    screen: Caps | None

    def run(self, blocks: Iterator[Block]) -> _Found:
        parts, floor, waiting = [_Found(None, np.empty(0), np.empty(0), 0.0)], self.floor, 0
        factor = Factor(self.shape.r, 0, self.shape.independent)
        for block, leverages in block_leverages(blocks, factor):
            ranks = leverages
            if self.screen is not None:
                near = replace(self.screen, strength=MARGIN * self.screen.strength)
                ranks = np.where(near.may_bind(leverages, block.start), np.inf, leverages)
            chosen, reach = self._choose(ranks, floor)
            parts.append(_Found(HeldRows.of(block, chosen), leverages[chosen], ranks[chosen], reach))
            if (waiting := waiting + len(chosen)) > self.most:
                parts, waiting = [self._best(parts)], 0
                floor = max(floor, parts[0].reach)
        return self._best(parts)

    def merge(self, left: _Found, right: _Found) -> _Found:
        return self._best([left, right])

    def _choose(self, ranks: Floats, floor: float) -> tuple[Integers, float]:
        chosen = np.flatnonzero(ranks > floor)
        spare = len(chosen) - self.most - np.count_nonzero(np.isinf(ranks[chosen]))
        if spare <= 0:
            return chosen, floor
        order = np.argpartition(ranks[chosen], spare - 1)
        return np.sort(chosen[order[spare:]]), float(ranks[chosen[order[spare - 1]]])

    def _best(self, parts: list[_Found]) -> _Found:
        reach = max(part.reach for part in parts)
        if not (filled := [part.rows for part in parts if part.rows is not None]):
            return replace(parts[0], reach=reach)
        leverages, ranks = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("leverages", "ranks")
        )
        chosen, left = self._choose(ranks, 0.0)
        return _Found(HeldRows.join(filled).take(chosen), leverages[chosen], ranks[chosen], max(reach, left))
