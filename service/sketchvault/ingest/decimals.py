"""The decimals behind short floats. As a float32, 0.2 is 0.200000003, and would fail `rate <= 0.2`."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SAFE_DIGITS = 6  # every decimal this short survives a float32
_TYPED_DIGITS = 7  # and most of these do
_MOST_DIGITS = 8  # as in 123456.78
_MIXED_DIGITS = 5  # about one computed value in 300 is this short by chance
_ROUND_DIGITS = 3  # and one in 30,000 this short


def _rounded(values: Floats, digits: int) -> Floats:
    """The nearest decimals of so many significant digits. Whole numbers stay as they are."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.clip(places, 0, 22)  # exact, so the quotient is correctly rounded
        return np.where(values == np.rint(values), values, np.rint(values * scale) / scale)


def _restored(values: Floats, digits: int) -> Floats:
    """Each value that is the float32 of a decimal this short becomes that decimal."""
    result = values
    for length in range(digits, min(digits, _SAFE_DIGITS) - 1, -1):  # the shorter one wins
        decimals = _rounded(values, length)
        with np.errstate(over="ignore"):
            result = np.where(decimals.astype(np.float32) == values, decimals, result)
    return result


def _are_short(values: Floats, digits: int) -> NDArray[np.bool_]:
    with np.errstate(over="ignore"):
        short: NDArray[np.bool_] = _rounded(values, digits).astype(np.float32) == values
    return short


class Decimals:
    """Watches a column go by, and then says which of its values stand for decimals.

    In a column `declared` as float32, values that were typed are restored and computed ones are left exact.
    Any other column is restored only if all of it was once typed into float32, as in a converted Stata file.
    """

    def __init__(self, *, declared: bool) -> None:
        self._declared = declared
        self._fractions = 0
        lengths = (_ROUND_DIGITS, _MIXED_DIGITS, _SAFE_DIGITS, _TYPED_DIGITS, _MOST_DIGITS)
        self._short = dict.fromkeys(lengths if declared else (_SAFE_DIGITS,), 0)
        self._changing: set[int] = set()
        self._ruled_out = False

    def add(self, values: Floats) -> None:
        if not self._declared:
            self._ruled_out = self._ruled_out or not _are_short(values[:64], _SAFE_DIGITS).all()
        if self._ruled_out:
            return
        fractions = values[values != np.rint(values)]
        self._fractions += len(fractions)
        for digits in self._short:
            short = fractions[_are_short(fractions, digits)]
            self._short[digits] += len(short)
            if digits not in self._changing and (_rounded(short, digits) != short).any():
                self._changing.add(digits)
        self._ruled_out = not self._declared and self._short[_SAFE_DIGITS] < self._fractions

    @property
    def _digits(self) -> int:
        if not self._declared:
            return _SAFE_DIGITS
        short, fractions = self._short, self._fractions
        if 2 * short[_SAFE_DIGITS] >= fractions or short[_TYPED_DIGITS] >= 0.9 * fractions:
            return _MOST_DIGITS
        # Typed values beside imputed ones, or a heap at a top code.
        return _MIXED_DIGITS if short[_MIXED_DIGITS] >= max(0.02 * fractions, 3) else _ROUND_DIGITS

    @property
    def found(self) -> bool:
        return not self._ruled_out and self._digits in self._changing

    def restore(self, values: Floats) -> Floats:
        return _restored(values, self._digits)


def untruncated(values: Floats, stored_bytes: int) -> Floats:
    """SAS keeps a number of LENGTH 3 to 7 by cutting off its last bytes, so 0.2 comes back just under."""
    bits = 8 * stored_bytes - 12
    decimals = _rounded(values, int(bits * math.log10(2)))
    lost = np.abs(decimals) - np.abs(values)
    return np.where((lost > 0) & (lost < np.abs(values) * 2.0**-bits), decimals, values)
