"""The Walsh-Hadamard transform of four columns at a time.

A *panel* holds the four numbers of each row together, so one vector instruction serves all four columns,
in the transform and in picking from it. Its rows come in *leaves* that fit the first-level cache.
"""

import numpy as np

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.compiling import kernel
from sketchvault.sketching.compiled.intrinsics import (
    add_four,
    floats_at,
    mix_2,
    mix_4,
    mix_8,
    mix_16,
    prefetch,
    scale_four,
    transpose_four,
)
from sketchvault.sketching.compiled.layout import PITCH, STRIDE, TILE, VALUES, Integers
from sketchvault.sketching.compiled.loops import load_columns

LEAF = 2 * TILE
# Rows from one leaf to the next. At a power of two they would compete for the same cache sets.
LEAF_PITCH = LEAF + 2
_ROW = 32  # bytes
_AHEAD = 32  # rows


@kernel
def _transform_leaf(leaf: int, coming: tuple[int, int, int, int], step: int) -> None:
    """Meanwhile it asks for what is read next: from each address in `coming`, 64 lines `step` bytes apart."""
    for i in range(64):
        prefetch(coming[0] + step * i)
        mix_8(leaf + 8 * _ROW * i, 4)
    for i in range(64):
        prefetch(coming[1] + step * i)
        prefetch(coming[2] + step * i)
        mix_8(leaf + _ROW * (64 * (i >> 3) + (i & 7)), 4 * 8)
    for i in range(64):
        prefetch(coming[3] + step * i)
        mix_8(leaf + _ROW * i, 4 * 64)


@kernel
def _mix_leaves(panel: Floats) -> None:
    leaves, step = len(panel), 1
    while step < leaves:
        radix = 16 if leaves == 16 * step else min(8, leaves // step)
        for first in range(leaves):
            if first // step % radix == 0:
                leaf = panel.ctypes.data + _ROW * LEAF_PITCH * first
                for address in range(leaf, leaf + _ROW * LEAF, _ROW):
                    if radix == 16:
                        mix_16(address, 4 * LEAF_PITCH * step)
                    elif radix == 8:
                        mix_8(address, 4 * LEAF_PITCH * step)
                    elif radix == 4:
                        mix_4(address, 4 * LEAF_PITCH * step)
                    else:
                        mix_2(address, 4 * LEAF_PITCH * step)
        step *= radix


@kernel
def transform(panel: Floats) -> None:
    """In place and unnormalised. `panel` has a power of two of leaves, of 4 * LEAF_PITCH numbers each."""
    for place in range(len(panel)):
        leaf = panel.ctypes.data + _ROW * LEAF_PITCH * place
        _transform_leaf(leaf, (leaf, leaf, leaf, leaf), int(np.int64(0)))
    _mix_leaves(panel)


@kernel
def _load_leaf(
    columns: Integers, scale_address: int, first: int, rows: int, no_shift: Floats, tile: Floats, leaf: int
) -> None:
    """The block's rows from `first` on, and zeros where that is outside its `rows`."""
    for start in range(first, first + LEAF, TILE):
        low, high = max(start, 0), min(start + TILE, rows)
        if high - low < TILE:
            tile[:] = 0.0
        if high > low:
            load_columns(columns, no_shift, scale_address, low, high - low, tile, low - start)
        for i in range(0, TILE, 4):
            a = tile.ctypes.data + 8 * i
            sources = (a, a + 8 * PITCH, a + 16 * PITCH, a + 24 * PITCH)
            transpose_four(sources, leaf + _ROW * (start - first + i), 4)


@kernel
def add_transforms(
    columns: Integers,
    side_by_side: bool,
    scale_address: int,
    first: int,
    rows: int,
    picks: Integers,
    signs: Floats,
    tile: Floats,
    panels: Floats,
    sums: Floats,
) -> None:
    """Transform the piece that starts at the block's row `first`, and add its signed `picks` to `sums`.

    `sums` has a row for each four of `columns`. If `side_by_side`, each four lie together in memory, and
    no row is masked. As many fours are read together as there are `panels`.
    """
    no_shift, scale, leaves = np.zeros(4), floats_at(scale_address), panels.shape[1]
    for lowest in range(0, len(sums), len(panels)):
        together = min(len(panels), len(sums) - lowest)
        for turn in range(leaves * together):
            place, which = divmod(turn, together)
            four = columns[4 * (lowest + which) : 4 * (lowest + which) + 4]
            leaf, start = panels[which, place].ctypes.data, first + LEAF * place
            a, b, c, d, pitch = (
                four[0, VALUES],
                four[1, VALUES],
                four[2, VALUES],
                four[3, VALUES],
                8 * four[0, STRIDE],
            )
            if side_by_side and 0 <= start <= rows - LEAF:
                for i in range(LEAF):
                    prefetch(d + pitch * (start + i + _AHEAD))
                    scale_four(a + pitch * (start + i), scale[start + i], leaf + _ROW * i)
            else:
                _load_leaf(four, scale_address, start, rows, no_shift, tile, leaf)
            if side_by_side and together == len(sums):  # a share of the next rows, as they lie in memory
                a = columns[0, VALUES] + pitch * (start + LEAF) + _ROW * LEAF * which
                _transform_leaf(leaf, (a, a + 4096, a + 8192, a + 12288), int(np.int64(64)))
            else:
                ahead = pitch * (start + LEAF)
                _transform_leaf(leaf, (a + ahead, b + ahead, c + ahead, d + ahead), int(np.int64(64)))
        for which in range(together):
            _mix_leaves(panels[which])
            panel, total = panels[which].ctypes.data, sums[lowest + which].ctypes.data
            for k in range(len(picks)):
                x = floats_at(panel + _ROW * picks[k])
                prefetch(total + _ROW * (k + _AHEAD))
                add_four(total + _ROW * k, signs[k], (x[0], x[1], x[2], x[3]))


@kernel
def piece_signs(high: Integers, piece: int, scale: float, signs: Floats) -> None:
    """scale * (-1)^popcount(high & piece)."""
    for k in range(len(high)):
        bits = high[k] & piece
        for shift in (32, 16, 8, 4, 2, 1):
            bits ^= bits >> shift
        signs[k] = -scale if bits & 1 else scale
