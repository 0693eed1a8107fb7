"""CountSketch: each row is added, with a random sign, to one random bucket."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchvault.sketching import keystream
from sketchvault.sketching.blocks import Block, Floats, MatrixBlock
from sketchvault.sketching.compiled.buckets import (
    SPARE_BUCKETS,
    add_panels,
    assign_buckets,
    bucket_columns,
    bucket_matrix,
)
from sketchvault.sketching.compiled.layout import Integers, Layout, alike
from sketchvault.sketching.compiled.loops import aligned_zeros, padded
from sketchvault.sketching.methods import Operator


@dataclass(frozen=True)
class CountSketchPass:
    """The sums by bucket and, if `counted`, each bucket's unmasked rows."""

    operator: Operator
    width: int
    counted: bool = False

    @np.errstate(over="ignore", invalid="ignore")
    def run(self, blocks: Iterator[Block]) -> tuple[Floats, Integers]:
        size = self.operator.size
        sums = aligned_zeros(size + SPARE_BUCKETS, self.width)
        counts = np.zeros(len(sums) if self.counted else 0, np.int64)
        for first, stretch in alike(blocks, self.width):
            plain = first.plain
            # The last panel is filled up with repeats, whose sums are ignored.
            filled = np.resize(plain, padded(len(plain)))
            panels: Floats | None = None
            for block, layout in stretch:
                buckets, factors = self._assign(block, layout, counts)
                if isinstance(block, MatrixBlock) and (address := _row_major(block, self.width)):
                    bucket_matrix(address, buckets, factors, sums)
                    continue
                if panels is None:
                    panels = aligned_zeros(len(filled) // 4, 4 * len(sums))
                bucket_columns(layout.columns[filled], layout.runs, buckets, factors, panels, sums)
            if panels is not None:
                add_panels(panels, plain, sums)
        return sums[:size], counts[:size]

    def _assign(self, block: Block, layout: Layout, counts: Integers) -> tuple[NDArray[np.uint32], Floats]:
        buckets = keystream.words32(self.operator.key, "countsketch", block.rows, block.start)
        factors = np.empty(block.rows)
        assign_buckets(buckets, layout.scale_address, self.operator.size, factors, counts)
        return buckets, factors

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, left: tuple[Floats, Integers], right: tuple[Floats, Integers]) -> tuple[Floats, Integers]:
        return left[0] + right[0], left[1] + right[1]


def _row_major(block: MatrixBlock, width: int) -> int:
    """The address of the block's matrix, or 0 if the kernel for matrices cannot read it."""
    matrix = block.matrix
    if matrix is None or matrix.shape != (block.rows, width) or matrix.dtype != np.float64:
        return 0
    return matrix.ctypes.data if matrix.flags.c_contiguous else 0
