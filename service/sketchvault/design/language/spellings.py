"""Functions of R, NumPy, pandas and Stata, as trees of our own. So each has one canonical text."""

from collections.abc import Callable, Sequence
from functools import reduce

from sketchvault.design.language.tree import Constant, Expression, Name, is_test

_PACKAGES = ("np.", "numpy.", "math.", "pd.")
_ALIASES = {
    "log": ("ln",),
    "min": ("pmin", "minimum"),
    "max": ("pmax", "maximum"),
    "ceil": ("ceiling",),
    "abs": ("absolute", "fabs"),
    "asinh": ("arcsinh",),
    "round": ("rint",),
    "day": ("mday",),
    "ifelse": ("if_else", "fifelse", "where", "cond"),
    "is_missing": ("is.na", "is.nan", "isna", "isnan", "isnull", "missing", "mi"),
    "I": ("as.numeric", "as.double", "float", "identity"),
    "as.integer": ("int",),
    "as.logical": ("bool",),
    "notna": ("notnull", "isfinite", "is.finite", "complete.cases"),
    "power": ("pow",),
    "between": ("inrange",),
    "coalesce": ("fillna", "replace_na"),
}
_USUAL = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}

SPELLINGS = frozenset(
    {"Q", "as.integer", "as.logical", "notna", "power", "square", "between", "clip", "coalesce"}
    | {"isin", "inlist", "xor", "dow"}
)
"""What stands for a tree, beyond `FUNCTIONS`."""
METHODS = frozenset({"isna", "isnull", "notna", "notnull", "isin", "between", "clip", "fillna", "abs"})


def usual_name(function: str) -> str:
    for package in _PACKAGES:
        function = function.removeprefix(package)
    return _USUAL.get(function, function)


def respelled(
    function: str, arguments: Sequence[Expression], call: Callable[..., Expression]
) -> Expression | None:
    """The tree for a call that is not one of `FUNCTIONS` as it stands. None if the arguments do not fit.

    Only a column or a constant is ever repeated, or nested calls would double the tree at every level.
    """
    match function, arguments:
        case "Q", [Constant(str(name))]:
            return Name(name)
        case "as.integer", [x]:
            return call("I" if is_test(x) else "trunc", x)
        case "as.logical", [x]:
            return call("I", x if is_test(x) else call("!=", x, Constant(0.0)))
        case "log", [x, Constant(2.0 | 10.0 as base)]:
            return call(f"log{base:g}", x)
        case "log", [x, base]:
            return call("/", call("log", x), call("log", base))
        case "power", [x, exponent]:
            return call("^", x, exponent)
        case "square", [x]:
            return call("^", x, Constant(2.0))
        case "round", [x, Constant(float(digits))] if digits in range(-15, 16):
            first, second = ("*", "/") if digits >= 0 else ("/", "*")
            unit = Constant(10.0 ** abs(digits))
            return call(second, call("round", call(first, x, unit)), unit)
        case "min" | "max", [_, _, *_]:
            return reduce(lambda left, right: call(function, left, right), arguments)
        case "is_missing", [_, *_]:
            return reduce(lambda left, right: call("or", left, right), [call(function, x) for x in arguments])
        case "notna", [_, *_]:
            return call("not", respelled("is_missing", arguments, call))
        case "between", [Name() as x, low, high]:
            return call("and", call(">=", x, low), call("<=", x, high))
        case "clip", [x, low, high]:
            return call("min", call("max", x, low), high)
        case "coalesce", [Name() as x, instead]:
            return call("ifelse", call("is_missing", x), instead, x)
        case "xor", [left, right]:
            return call("!=", call("not", left), call("not", right))
        case "dow", [x]:
            return call("-", call("wday", x), Constant(1.0))
    return None
