"""Expressions as trees, and the one way each is written."""

from collections.abc import Iterator
from dataclasses import dataclass

from sketchvault.design.language.tokens import BOOLEANS, KEYWORDS, WORD, quote
from sketchvault.schema import Level

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys((*COMPARISONS, "in", "not in"), 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "negate": 7,
    "^": 8,
}
_ATOM = 9

FUNCTIONS = {
    **dict.fromkeys(("I", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "ceil"), 1),
    **dict.fromkeys(("year", "month", "is_missing"), 1),
    "min": 2,
    "max": 2,
    "ifelse": 3,
}
"""Every function there is, but for `C`, with its number of arguments."""


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Constant:
    value: bool | float | str


@dataclass(frozen=True)
class Call:
    """A function or an operator. `in` has its subject first and then the constants."""

    function: str
    arguments: tuple["Expression", ...]
    height: int = 1


Expression = Name | Constant | Call


@dataclass(frozen=True)
class Category:
    """`C(name)` or `C(name, base=...)`. It can be a factor of a term, but not part of an expression."""

    name: str
    base: Constant | None = None


Factor = Expression | Category


def names_in(node: Factor) -> Iterator[str]:
    if isinstance(node, Name | Category):
        yield node.name
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from names_in(argument)


def plain_number(value: float) -> int | float:
    """Whole floats as integers, so that a Stata year reads 1921."""
    return int(value) if value.is_integer() and abs(value) < 1e16 else value


def write_name(name: str) -> str:
    return name if WORD.fullmatch(name) and name not in KEYWORDS | BOOLEANS.keys() else quote(name, "`")


def write_constant(value: Level) -> str:
    if isinstance(value, str):
        return quote(value, "'")
    return str(plain_number(value) if isinstance(value, float) else value)


def write(node: Factor) -> str:
    """The canonical text: it parses back to `node`, and no other tree has it."""
    if isinstance(node, Name):
        return write_name(node.name)
    if isinstance(node, Constant):
        return write_constant(node.value)
    if isinstance(node, Category):
        base = f", base={write(node.base)}" if node.base else ""
        return f"C({write_name(node.name)}{base})"
    function, (first, *rest) = node.function, node.arguments
    if function in FUNCTIONS:
        return f"{function}({', '.join(map(write, node.arguments))})"
    level = PRECEDENCE[function]
    if function in ("negate", "not"):
        return ("-" if function == "negate" else "not ") + _operand(first, level)
    if function in ("in", "not in"):
        return f"{_operand(first, level + 1)} {function} [{', '.join(map(write, rest))}]"
    if function == "^":
        return f"{_operand(first, level + 1)}^{_operand(rest[0], level - 1)}"
    return f"{_operand(first, level + (function in COMPARISONS))} {function} {_operand(rest[0], level + 1)}"


def _operand(node: Expression, least: int) -> str:
    level = _ATOM
    if isinstance(node, Call):
        level = PRECEDENCE.get(node.function, _ATOM)
    elif isinstance(node, Constant) and isinstance(node.value, float) and node.value < 0:
        level = PRECEDENCE["negate"]
    return write(node) if level >= least else f"({write(node)})"
