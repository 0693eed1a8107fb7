"""The guard: whether a release lets any one row have too much influence."""

import math
from dataclasses import dataclass

from sketchvault.privacy.rounding import floor_power_of_two, floor_two_digits

LEAST_SIZE = 100
"""Below this the normal approximation behind `exposure` is poor, and tiny groups would pass."""

MIN_BUCKET_ROWS = 3
_ROWS_PER_BUCKET = 10
_NONZEROS_PER_BUCKET = 5
# A group of 256 has a leverage of 1/256 give or take rounding, which must not decide its charge.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Influence:
    """What the guard knows of a design. For the custodian's eyes only."""

    rows: int
    max_leverage: float
    fewest_nonzeros: int | None = None
    """Over the columns that are not indicators; None if there are none."""
    computable: bool = True


@dataclass(frozen=True)
class Verdict:
    leverage: float
    exposure: float
    failed: tuple[str, ...]
    passed: tuple[str, ...]
    max_size: int
    """A size that would pass, coarse enough to tell an analyst; 0 if none would."""


def round_leverage(leverage: float) -> float:
    """The next power of two, so that a refusal tells little about the row behind it."""
    if not 0 < leverage < 1:  # no rows at all, or NaN, must read like a group of one
        return 1.0
    return math.ldexp(1.0, math.frexp(leverage * (1 - _ROUNDING))[1])


def exposure(max_leverage: float, size: int) -> float:
    """How many standard deviations the most exposed row moves a test for its presence."""
    if max_leverage >= 1:
        return math.inf
    return math.sqrt(size / 2) * max_leverage / (1 - max_leverage)


def largest_size(max_leverage: float, allowed_exposure: float) -> int:
    """The inverse of `exposure`, rounded down."""
    size = math.floor(2 * (allowed_exposure * (1 - max_leverage) / max_leverage) ** 2)
    return size - 1 if size and exposure(max_leverage, size) > allowed_exposure else size


def judge(influence: Influence, method: str, size: int, per_release: float) -> Verdict:
    if not influence.computable:
        return Verdict(1.0, math.inf, failed=("arithmetic",), passed=(), max_size=0)
    leverage = round_leverage(influence.max_leverage if influence.rows else 1.0)
    limits = {"leverage": largest_size(leverage, per_release)}
    told = limits["leverage"]
    if method == "countsketch":
        counts = {
            "rows_per_bucket": (influence.rows, _ROWS_PER_BUCKET),
            "nonzeros_per_bucket": (influence.fewest_nonzeros, _NONZEROS_PER_BUCKET),
        }
        for check, (count, per_bucket) in counts.items():
            if count is not None:
                # Against the exact count, a bisection on `size` would read that count off.
                limits[check] = floor_two_digits(count) // per_bucket
                told = min(told, floor_power_of_two(limits[check]))
    return Verdict(
        leverage=leverage,
        exposure=exposure(leverage, size),
        failed=tuple(check for check, limit in limits.items() if size > limit),
        passed=tuple(check for check, limit in limits.items() if size <= limit),
        max_size=told if told >= LEAST_SIZE else 0,
    )
