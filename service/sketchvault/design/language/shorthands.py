"""What a formula's tokens mean by where they stand: a test with no I() around it, and R's `.`."""

from collections.abc import Iterable
from itertools import pairwise

from sketchvault.design.language.constants import at_list
from sketchvault.design.language.tokens import Tokens
from sketchvault.design.language.tree import COMPARISONS, Factor, names_in

Others = Iterable[tuple[Factor, ...]]
"""The terms that `.` may stand for."""


def holds_test(tokens: Tokens) -> bool:
    """Whether the parenthesis at the cursor holds a test, as `(age > 40)` does, and not a sum of terms."""
    depth, ahead = 0, 0
    while tokens.peek(ahead).kind != "end":
        depth += tokens.at("(", "[", ahead=ahead) - tokens.at(")", "]", ahead=ahead)
        if depth == 0:
            break
        joins_tests = tokens.at("|", ahead=ahead) and tokens.at(")", ahead=ahead - 1)
        if depth == 1 and (joins_tests or _at_test(tokens, ahead)):
            return True
        ahead += 1
    return False


def outcome_is_computed(tokens: Tokens) -> bool:
    """Whether the left side has a test or a number outside any function, as `y > 0` and `y / 1000` do."""
    in_function: list[bool] = []
    ahead = 0
    while tokens.peek(ahead).kind != "end" and not tokens.at("~", ahead=ahead):
        token = tokens.peek(ahead)
        if tokens.at("(", ahead=ahead):
            in_function.append(ahead > 0 and tokens.peek(ahead - 1).kind == "word")
        elif tokens.at(")", ahead=ahead) and in_function:
            in_function.pop()
        elif not any(in_function):
            crosses = ahead > 0 and tokens.at("^", ahead=ahead - 1) and token.text.isdigit()
            is_number = token.kind == "number" and not crosses and tokens.peek(ahead + 1).kind != "word"
            if is_number or _at_test(tokens, ahead):
                return True
        ahead += 1
    return False


def _at_test(tokens: Tokens, ahead: int) -> bool:
    if tokens.at("in", ahead=ahead):  # between terms it means nesting
        return at_list(tokens, ahead + 1) or tokens.peek(ahead + 2).kind in ("number", "text")
    return tokens.at(*COMPARISONS, "and", "or", "not", ahead=ahead)


def remaining(tokens: Tokens, others: Others) -> list[tuple[Factor, ...]]:
    """Those of `others` that use no column of the outcome, the first stage or an absorbed term."""
    taken: set[str] = set()
    is_regressor, is_bracketed, depth = tokens.field != "formula", False, 0
    sides = 0
    for token, following in pairwise(tokens):
        symbol = token.text if token.kind == "symbol" else ""
        depth += (symbol == "(") - (symbol == ")")
        if symbol in ("[", "]") and not depth:
            is_bracketed = symbol == "["
        elif symbol in ("~", "|") and not (depth or is_bracketed):
            sides += 1
            is_regressor = sides == 1
        elif token.kind in ("word", "quoted") and following[:2] != ("symbol", "("):
            taken.update([token.text] if is_bracketed or not is_regressor else [])
    return [term for term in others if taken.isdisjoint(name for each in term for name in names_in(each))]
