"""Sums over the rows of each group. Memory grows with the groups, and not with the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sketchvault.sketching.blocks import Block, Floats, Run, Scanner
from sketchvault.sketching.compiled import by_group, loops
from sketchvault.sketching.compiled.by_group import Codes
from sketchvault.sketching.compiled.layout import Layout

Grouping = Literal["units", "clusters"]


def codes_of(block: Block, grouping: Grouping) -> Codes:
    codes = getattr(block, grouping)
    if codes is None or codes.shape != (block.rows,):
        raise ValueError(f"a block lacks its {grouping}")
    return np.require(codes, np.int32, ["C", "W"])


def unscaled(block: Block) -> Floats:
    """A new array with a row for each column of the block. Masked rows may hold anything."""
    layout = Layout(block)
    dense = np.empty((layout.width, block.rows))
    loops.load_columns(layout.columns, np.zeros(layout.width), 0, 0, block.rows, dense, 0)
    return dense


def plain_runs(dense: Floats) -> tuple[Run, ...]:
    """`dense` has a row for each column."""
    return tuple(Run(values=column) for column in np.ascontiguousarray(dense))


class GroupSums:
    """A table with a row for each code, which grows as larger codes are met."""

    def __init__(self, width: int) -> None:
        self._sums, self._groups = np.zeros((0, width)), 0

    def add(self, dense: Floats, factors: Floats, codes: Codes) -> None:
        present = codes[factors != 0]
        if present.min(initial=0) < 0:
            raise ValueError("an unmasked row has no group")
        self._groups = max(self._groups, int(present.max(initial=-1)) + 1)
        if (lacking := self._groups - len(self._sums)) > 0:
            self._sums = np.pad(self._sums, ((0, max(lacking, len(self._sums) // 4)), (0, 0)))
        by_group.add_by_group(np.require(dense, np.float64, ["C", "W"]), factors, codes, self._sums)

    @property
    def sums(self) -> Floats:
        return self._sums[: self._groups]


def add_tables(left: Floats, right: Floats) -> Floats:
    longer, shorter = (left, right) if len(left) >= len(right) else (right, left)
    total = np.require(longer, requirements="W")
    total[: len(shorter)] += shorter
    return total


@dataclass(frozen=True)
class _SumsPass:
    """For each group: its rows, the sum of scale^power, and each column's sum under those factors."""

    grouping: Grouping
    width: int
    power: int

    def run(self, blocks: Iterator[Block]) -> Floats:
        counts, sums = GroupSums(2), GroupSums(self.width)
        for block in blocks:
            codes = codes_of(block, self.grouping)
            factors = np.ones(block.rows) if block.scale is None else block.scale**self.power
            counts.add(np.array([np.ones(block.rows), factors]), 1.0 * (factors != 0), codes)
            sums.add(unscaled(block) if self.width else np.empty((0, block.rows)), factors, codes)
        return np.hstack([counts.sums, sums.sums])

    def merge(self, left: Floats, right: Floats) -> Floats:
        return add_tables(left, right)


def group_sizes(scanner: Scanner, grouping: Grouping) -> Floats:
    """The unmasked rows of each code."""
    return scanner.scan(_SumsPass(grouping, 0, 1))[:, 0]


def group_sums(scanner: Scanner, grouping: Grouping, *, power: int) -> tuple[Floats, Floats, Floats]:
    """By code: the rows, the total of scale^power, and the columns' sums weighted by that."""
    table = scanner.scan(_SumsPass(grouping, scanner.source.width, power))
    return table[:, 0], table[:, 1], table[:, 2:]
