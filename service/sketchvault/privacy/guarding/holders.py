"""Finding the most exposed rows, or units of rows, and keeping them in memory.

A *member* is what has one weight and one set of draws: a row, known by its position, or a unit, known by
its code. A unit's leverage is the sum of its rows'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sketchvault.privacy.guarding.draws import Caps
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled.layout import Integers
from sketchvault.sketching.factor import Factor
from sketchvault.sketching.held import HeldRows
from sketchvault.sketching.influence import block_leverages

NO_MEMBERS: Integers = np.empty(0, np.int64)
NO_ROWS = HeldRows(NO_MEMBERS, (), np.empty(0))


@dataclass(frozen=True)
class Wanted:
    """The `most` members of largest leverage above `floor`, and all that may be over the caps of `screen`."""

    factor: Factor
    most: int
    floor: float = 0.0
    screen: Caps | None = None

    def ranks(self, leverages: Floats, members: int | Integers) -> Floats:
        """The leverages, but infinite for a member that must be kept. A number is the first of a range."""
        if self.screen is None:
            return leverages
        return np.where(self.screen.may_bind(leverages, members), np.inf, leverages)

    def choose(self, ranks: Floats, floor: float) -> tuple[Integers, float]:
        """Those to keep, and a bound on the others' leverages."""
        chosen = np.flatnonzero(ranks > floor)
        spare = len(chosen) - self.most - np.count_nonzero(np.isinf(ranks[chosen]))
        if spare <= 0:
            return chosen, floor
        order = np.argpartition(ranks[chosen], spare - 1)
        return np.sort(chosen[order[spare:]]), float(ranks[chosen[order[spare - 1]]])


@dataclass(frozen=True)
class Newcomers:
    members: Integers
    leverages: Floats
    reach: float
    """No member that is still not held has a larger leverage."""


class Holder(Protocol):
    members: Integers
    """Ascending."""
    rows: HeldRows
    """Rows with the same cross products as those members'."""
    owners: Integers
    """For each of `rows`, its member's place in `members`."""
    sizes: Integers
    """How many of the design's rows each member has."""

    def widen(self, wanted: Wanted, others: Scanner) -> Newcomers:
        """`others` reads the design with the held members masked."""


class RowHolder:
    def __init__(self) -> None:
        self.rows = NO_ROWS
        self.members = self.owners = self.sizes = NO_MEMBERS

    def widen(self, wanted: Wanted, others: Scanner) -> Newcomers:
        found = others.scan(_NearPass(wanted))
        joined = join([self.rows, found.rows])
        self.rows = joined.take(np.argsort(joined.positions, kind="stable"))
        self.members, self.owners = self.rows.positions, np.arange(self.rows.rows)
        self.sizes = np.ones(self.rows.rows, np.int64)
        return Newcomers(found.rows.positions, found.leverages, found.reach)


def join(parts: list[HeldRows]) -> HeldRows:
    filled = [part for part in parts if part.rows]
    return HeldRows.join(filled) if filled else NO_ROWS


@dataclass(frozen=True)
class _Found:
    rows: HeldRows
    leverages: Floats
    ranks: Floats
    reach: float


@dataclass(frozen=True)
class _NearPass:
    wanted: Wanted

    def run(self, blocks: Iterator[Block]) -> _Found:
        wanted = self.wanted
        parts, floor, waiting = [_Found(NO_ROWS, np.empty(0), np.empty(0), 0.0)], wanted.floor, 0
        for block, leverages in block_leverages(blocks, wanted.factor):
            ranks = wanted.ranks(leverages, block.start)
            chosen, reach = wanted.choose(ranks, floor)
            parts.append(_Found(HeldRows.of(block, chosen), leverages[chosen], ranks[chosen], reach))
            if (waiting := waiting + len(chosen)) > wanted.most:
                parts, waiting = [self._best(parts)], 0
                floor = max(floor, parts[0].reach)
        return self._best(parts)

    def merge(self, left: _Found, right: _Found) -> _Found:
        return self._best([left, right])

    def _best(self, parts: list[_Found]) -> _Found:
        leverages = np.concatenate([part.leverages for part in parts])
        ranks = np.concatenate([part.ranks for part in parts])
        chosen, left = self.wanted.choose(ranks, 0.0)
        rows = join([part.rows for part in parts]).take(chosen)
        return _Found(rows, leverages[chosen], ranks[chosen], max(left, *(part.reach for part in parts)))
