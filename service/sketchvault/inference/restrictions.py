"""Linear restrictions written as text, such as `educ = 0.08, 2*exper - C(yob)[T.1921] = 0`.

Coefficient names hold brackets, spaces, commas and operators, so no fixed grammar can split them. The
reader takes the longest known name at each position, and only what lies between names is arithmetic.
"""

import re
from collections.abc import Sequence

import numpy as np

from sketchvault.errors import InvalidInput
from sketchvault.inference.linalg import Array
from sketchvault.inference.names import unknown_column

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_LIKE_A_NAME = re.compile(r"(?:[\w.:]|(?<=\w)\([^=]*?\)|\[[^\]]*\])+")
_NAME_GOES_ON = re.compile(r"[\w.:\[(]")
_MAX_DEPTH = 30


def parse_restrictions(text: str, terms: Sequence[str], dropped: Sequence[str] = ()) -> tuple[Array, Array]:
    """C and r of the hypothesis Cb = r. An expression with no `=` is set to zero."""
    with np.errstate(all="ignore"):
        rows = np.array(_Reader(text, terms, dropped).equations())
    if not np.isfinite(rows).all():
        raise InvalidInput(
            "A restriction divides by zero or overflows. Use ordinary numbers.", code="invalid_restriction"
        )
    if not rows[:, :-1].any(axis=1).all():
        raise InvalidInput("Each restriction must involve a coefficient.", code="invalid_restriction")
    return rows[:, :-1], -rows[:, -1]


class _Reader:
    """Recursive descent. An expression's value is its weights on the terms, then its constant."""

    def __init__(self, text: str, terms: Sequence[str], dropped: Sequence[str]) -> None:
        self._text, self._at, self._terms, self._dropped = text, 0, list(terms), dropped
        self._names = {*terms, *dropped}
        self._lengths = sorted({len(name) for name in self._names}, reverse=True)

    def equations(self) -> list[Array]:
        rows: list[Array] = []
        while True:
            sides = [self._sum(0)]
            while self._take("==") or self._take("="):
                sides.append(self._sum(0))
            rows += [side - sides[-1] for side in sides[:-1]] or sides
            if not self._take(","):
                break
        if self._text.startswith(("<", ">"), self._at):
            raise self._error("write '=' and set the alternative to 'less' or 'greater'")
        if self._at < len(self._text):
            raise self._error("expected an operator, '=' or ','")
        return rows

    def _sum(self, depth: int) -> Array:
        total = self._product(depth)
        while True:
            if self._take("+"):
                total = total + self._product(depth)
            elif self._take("-"):
                total = total - self._product(depth)
            else:
                return total

    def _product(self, depth: int) -> Array:
        left = self._operand(depth)
        while (multiplies := self._take("*")) or self._take("/"):
            right = self._operand(depth)
            if not right[:-1].any():
                left = left * right[-1] if multiplies else left / right[-1]
            elif multiplies and not left[:-1].any():
                left = right * left[-1]
            else:
                raise self._error("a restriction must be linear in the coefficients")
        return left

    def _operand(self, depth: int) -> Array:
        if depth > _MAX_DEPTH:
            raise self._error("too many nested signs or parentheses")
        self._skip_spaces()
        value = np.zeros(len(self._terms) + 1)
        number, name = _NUMBER.match(self._text, self._at), self._known_name()
        if name and not (number and len(number[0]) >= len(name)):
            self._at += len(name)
            value[self._position(name)] = 1.0
        elif number:
            self._at, value[-1] = number.end(), float(number[0])
        elif self._take("`"):
            end = self._text.find("`", self._at)
            if end < 0:
                raise self._error("a backtick is not closed")
            value[self._position(self._text[self._at : end])] = 1.0
            self._at = end + 1
        elif self._take("-"):
            return -self._operand(depth + 1)
        elif self._take("+"):
            return self._operand(depth + 1)
        elif self._take("("):
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("expected ')'")
        elif word := _LIKE_A_NAME.match(self._text, self._at):
            raise unknown_column(word[0], self._terms, "a coefficient of this fit")
        else:
            raise self._error("expected a coefficient's name or a number")
        return value

    def _known_name(self) -> str | None:
        for length in self._lengths:
            name = self._text[self._at : self._at + length]
            if name in self._names and not _NAME_GOES_ON.match(self._text, self._at + length):
                return name
        return None

    def _position(self, name: str) -> int:
        if name in self._terms:
            return self._terms.index(name)
        if name in self._dropped:
            raise InvalidInput(
                f"'{name}' was dropped as collinear, so it has no coefficient to test.",
                code="invalid_restriction",
            )
        raise unknown_column(name, self._terms, "a coefficient of this fit")

    def _skip_spaces(self) -> None:
        while self._text[self._at : self._at + 1].isspace():
            self._at += 1

    def _take(self, symbol: str) -> bool:
        self._skip_spaces()
        found = self._text.startswith(symbol, self._at)
        self._at += found * len(symbol)
        return found

    def _error(self, problem: str) -> InvalidInput:
        return InvalidInput(
            f"In the restrictions, at character {self._at + 1}: {problem}.",
            code="syntax_error",
            position=self._at,
        )
