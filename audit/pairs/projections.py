"""Pairs that try CountSketch and SRHT, which add rows with signs and have no count rules."""

import numpy as np

from audit.experiment import Pair
from audit.guarded import Guarded, by
from audit.pairs.tables import held, normal, row, signs, table


def ten_rows_a_bucket() -> Guarded:
    return Guarded(table(normal(999)), row(6), (by("countsketch", 100),))


def sparse_column() -> Guarded:
    others = table(held(800, 0, 1 + np.abs(normal(150))))
    return Guarded(others, row(4), (by("countsketch", 100), by("countsketch"), by("srht")))


def lone_buckets() -> Guarded:
    """Every other value is 1 or -1, so a bucket that holds the row alone would show."""
    return Guarded(table(signs(400)), row(0), (by("countsketch", 400), by("countsketch")))


def parity() -> Guarded:
    return Guarded(table(normal(1500) > 0), row(1), (by("countsketch", 100), by("srht", 100)))


def whole_transform() -> Guarded:
    return Guarded(table(signs(256)), row(1), (by("srht", 100), by("srht")))


PAIRS = (
    Pair("ten-rows-a-bucket", "999 rows against 1,000 in 100 buckets", ten_rows_a_bucket),
    Pair("sparse-column", "150 values that are not zero; the row has the largest", sparse_column),
    Pair("lone-buckets", "under three rows a bucket; the row has a value of its own", lone_buckets),
    Pair("parity", "the row makes a dummy's total odd or even", parity),
    Pair("whole-transform", "256 rows against 257, which doubles the transform", whole_transform),
)
