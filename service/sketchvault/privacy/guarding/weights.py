"""The weights that tempering gives to rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from sketchvault.sketching.blocks import Block, Floats
from sketchvault.sketching.compiled.layout import Integers


@dataclass(frozen=True, eq=False)
class Weights:
    """`values` at the ascending `positions`, and `others` elsewhere. Called on a block, it applies them."""

    positions: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(default_factory=lambda: np.empty(0))
    others: float = 1.0

    @classmethod
    def below_one(cls, positions: Integers, values: Floats) -> "Weights":
        lowered = values < 1
        return cls(positions[lowered], values[lowered])

    def at(self, positions: Integers) -> Floats:
        """`positions` ascend, and include all that have a weight of their own."""
        values = np.full(len(positions), self.others)
        values[np.searchsorted(positions, self.positions)] = self.values
        return values

    def __call__(self, block: Block) -> Block:
        first, last = np.searchsorted(self.positions, (block.start, block.start + block.rows))
        if first == last and self.others == 1:
            return block
        scale = np.full(block.rows, self.others**0.5)
        scale[self.positions[first:last] - block.start] = np.sqrt(self.values[first:last])
        return replace(block, scale=scale if block.scale is None else scale * block.scale)
