"""The words of formulas, filters and derived columns, each with its position."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple, cast

from sketchvault.design.language.limits import DesignLimits
from sketchvault.errors import InvalidInput, TooLarge

Kind = Literal["word", "quoted", "number", "text", "symbol", "end"]

WORD = re.compile(r"[^\W\d][\w.]*")
BOOLEANS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
KEYWORDS = frozenset({"and", "or", "not", "in"})

_TOKEN = re.compile(
    rf"""(?P<word>{WORD.pattern})
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<quoted>`(?:[^`\\]|\\.)*`)
      | (?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
      | (?P<symbol>\*\*|[=!<>]=|&&|\|\||%in%|%/%|%%|//|[-+*/%^:~|&!<>=()\[\],.])
      | (?P<stray>\S)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\([\\`'"])""")
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_SPELLINGS = {
    "**": "^",
    "&&": "and",
    "&": "and",
    "||": "or",
    "!": "not",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
}
_BACKTICKS = "Put a name that has spaces or symbols, or starts with a digit, in `backticks`."


class Token(NamedTuple):
    kind: Kind
    text: str
    position: int


def quote(text: str, mark: str) -> str:
    """`text` between two marks, as the tokeniser reads it back."""
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


class Tokens:
    """A cursor over the tokens of one request field."""

    def __init__(self, text: str, field: str, limits: DesignLimits) -> None:
        check_length(len(text), field, limits)
        self.field = field
        self.limits = limits
        self._tokens = [*self._scan(text), Token("end", "", len(text))]
        self._index = 0
        self._depth = 0
        self._length = len(text)

    def _scan(self, text: str) -> Iterator[Token]:
        if bad := _UNSTORABLE.search(text):
            raise self.error(f"{bad[0]!r} is not a character of text.", bad.start())
        for match in _TOKEN.finditer(text):
            kind, word, position = match.lastgroup, match[0], match.start()
            if kind == "stray" and word in "`'\"":
                raise self.error(f"the quote {word} is never closed.", position)
            if kind == "stray":
                raise self.error(f"{word!r} has no meaning here. {_BACKTICKS}", position)
            if kind in ("quoted", "text"):
                word = _ESCAPE.sub(r"\1", word[1:-1])
            elif kind == "symbol" or word in KEYWORDS:
                kind, word = "symbol", _SPELLINGS.get(word, word)
            yield Token(cast(Kind, kind), word, position)

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._index + ahead, len(self._tokens) - 1)]

    def __iter__(self) -> Iterator[Token]:
        """All of them, wherever the cursor is."""
        return iter(self._tokens)

    def at_call(self, *functions: str) -> bool:
        return self.peek().kind == "word" and self.peek().text in functions and self.at("(", ahead=1)

    def take(self) -> Token:
        token = self.peek()
        self._index += 1
        return token

    def at(self, *symbols: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "symbol" and token.text in symbols

    def accept(self, symbol: str) -> bool:
        found = self.at(symbol)
        self._index += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def expect_end(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected("an operator or the end")

    def spend(self, length: int) -> None:
        """Count what a shorthand stands for toward the limit on length."""
        self._length += length
        check_length(self._length, self.field, self.limits)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > self.limits.max_nesting:
            raise TooLarge(
                f"'{self.field}' is nested more than {self.limits.max_nesting} deep. Simplify it.",
                code="too_deeply_nested",
            )
        yield
        self._depth -= 1

    def error(self, problem: str, position: int | None = None) -> InvalidInput:
        position = self.peek().position if position is None else position
        return InvalidInput(
            f"Cannot read '{self.field}' at position {position}: {problem}",
            code="syntax_error",
            field=self.field,
            position=position,
        )

    def unexpected(self, wanted: str) -> InvalidInput:
        token = self.peek()
        found = "the end" if token.kind == "end" else repr(token.text)
        hint = ""
        if self.at("="):
            hint = " Compare with '=='; the outcome and the regressors are separated by '~'."
        elif token.kind in ("word", "number") or self.at("[", *KEYWORDS):
            hint = f" {_BACKTICKS}"
        return self.error(f"expected {wanted} but found {found}.{hint}")


def check_length(length: int, field: str, limits: DesignLimits) -> None:
    if length > limits.max_formula_chars:
        raise TooLarge(
            f"'{field}' is longer than {limits.max_formula_chars:,} characters. Shorten it.",
            code="formula_too_long",
        )
