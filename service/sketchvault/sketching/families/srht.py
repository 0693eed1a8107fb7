"""The subsampled randomized Hadamard transform, one piece of B positions at a time.

H_N = H_(N/B) (x) H_B, so output k gets entry (k mod B) of each piece's transform, with the sign
(-1)^popcount((k div B) & piece). The result is the same for every B.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchvault.sketching import keystream
from sketchvault.sketching.blocks import Block, Floats, MatrixBlock
from sketchvault.sketching.compiled import loops
from sketchvault.sketching.compiled.layout import layouts
from sketchvault.sketching.compiled.loops import aligned_zeros
from sketchvault.sketching.methods import BLOCK_ROWS, Operator

_LEAST_PIECE = 8192
# A row-major matrix is read this many columns at a time, since each reading fetches whole rows.
_MOST_COLUMNS = 24


def _power_of_two_from(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


class _Pieces:
    """The sampled rows of H_N, split into a place within a piece and a sign for each piece."""

    def __init__(self, operator: Operator, rows: int) -> None:
        padded_rows = _power_of_two_from(rows)
        words = keystream.words64(operator.key, "srht rows", operator.size)
        sampled = (words & np.uint64(padded_rows - 1)).astype(np.int64)
        # Long enough that picking costs less than transforming; short enough to stay in cache.
        wanted = max(_LEAST_PIECE, _power_of_two_from(2 * operator.size))
        self.length = max(64, min(wanted, BLOCK_ROWS, padded_rows))
        self._high, self.picks = np.divmod(sampled, self.length)
        self._signed = np.array([1.0, -1.0]) / math.sqrt(operator.size)

    def of(self, block: Block) -> Iterator[tuple[int, int, int, Floats]]:
        """For each piece that the block meets: first row, rows, offset in the piece, outputs' factors."""
        done = 0
        while done < block.rows:
            piece, offset = divmod(block.start + done, self.length)
            count = min(self.length - offset, block.rows - done)
            yield done, count, offset, self._signed.take(np.bitwise_count(self._high & piece) & 1)
            done += count


@dataclass(frozen=True)
class SrhtPass:
    operator: Operator
    rows: int
    width: int

    def run(self, blocks: Iterator[Block]) -> Floats:
        pieces = _Pieces(self.operator, self.rows)
        sums = np.zeros((self.width, self.operator.size))
        buffer = aligned_zeros(min(self.width, _MOST_COLUMNS), pieces.length + 8)
        no_shift = np.zeros(len(buffer))
        for block, layout in layouts(blocks, self.width):
            scale = keystream.signs(self.operator.key, "srht signs", block.rows, block.start)
            if layout.scale is not None:
                scale *= layout.scale
            used = buffer if isinstance(block, MatrixBlock) else buffer[:1]
            for start, count, offset, signs in pieces.of(block):
                loops.add_transforms(
                    *(layout.columns, scale.ctypes.data, start, count, offset),
                    *(pieces.picks, signs, no_shift, used, sums),
                )
        return sums.T

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class SrhtAdjointPass:
    """C P P' C' over the unmasked rows, for a matrix C with a column for each row of the sketch."""

    operator: Operator
    rows: int
    c: Floats

    def run(self, blocks: Iterator[Block]) -> Floats:
        pieces = _Pieces(self.operator, self.rows)
        total, image = np.zeros((len(self.c), len(self.c))), np.empty((len(self.c), pieces.length))
        for block in blocks:
            for start, count, offset, signs in pieces.of(block):
                for row, weights in zip(image, self.c, strict=True):
                    row[:] = np.bincount(pieces.picks, weights * signs, pieces.length)
                    loops.hadamard(row.ctypes.data, pieces.length)
                kept = image[:, offset : offset + count]
                if block.scale is not None:
                    kept = kept[:, block.scale[start : start + count] != 0]
                total += kept @ kept.T
        return total

    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right
