"""Keeping whole units in memory. A unit with many rows is kept as their triangular factor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sketchvault.privacy.guarding.holders import NO_MEMBERS, NO_ROWS, Newcomers, Wanted, join
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled import by_group
from sketchvault.sketching.compiled.layout import Integers, kept_rows, take_rows
from sketchvault.sketching.groups import codes_of, plain_runs
from sketchvault.sketching.held import HeldRows, some_rows
from sketchvault.sketching.influence import UnitLeveragePass
from sketchvault.sketching.mapping import thinned


class UnitHolder:
    """The positions of its `rows` are their units' codes."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self._runs, self._as_factors = scanner, 0, False
        self.rows = NO_ROWS
        self.members = self.owners = self.sizes = NO_MEMBERS
        self.all_sizes: Integers = NO_MEMBERS
        """By code, for the whole design. Known after the first `widen`."""

    def widen(self, wanted: Wanted, others: Scanner) -> Newcomers:
        table, runs = self._scanner.scan(UnitLeveragePass(wanted.factor))
        if not len(self.all_sizes):
            self.all_sizes, self._runs = table[:, 0].astype(np.int64), runs
        leverages = table[:, 2].copy()
        leverages[self.members] = 0
        chosen, reach = wanted.choose(wanted.ranks(leverages, 0), wanted.floor)
        if len(chosen):
            self._include(chosen)
        return Newcomers(chosen, leverages[chosen], reach)

    def _include(self, new: Integers) -> None:
        self.members, width = np.union1d(self.members, new), self._scanner.source.width
        self.sizes = self.all_sizes[self.members]
        if not self._as_factors and self.sizes.sum() * self._runs > len(self.members) * width**2:
            self._as_factors, self.rows, new = True, NO_ROWS, self.members
        places = np.full(len(self.all_sizes), -1, np.int32)
        places[new] = np.arange(len(new))
        theirs = thinned(self._scanner, _OfUnits(places))
        if self._as_factors:
            found = _rows_of(theirs.scan(_FactorsPass(places, len(new), width)), new)
        else:
            found = theirs.scan(_GatherPass())
        self.rows = join([self.rows, found])
        self.owners = np.searchsorted(self.members, self.rows.positions)


def fewest_rows(rows: Floats, owners: Integers, members: Integers) -> HeldRows:
    """Rows with the same cross products for each member, at that member's position. `rows` is used up."""
    width = rows.shape[1]
    if len(rows) <= len(members) * width:
        return HeldRows(members[owners], plain_runs(rows.T), np.ones(len(rows)))
    factors = np.zeros((len(members), width, width))
    by_group.rotate_into(np.ascontiguousarray(rows), owners.astype(np.int32), factors)
    return _rows_of(factors, members)


def _rows_of(factors: Floats, members: Integers) -> HeldRows:
    rows, owners = _nonzero_rows(factors)
    return HeldRows(members[owners], plain_runs(rows.T), np.ones(len(rows)))


def _nonzero_rows(factors: Floats) -> tuple[Floats, by_group.Codes]:
    owners, depths = np.nonzero(factors.diagonal(axis1=1, axis2=2))  # a rotation leaves none at 0
    return factors[owners, depths], owners.astype(np.int32)


@dataclass(frozen=True)
class _OfUnits:
    """Keeps the unmasked rows of the units that have a place."""

    places: by_group.Codes

    def __call__(self, block: Block) -> Block:
        chosen = self.places.take(codes_of(block, "units"), mode="clip") >= 0
        return some_rows(
            block, np.flatnonzero(chosen if block.scale is None else chosen & (block.scale != 0))
        )


@dataclass(frozen=True)
class _GatherPass:
    def run(self, blocks: Iterator[Block]) -> HeldRows:
        parts = []
        for block in blocks:
            rows = kept_rows(block)
            units = codes_of(block, "units")[rows].astype(np.int64)
            parts.append(replace(HeldRows.of(block, rows), positions=units))
        return join(parts)

    def merge(self, left: HeldRows, right: HeldRows) -> HeldRows:
        return join([left, right])


@dataclass(frozen=True)
class _FactorsPass:
    places: by_group.Codes
    units: int
    width: int

    def run(self, blocks: Iterator[Block]) -> Floats:
        factors = np.zeros((self.units, self.width, self.width))
        for block in blocks:
            rows = kept_rows(block)
            owners = self.places[codes_of(block, "units")[rows]]
            by_group.rotate_into(np.array(take_rows(block, rows), order="C"), owners, factors)
        return factors

    def merge(self, left: Floats, right: Floats) -> Floats:
        factors = np.require(left, requirements=["C", "W"])
        by_group.rotate_into(*_nonzero_rows(right), factors)
        return factors
