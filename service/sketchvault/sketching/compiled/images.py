"""Compiled loops that write out a block's image: its rows times a matrix, or less their groups' means."""

import numpy as np

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.by_group import Codes
from sketchvault.sketching.compiled.compiling import kernel
from sketchvault.sketching.compiled.intrinsics import (
    codes_at,
    floats_at,
    map_4_by_8,
    prefetch,
    transpose_four,
)
from sketchvault.sketching.compiled.layout import CODES, PITCH, PLACE, STRIDE, TILE, VALUES, Integers
from sketchvault.sketching.compiled.loops import load_tile

# What is left of a value that equals its level's mean but for the rounding of a long sum.
_ROUNDING = 1e-12


@kernel
def _write_images(
    tile: Floats, plain_map: Floats, image: Floats, start: int, count: int, out: Floats
) -> None:
    for k in range(0, len(out), 4):
        weights = plain_map.ctypes.data + 8 * k * len(tile)
        for i in range(0, 8 * TILE, 64):
            map_4_by_8(tile.ctypes.data + i, len(tile), weights, len(tile), image.ctypes.data + i)
        for output in range(k, min(k + 4, len(out))):
            u = floats_at(image.ctypes.data + 8 * PITCH * (output - k))
            into = floats_at(out.ctypes.data + 8 * (output * out.shape[1] + start))
            for i in range(count):
                into[i] = u[i]


@kernel
def multiply(
    columns: Integers,
    runs: Integers,
    scale_address: int,
    tile: Floats,
    places: Integers,
    entries: Floats,
    plain_map: Floats,
    coded_map: Floats,
    image: Floats,
    out: Floats,
) -> None:
    """Write plain_map a + coded_map c to a column of `out`, for each row's plain part a and coded part c."""
    no_shift = np.zeros(len(columns))
    for start in range(0, out.shape[1], TILE):
        count = min(TILE, out.shape[1] - start)
        load_tile(columns, no_shift, runs, scale_address, start, count, tile, places, entries)
        _write_images(tile, plain_map, image, start, count, out)
        for output in range(len(out)):
            into = floats_at(out.ctypes.data + 8 * (output * out.shape[1] + start))
            for r in range(len(runs)):
                for i in range(count):
                    into[i] += entries[r, i] * coded_map[output, np.uintp(places[r, i])]


@kernel
def _load_means(groups: Codes, start: int, count: int, means: Floats, tile: Floats) -> None:
    """`means` has a multiple of four columns. A row that is in no group gets those of another."""
    last, most, pitch = start + count - 1, len(means) - 1, 8 * means.shape[1]
    for i in range(start, start + count, 4):
        a = means.ctypes.data + pitch * max(min(groups[np.uintp(i)], most), 0)
        b = means.ctypes.data + pitch * max(min(groups[np.uintp(min(i + 1, last))], most), 0)
        c = means.ctypes.data + pitch * max(min(groups[np.uintp(min(i + 2, last))], most), 0)
        d = means.ctypes.data + pitch * max(min(groups[np.uintp(min(i + 3, last))], most), 0)
        for ahead in range(i + 16, min(i + 20, len(groups))):
            for line in range(0, pitch, 64):
                prefetch(means.ctypes.data + pitch * np.int64(groups[np.uintp(ahead)]) + line)
        for j in range(0, pitch, 32):
            into = tile.ctypes.data + PITCH * j + 8 * (i - start)
            transpose_four((a + j, b + j, c + j, d + j), into, PITCH)


@kernel
def centre(
    columns: Integers,
    groups: Codes,
    means: Floats,
    tile: Floats,
    plain_map: Floats,
    image: Floats,
    out: Floats,
) -> None:
    """Write each unscaled row less its group's means, times any `plain_map`, to a column of `out`."""
    for start in range(0, len(groups), TILE):
        count = min(TILE, len(groups) - start)
        _load_means(groups, start, count, means, tile)
        for j in range(len(columns)):
            stride, level = columns[j, STRIDE], np.int32(columns[j, PLACE])
            values = floats_at(columns[j, VALUES] + 8 * start * stride)
            codes, x = codes_at(columns[j, CODES] + 4 * start), floats_at(tile.ctypes.data + 8 * PITCH * j)
            if columns[j, CODES] and not stride:
                one = values[0]
                for i in range(count):
                    x[i] = _less(one if codes[i] == level else 0.0, x[i])
            elif columns[j, CODES]:
                for i in range(count):
                    x[i] = _less(values[i * stride] if codes[i] == level else 0.0, x[i])
            elif stride == 1:
                for i in range(count):
                    x[i] = _less(values[i], x[i])
            else:
                for i in range(count):
                    x[i] = _less(values[i * stride], x[i])
            if not len(plain_map) and j < len(out):
                into = floats_at(out.ctypes.data + 8 * (j * out.shape[1] + start))
                for i in range(count):
                    into[i] = x[i]
        if len(plain_map):
            _write_images(tile, plain_map, image, start, count, out)


@kernel
def _less(value: float, mean: float) -> float:
    left = value - mean
    return 0.0 if abs(left) <= _ROUNDING * abs(value) else left
