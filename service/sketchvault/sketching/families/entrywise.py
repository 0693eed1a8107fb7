"""Operators whose entries are drawn one by one: `rademacher` and `sparse`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchvault.sketching import keystream
from sketchvault.sketching.blocks import Block, Floats
from sketchvault.sketching.compiled.layout import Integers, kept_rows, take_rows
from sketchvault.sketching.methods import DEFAULT_SPARSITY, Operator

_ENTRIES_AT_ONCE = 2**18


def _threshold(operator: Operator) -> int:
    """An entry of `sparse` is not zero if its 32-bit word is below this even number."""
    return 2 * round(2**31 / (operator.sparsity or DEFAULT_SPARSITY))


def _magnitude(operator: Operator) -> float:
    density = 1.0 if operator.method == "rademacher" else _threshold(operator) / 2**32
    return 1 / math.sqrt(density * operator.size)


def _patterns(operator: Operator, block: Block) -> Iterator[tuple[Integers, Floats]]:
    """Some unmasked rows at a time, with the signs (or zeros) of their columns of P, as rows."""
    size, kept = operator.size, kept_rows(block)
    step = max(1, _ENTRIES_AT_ONCE // max(size, sum(run.width for run in block.runs)))
    for first in range(0, block.rows, step):
        count = min(step, block.rows - first)
        rows = kept[np.searchsorted(kept, first) : np.searchsorted(kept, first + count)]
        if len(rows) == 0:
            continue
        start = (block.start + first) * size
        if operator.method == "rademacher":
            entries = keystream.signs(operator.key, "rademacher", count * size, start)
        else:
            words = keystream.words32(operator.key, "sparse", count * size, start)
            signs = 1 - 2 * (words.astype(np.int8) & 1)
            entries = (signs * (words < _threshold(operator))).astype(np.float64)
        pattern = entries.reshape(count, size)
        yield rows, pattern if len(rows) == count else pattern[rows - first]


@dataclass(frozen=True)
class EntrywisePass:
    operator: Operator
    width: int

    @np.errstate(over="ignore", invalid="ignore")
    def run(self, blocks: Iterator[Block]) -> Floats:
        sums = np.zeros((self.width, self.operator.size))
        for block in blocks:
            for rows, pattern in _patterns(self.operator, block):
                sums += take_rows(block, rows).T @ pattern
        return sums.T * _magnitude(self.operator)

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class EntrywiseAdjointPass:
    """C P P' C' over the unmasked rows, for a matrix C with a column for each row of the sketch."""

    operator: Operator
    c: Floats

    def run(self, blocks: Iterator[Block]) -> Floats:
        total = np.zeros((len(self.c), len(self.c)))
        for block in blocks:
            for _, pattern in _patterns(self.operator, block):
                image = pattern @ self.c.T
                total += image.T @ image
        return total * _magnitude(self.operator) ** 2

    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right
