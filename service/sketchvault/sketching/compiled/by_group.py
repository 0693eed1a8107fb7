"""Compiled loops over rows that belong to groups. `dense` has a row for each column of a block."""

import math

import numpy as np
from numpy.typing import NDArray

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.compiling import kernel

Codes = NDArray[np.int32]

# What is left of a value that equals its level's mean but for the rounding of a long sum.
_ROUNDING = 1e-12


@kernel
def add_by_group(dense: Floats, factors: Floats, groups: Codes, sums: Floats) -> None:
    """Add each row, times its factor, to its group's sums. A factor of 0 masks the row."""
    for i in range(len(groups)):
        if factors[i] != 0:
            group = np.uintp(groups[i])
            for j in range(len(dense)):
                sums[group, j] += factors[i] * dense[j, i]


@kernel
def subtract_means(dense: Floats, groups: Codes, means: Floats) -> None:
    for i in range(len(groups)):
        if 0 <= groups[i] < len(means):
            group = np.uintp(groups[i])
            for j in range(len(dense)):
                left = dense[j, i] - means[group, j]
                dense[j, i] = 0.0 if abs(left) <= _ROUNDING * abs(dense[j, i]) else left


@kernel
def rotate_into(rows: Floats, groups: Codes, factors: Floats) -> None:
    """Update each group's triangular factor by Givens rotations. `rows` is row-major, and is used up."""
    width = rows.shape[1]
    for i in range(len(rows)):
        row, factor = rows[i], factors[groups[i]]
        for j in range(width):
            if row[j] != 0:
                length = math.hypot(factor[j, j], row[j])
                cosine, sine = factor[j, j] / length, row[j] / length
                for k in range(j, width):
                    factor[j, k], row[k] = (
                        cosine * factor[j, k] + sine * row[k],
                        cosine * row[k] - sine * factor[j, k],
                    )
