"""The real part of a subsampled randomized Fourier transform.

P[t, i] = sign_i * c_i * cos(2 pi k_t i / n) / sqrt(m), with k_t uniform on 0..n-1. The squared cosine
averages 1/2 over k, except at i = 0 and i = n/2, where it is 1. So c_i is sqrt(2), and 1 at those two.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sketchvault.sketching import keystream
from sketchvault.sketching.blocks import Block, Floats
from sketchvault.sketching.compiled.layout import Integers, kept_rows, take_rows
from sketchvault.sketching.methods import Operator


def _frequencies(operator: Operator, rows: int) -> Integers:
    """Folded into 0..n/2, since k and n - k have the same cosine."""
    drawn = (keystream.words64(operator.key, "srft rows", operator.size) % np.uint64(rows)).astype(np.int64)
    return np.minimum(drawn, rows - drawn)


def _factors(operator: Operator, rows: int, positions: Integers) -> Floats:
    return np.where(2 * positions % rows == 0, 1.0, math.sqrt(2)) / math.sqrt(operator.size)


@dataclass(frozen=True)
class SrftPass:
    """Holds its range of rows, and transforms it with zeros in place of all others."""

    operator: Operator
    rows: int
    width: int

    @np.errstate(over="ignore", invalid="ignore")
    def run(self, blocks: Iterator[Block]) -> Floats:
        held = []
        for block in blocks:
            kept = kept_rows(block)
            signs = keystream.signs(self.operator.key, "srft signs", block.rows, block.start)[kept]
            dense = take_rows(block, kept)
            dense *= (signs * _factors(self.operator, self.rows, block.start + kept))[:, None]
            held.append((block.start + kept, dense))
        sums = np.zeros((self.operator.size, self.width))
        if held:
            frequencies, column = _frequencies(self.operator, self.rows), np.zeros(self.rows)
            for j in range(self.width):
                for positions, dense in held:
                    column[positions] = dense[:, j]
                sums[:, j] = fft.rfft(column).real[frequencies]
        return sums

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class SrftAdjointPass:
    """C P P' C' over the unmasked rows, for a matrix C with a column for each row of the sketch."""

    operator: Operator
    rows: int
    c: Floats

    def run(self, blocks: Iterator[Block]) -> Floats:
        positions = np.concatenate([np.zeros(0, np.int64), *(b.start + kept_rows(b) for b in blocks)])
        image = np.zeros((len(self.c), len(positions)))
        if len(positions):
            frequencies = _frequencies(self.operator, self.rows)
            folded = np.minimum(positions, self.rows - positions)
            for row, weights in zip(image, self.c, strict=True):
                row[:] = fft.rfft(np.bincount(frequencies, weights, self.rows)).real[folded]
            image *= _factors(self.operator, self.rows, positions)
        return image @ image.T

    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right
