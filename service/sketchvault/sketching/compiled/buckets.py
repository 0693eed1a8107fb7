"""The compiled loops of CountSketch."""

import numpy as np
from numpy.typing import NDArray

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.compiling import kernel
from sketchvault.sketching.compiled.intrinsics import add_four, codes_at, floats_at, prefetch, scatter_4_by_4
from sketchvault.sketching.compiled.layout import CODES, PLACE, STRIDE, VALUES, WIDTH, Integers

# Masked rows are added to buckets past the last real one, several so that they need not wait in line.
SPARE_BUCKETS = 16
# How many rows early a row's bucket is fetched into cache, and how many bytes early a column.
_AHEAD, _COLUMN_AHEAD = 16, 1024


@kernel
def assign_buckets(
    words: NDArray[np.uint32], scale_address: int, size: int, factors: Floats, counts: Integers
) -> None:
    """Turn each row's random word into its bucket, in place, and its signed scale. Count if asked."""
    scale = floats_at(scale_address)
    for i in range(len(words)):
        word = np.int64(words[i])
        factor = scale[i] if scale_address else 1.0
        factors[i] = factor * (1 - 2 * (word & 1))
        words[i] = ((word >> 1) * size) >> 31 if factor != 0 else size + (i & (SPARE_BUCKETS - 1))
    for i in range(len(words) if len(counts) else 0):
        counts[words[i]] += 1


@kernel
def _bucket_eights(
    four: Integers, buckets: NDArray[np.uint32], factors: Floats, constants: Floats, panel: int
) -> int:
    """Add four contiguous or constant columns to a panel, eight rows at a time. Returns the rows done."""
    starts = np.empty(4, np.int64)
    for j in range(4):
        if not 0 <= four[j, STRIDE] <= 1:
            return 0
        for i in range(4):
            constants[j, i] = floats_at(four[j, VALUES])[0]
        starts[j] = four[j, VALUES] if four[j, STRIDE] else np.intp(constants.ctypes.data) + 32 * j
    a, b, c, d = starts[0], starts[1], starts[2], starts[3]
    step_a, step_b = 8 * four[0, STRIDE], 8 * four[1, STRIDE]
    step_c, step_d = 8 * four[2, STRIDE], 8 * four[3, STRIDE]
    done = len(buckets) & ~7
    words = codes_at(buckets.ctypes.data)
    for first in range(0, done, 8):
        prefetch(a + step_a * first + _COLUMN_AHEAD)
        prefetch(b + step_b * first + _COLUMN_AHEAD)
        prefetch(c + step_c * first + _COLUMN_AHEAD)
        prefetch(d + step_d * first + _COLUMN_AHEAD)
        for i in (first, first + 4):
            scatter_4_by_4(
                (a + step_a * i, b + step_b * i, c + step_c * i, d + step_d * i),
                factors.ctypes.data + 8 * i,
                (
                    panel + 32 * np.intp(words[i]),
                    panel + 32 * np.intp(words[i + 1]),
                    panel + 32 * np.intp(words[i + 2]),
                    panel + 32 * np.intp(words[i + 3]),
                ),
            )
    return done


@kernel
def bucket_matrix(address: int, buckets: NDArray[np.uint32], factors: Floats, sums: Floats) -> None:
    """Add each row of the row-major matrix at `address`, times its factor, to its bucket."""
    width, last = sums.shape[1], len(buckets) - 1
    ahead = min(_AHEAD, 4 + _AHEAD * _AHEAD // width)  # what is fetched must fit the first-level cache
    for i in range(len(buckets)):
        row, factor = floats_at(address + 8 * width * i), factors[i]
        target = sums.ctypes.data + 8 * width * np.intp(buckets[i])
        coming = sums.ctypes.data + 8 * width * np.intp(buckets[np.uintp(min(i + ahead, last))])
        for j in range(0, width - 3, 4):
            prefetch(coming + 8 * j)
            prefetch(address + 8 * (width * (i + ahead) + j))
            add_four(target + 8 * j, factor, (row[j], row[j + 1], row[j + 2], row[j + 3]))
        for j in range(width & ~3, width):
            floats_at(target)[j] += factor * row[j]


@kernel
def bucket_columns(
    columns: Integers,
    runs: Integers,
    buckets: NDArray[np.uint32],
    factors: Floats,
    panels: Floats,
    sums: Floats,
) -> None:
    """Add plain columns to `panels`, four to a panel so that it stays in cache, and runs to `sums`."""
    constants = np.empty((4, 4))
    for panel in range(len(panels)):
        j = 4 * panel
        a, b = floats_at(columns[j, VALUES]), floats_at(columns[j + 1, VALUES])
        c, d = floats_at(columns[j + 2, VALUES]), floats_at(columns[j + 3, VALUES])
        step_a, step_b = columns[j, STRIDE], columns[j + 1, STRIDE]
        step_c, step_d = columns[j + 2, STRIDE], columns[j + 3, STRIDE]
        address = panels.ctypes.data + 8 * panels.shape[1] * panel
        if panels.shape[1] <= 4 * len(buckets):  # fetched in order, it comes sooner than bucket by bucket
            for line in range(0, 8 * panels.shape[1], 64):
                prefetch(address + line)
        for i in range(
            _bucket_eights(columns[j : j + 4], buckets, factors, constants, address), len(buckets)
        ):
            four = (a[i * step_a], b[i * step_b], c[i * step_c], d[i * step_d])
            add_four(address + 32 * np.intp(buckets[i]), factors[i], four)
    spare = np.uint32(len(sums) - 1)
    for r in range(len(runs)):
        values, codes = floats_at(runs[r, VALUES]), codes_at(runs[r, CODES])
        stride, first, width = runs[r, STRIDE], runs[r, PLACE], runs[r, WIDTH]
        for i in range(len(buckets)):
            present = (codes[i] >= 0) & (codes[i] < width)
            place = np.uintp(first + codes[i] * present)
            sums[buckets[i] if present else spare, place] += factors[i] * values[i * stride]


@kernel
def add_panels(panels: Floats, chosen: Integers, sums: Floats) -> None:
    """Add the columns that `bucket_columns` summed to the `chosen` columns of `sums`."""
    for bucket in range(len(sums)):
        for j in range(len(chosen)):
            sums[bucket, chosen[j]] += panels[j >> 2, 4 * bucket + (j & 3)]
