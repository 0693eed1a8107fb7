"""The parser of factors, filters and derived columns. It knows only the functions in `FUNCTIONS`."""

import math

from sketchvault.design.language.limits import DesignLimits
from sketchvault.design.language.tokens import BOOLEANS, Tokens
from sketchvault.design.language.tree import (
    COMPARISONS,
    FUNCTIONS,
    PRECEDENCE,
    Call,
    Category,
    Constant,
    Expression,
    Factor,
    Name,
)
from sketchvault.errors import InvalidInput, TooLarge

_MAX_HEIGHT = 120  # keeps every walk of a tree well inside Python's stack
_CATEGORY = ("C", "factor", "as.factor")
_ALIASES = {"ln": "log", "pmin": "min", "pmax": "max", "minimum": "min", "maximum": "max", "ceiling": "ceil"}
_COMPARISON = PRECEDENCE["=="]


def parse_expression(text: str, field: str, limits: DesignLimits) -> Expression:
    tokens = Tokens(text, field, limits)
    expression = read_expression(tokens)
    tokens.expect_end()
    return expression


def read_factor(tokens: Tokens) -> Factor:
    """A column name or one function call."""
    token = tokens.peek()
    if token.kind not in ("word", "quoted") or (token.kind == "word" and token.text in BOOLEANS):
        raise tokens.unexpected("a column or a function")
    if token.kind == "word" and token.text in _CATEGORY and tokens.at("(", ahead=1):
        return _read_category(tokens)
    return _read_operand(tokens)


def read_expression(tokens: Tokens, least: int = 1) -> Expression:
    """Operators that bind at least as tightly as `least`, by precedence climbing."""
    left = _read_operand(tokens)
    compared: Expression | None = None
    while (operator := _next_operator(tokens)) and (level := PRECEDENCE[operator]) >= least:
        for _ in operator.split():
            tokens.take()
        if operator in ("in", "not in"):
            left, compared = _call(tokens, operator, left, *_read_constants(tokens)), None
            continue
        if operator == "^":
            with tokens.nested():
                right = read_expression(tokens, level)
        else:
            right = read_expression(tokens, level + 1)
        if operator in COMPARISONS and compared is not None:  # 1 < x < 5 is 1 < x and x < 5
            left = _call(tokens, "and", left, _call(tokens, operator, compared, right))
        else:
            left = _call(tokens, operator, left, right)
        compared = right if level == _COMPARISON else None
    return left


def _next_operator(tokens: Tokens) -> str | None:
    if tokens.at("not"):
        return "not in" if tokens.at("in", ahead=1) else None
    if tokens.at("|"):
        return "or"
    return tokens.peek().text if tokens.at(*PRECEDENCE) else None


def _call(tokens: Tokens, function: str, *arguments: Expression) -> Call:
    height = 1 + max(argument.height if isinstance(argument, Call) else 0 for argument in arguments)
    if height > _MAX_HEIGHT:
        raise TooLarge(
            f"'{tokens.field}' chains more than {_MAX_HEIGHT} operations in one expression. Simplify it.",
            code="too_deeply_nested",
        )
    return Call(function, arguments, height)


def _read_operand(tokens: Tokens) -> Expression:
    token = tokens.peek()
    if tokens.at("(", "-", "+", "not"):
        tokens.take()
        with tokens.nested():
            return _read_after(token.text, tokens)
    if token.kind in ("symbol", "end"):
        raise tokens.unexpected("a column, a constant or a function")
    if token.kind == "word" and tokens.at("(", ahead=1):
        return _read_call(tokens)
    tokens.take()
    if token.kind == "text":
        return Constant(token.text)
    if token.kind == "number":
        if not math.isfinite(value := float(token.text)):
            raise tokens.error("the number is too large.", token.position)
        return Constant(value)
    if token.kind == "word" and token.text in BOOLEANS:
        return Constant(BOOLEANS[token.text])
    return Name(token.text)


def _read_after(prefix: str, tokens: Tokens) -> Expression:
    if prefix == "(":
        inner = read_expression(tokens)
        tokens.expect(")")
        return inner
    if prefix == "not":
        return _call(tokens, "not", read_expression(tokens, PRECEDENCE["not"]))
    operand = read_expression(tokens, PRECEDENCE["negate"])
    if prefix == "+":
        return operand
    if isinstance(operand, Constant) and isinstance(operand.value, float):
        return Constant(0.0 - operand.value)
    return _call(tokens, "negate", operand)


def _read_call(tokens: Tokens) -> Expression:
    token = tokens.take()
    function = token.text.removeprefix("np.")
    function = _ALIASES.get(function, function)
    if function in _CATEGORY:
        raise tokens.error("C() can only stand as a factor of a term, as in C(g):x.", token.position)
    if function not in FUNCTIONS:
        raise InvalidInput(
            f"{token.text!r} is not a function. There are C, {', '.join(FUNCTIONS)}.",
            code="unknown_function",
            field=tokens.field,
            position=token.position,
        )
    tokens.expect("(")
    with tokens.nested():
        arguments = [read_expression(tokens)]
        while tokens.accept(","):
            arguments.append(read_expression(tokens))
    tokens.expect(")")
    if len(arguments) != (wanted := FUNCTIONS[function]):
        raise tokens.error(f"{function}() takes {wanted} argument{'s' * (wanted > 1)}.", token.position)
    return _call(tokens, function, *arguments)


def _read_category(tokens: Tokens) -> Category:
    tokens.take()
    tokens.expect("(")
    position = tokens.peek().position
    column = read_expression(tokens)
    if not isinstance(column, Name):
        raise tokens.error("C() takes a column's name. The custodian can add a derived column.", position)
    base = None
    if tokens.accept(","):
        if tokens.peek()[:2] not in (("word", "base"), ("word", "ref")) or not tokens.at("=", ahead=1):
            raise tokens.error("the one option of C() is the reference level, as in C(g, base='north').")
        tokens.take()
        tokens.take()
        base = _read_constant(tokens)
    tokens.expect(")")
    return Category(column.name, base)


def _read_constant(tokens: Tokens) -> Constant:
    position = tokens.peek().position
    constant = _read_operand(tokens)
    if not isinstance(constant, Constant):
        raise tokens.error("expected a number, or text in quotes.", position)
    return constant


def _read_constants(tokens: Tokens) -> list[Constant]:
    """`[1, 2]`, `(1, 2)` or R's `c(1, 2)`, in canonical order."""
    if tokens.peek()[:2] == ("word", "c") and tokens.at("(", ahead=1):
        tokens.take()
    if not tokens.at("[", "("):
        raise tokens.error("expected a list, as in x in [1, 2].")
    closer = "]" if tokens.take().text == "[" else ")"
    constants = {_read_constant(tokens)}
    while tokens.accept(",") and not tokens.at(closer):
        constants.add(_read_constant(tokens))
    tokens.expect(closer)
    return sorted(constants, key=lambda constant: (isinstance(constant.value, str), constant.value))
