"""The range of every step of a program, from declared bounds and levels alone.

A range holds every result that is not NaN, as computed in float64. Correctly rounded operations are
monotone, so their ends are exact. Library functions are not quite, so theirs are widened.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchvault.design.language.tree import COMPARISONS
from sketchvault.design.programs.program import Step

Range = tuple[float, float]

_ANY: Range = (-math.inf, math.inf)
INDICATORS = (
    *COMPARISONS,
    "and",
    "or",
    "not",
    "both",
    "either",
    "member",
    "is_missing",
    "same_level",
    "same_text",
)
_FIXED: dict[str, Range] = {
    **dict.fromkeys(INDICATORS, (0.0, 1.0)),
    **dict.fromkeys(("sin", "cos"), (-1 - 1e-14, 1 + 1e-14)),
    "quarter": (1.0, 4.0),
    "month": (1.0, 12.0),
    "day": (1.0, 31.0),
    "wday": (1.0, 7.0),
}
_CORNERS = {"+": np.add, "-": np.subtract, "*": np.multiply, "min": np.minimum, "max": np.maximum}
_EXACT = {
    "negate": np.negative,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "trunc": np.trunc,
    "sign": np.sign,
}
_RISING = {  # each with the start of its domain
    "log": (np.log, 0.0),
    "log2": (np.log2, 0.0),
    "log10": (np.log10, 0.0),
    "log1p": (np.log1p, -1.0),
    "sqrt": (np.sqrt, 0.0),
    "exp": (np.exp, -math.inf),
    "expm1": (np.expm1, -math.inf),
    "asinh": (np.arcsinh, -math.inf),
    "tanh": (np.tanh, -math.inf),
}


def ranges(steps: Sequence[Step]) -> list[Range]:
    found: list[Range] = []
    with np.errstate(all="ignore"):
        for step in steps:
            found.append(_range(step, [found[index] for index in step.inputs]))
    return found


def _range(step: Step, inputs: list[Range]) -> Range:
    operation, settings = step.operation, step.settings
    if operation in _FIXED:
        return _FIXED[operation]
    if operation in _CORNERS:
        return _hull(_CORNERS[operation].outer(*inputs))
    if operation in _EXACT:
        return _hull(_EXACT[operation](inputs[0]))
    if operation in _RISING:
        function, start = _RISING[operation]
        return _widen(_hull(function(np.maximum(inputs[0], start))))
    match operation:
        case "constant":
            return settings[0], settings[0]
        case "clip" | "listed":
            return settings[0], settings[1]
        case "finite":
            return inputs[0]
        case "abs":
            return _magnitude(inputs[0])
        case "/":
            return _ANY if _has_zero(inputs[1]) else _hull(np.divide.outer(*inputs))
        case "small_power":
            return _power(inputs[0], (float(settings[0]),) * 2)
        case "^":
            return _power(*inputs)
        case "ifelse":
            return _hull(inputs[1:])
        case "mod":  # it has the divisor's sign, and rounding can make it the divisor
            return _hull([0.0, *inputs[1]])
        case "year":  # within a year of the mean Gregorian calendar
            return _hull(np.array(inputs[0]) / 365.2425 + (1969, 1971))
    return _ANY


def _hull(values: Any) -> Range:
    low, high = float(np.min(values)), float(np.max(values))
    return _ANY if math.isnan(low) else (low, high)


def _widen(ends: Range) -> Range:
    """Far beyond any library's error, and never across zero."""
    low, high = _hull(np.multiply.outer(ends, (1 - 1e-14, 1 + 1e-14)))
    return _lowered(low), -_lowered(-high)


def _lowered(low: float) -> float:
    """Near underflow and overflow a relative margin is not enough."""
    if math.copysign(1, low) < 0:
        return min(low, -1e-300)
    return 0.0 if low < 1e-300 else min(low, 1e308)


def _has_zero(ends: Range) -> bool:
    return ends[0] <= 0 <= ends[1]


def _magnitude(ends: Range) -> Range:
    low, high = _hull(np.abs(ends))
    return 0.0 if _has_zero(ends) else low, high


def _power(base: Range, exponent: Range) -> Range:
    if _has_zero(base) and exponent[0] < 0:
        return _ANY
    fixed = exponent[0] == exponent[1] and math.isfinite(exponent[0])
    if base[0] >= 0 or (fixed and exponent[0] % 2 == 0):
        return _widen(_hull(np.power.outer(_magnitude(base), exponent)))
    if fixed and exponent[0] % 2 == 1:
        return _widen(_hull(np.power.outer(base, exponent)))
    _, high = _widen(_hull(np.power.outer(_magnitude(base), exponent)))
    return 0.0 if fixed else -high, high
