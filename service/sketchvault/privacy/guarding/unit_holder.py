"""Keeping whole units in memory. A unit with many rows is kept as their triangular factor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sketchvault.privacy.guarding.holders import NO_MEMBERS, NO_ROWS, Newcomers, Wanted, join
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled import by_group
from sketchvault.sketching.compiled.layout import Integers, take_rows
from sketchvault.sketching.factor import Factor
from sketchvault.sketching.groups import GroupSums, add_tables, codes_of, plain_runs
from sketchvault.sketching.held import HeldRows
from sketchvault.sketching.influence import block_leverages


class UnitHolder:
    """The positions of its `rows` are their units' codes."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self._runs = scanner, 0
        self.rows = NO_ROWS
        self.members = self.owners = self.sizes = NO_MEMBERS
        self.all_sizes: Integers = NO_MEMBERS
        """By code, for the whole design. Known after the first `widen`."""

    def widen(self, wanted: Wanted, others: Scanner) -> Newcomers:
        table, runs = others.scan(_LeveragePass(wanted.factor))
        if not len(self.members):
            self.all_sizes, self._runs = table[:, 0].astype(np.int64), runs
        chosen, reach = wanted.choose(wanted.ranks(table[:, 1], 0), wanted.floor)
        self.include(chosen, others)
        return Newcomers(chosen, table[chosen, 1], reach)

    def include(self, members: Integers, others: Scanner) -> None:
        if not len(members):
            return
        self.members = np.union1d(self.members, members)
        self.sizes, width = self.all_sizes[self.members], self._scanner.source.width
        places = np.full(len(self.all_sizes), -1, np.int32)
        places[self.members] = np.arange(len(self.members))
        if self.sizes.sum() * self._runs <= len(self.members) * width**2:
            held = self._scanner.scan(_GatherPass(places))
        else:
            rows, owners = _nonzero_rows(self._scanner.scan(_FactorsPass(places, len(self.members), width)))
            held = HeldRows(owners.astype(np.int64), plain_runs(rows.T), np.ones(len(rows)))
        self.owners, self.rows = held.positions, replace(held, positions=self.members[held.positions])


def _nonzero_rows(factors: Floats) -> tuple[Floats, by_group.Codes]:
    owners, depths = np.nonzero(factors.any(axis=2))
    return factors[owners, depths], owners.astype(np.int32)


def _chosen_rows(block: Block, places: by_group.Codes) -> tuple[Integers, by_group.Codes]:
    owners = places.take(codes_of(block, "units"), mode="clip")
    rows = np.flatnonzero(owners >= 0 if block.scale is None else (owners >= 0) & (block.scale != 0))
    return rows, owners[rows]


@dataclass(frozen=True)
class _LeveragePass:
    """Each unit's rows and leverage, and how many runs a block has."""

    factor: Factor

    def run(self, blocks: Iterator[Block]) -> tuple[Floats, int]:
        table, runs = GroupSums(2), 0
        for block, leverages in block_leverages(blocks, self.factor):
            ones, runs = np.ones(block.rows), len(block.runs)
            unmasked = ones if block.scale is None else 1.0 * (block.scale != 0)
            table.add(np.array([ones, leverages]), unmasked, codes_of(block, "units"))
        return table.sums, runs

    def merge(self, left: tuple[Floats, int], right: tuple[Floats, int]) -> tuple[Floats, int]:
        return add_tables(left[0], right[0]), max(left[1], right[1])


@dataclass(frozen=True)
class _GatherPass:
    places: by_group.Codes

    def run(self, blocks: Iterator[Block]) -> HeldRows:
        parts = []
        for block in blocks:
            rows, owners = _chosen_rows(block, self.places)
            parts.append(replace(HeldRows.of(block, rows), positions=owners.astype(np.int64)))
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
            rows, owners = _chosen_rows(block, self.places)
            by_group.rotate_into(np.array(take_rows(block, rows), order="C"), owners, factors)
        return factors

    def merge(self, left: Floats, right: Floats) -> Floats:
        factors = np.require(left, requirements=["C", "W"])
        by_group.rotate_into(*_nonzero_rows(right), factors)
        return factors
