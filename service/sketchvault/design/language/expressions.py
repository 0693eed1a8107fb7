"""The parser of expressions, in terms, filters and derived columns. Trees hold only `FUNCTIONS`."""

from functools import partial

from sketchvault.design.language.constants import DATE_MAKERS, read_constant, read_list
from sketchvault.design.language.limits import DesignLimits
from sketchvault.design.language.naming import did_you_mean
from sketchvault.design.language.spellings import METHODS, SPELLINGS, respelled, usual_name
from sketchvault.design.language.tokens import BOOLEANS, Token, Tokens
from sketchvault.design.language.tree import (
    COMPARISONS,
    FUNCTIONS,
    PRECEDENCE,
    Call,
    Constant,
    Expression,
    Name,
)
from sketchvault.errors import InvalidInput, TooLarge

CATEGORY_MAKERS = ("C", "factor", "as.factor", "as_factor", "as.character", "relevel", "fct_relevel", "i")
CUTS = ("cut", "pd.cut")

_MAX_HEIGHT = 120  # keeps every walk of a tree well inside Python's stack
_BINDING = PRECEDENCE | dict.fromkeys(("%", "//"), PRECEDENCE["*"])
_COMPARISON = PRECEDENCE["=="]


def parse_expression(text: str, field: str, limits: DesignLimits) -> Expression:
    tokens = Tokens(text, field, limits)
    expression = read_expression(tokens)
    tokens.expect_end()
    return expression


def read_expression(tokens: Tokens, least: int = 1) -> Expression:
    """Operators that bind at least as tightly as `least`, by precedence climbing."""
    left = read_operand(tokens)
    compared: Expression | None = None
    while (operator := _next_operator(tokens)) and (level := _BINDING[operator]) >= least:
        for _ in operator.split():
            tokens.take()
        if operator in ("in", "not in"):
            left, compared = call(tokens, operator, left, *_in_order(read_list(tokens))), None
            continue
        if operator == "^":
            with tokens.nested():
                right = read_expression(tokens, level)
        else:
            right = read_expression(tokens, level + 1)
        if operator in COMPARISONS and compared is not None:  # 1 < x < 5 is 1 < x and x < 5
            left = call(tokens, "and", left, call(tokens, operator, compared, right))
        elif operator == "//":
            left = call(tokens, "floor", call(tokens, "/", left, right))
        else:
            left = call(tokens, "mod" if operator == "%" else operator, left, right)
        compared = right if level == _COMPARISON else None
    return left


def _next_operator(tokens: Tokens) -> str | None:
    if tokens.at("not"):
        return "not in" if tokens.at("in", ahead=1) else None
    if tokens.at("|"):
        return "or"
    return tokens.peek().text if tokens.at(*_BINDING) else None


def _in_order(constants: list[Constant]) -> list[Constant]:
    return sorted(set(constants), key=lambda constant: (isinstance(constant.value, str), constant.value))


def call(tokens: Tokens, function: str, *arguments: Expression) -> Call:
    height = 1 + max(argument.height if isinstance(argument, Call) else 0 for argument in arguments)
    if height > _MAX_HEIGHT:
        raise TooLarge(
            f"'{tokens.field}' chains more than {_MAX_HEIGHT} operations in one expression. Simplify it.",
            code="too_deeply_nested",
        )
    return Call(function, arguments, height)


def read_operand(tokens: Tokens) -> Expression:
    token = tokens.peek()
    if tokens.at("(", "-", "+", "not", "~"):
        tokens.take()
        with tokens.nested():
            return _read_after(token.text, tokens)
    if token.kind in ("symbol", "end"):
        raise tokens.unexpected("a column, a constant or a function")
    if tokens.at_call(*DATE_MAKERS):
        return read_constant(tokens)
    if token.kind == "word" and tokens.at("(", ahead=1):
        return _read_call(tokens)
    if token.kind == "quoted" or (token.kind == "word" and token.text not in BOOLEANS):
        return Name(tokens.take().text)
    return read_constant(tokens)


def _read_after(prefix: str, tokens: Tokens) -> Expression:
    if prefix == "(":
        inner = read_expression(tokens)
        tokens.expect(")")
        return inner
    if prefix in ("not", "~"):
        return call(tokens, "not", read_expression(tokens, PRECEDENCE["not"]))
    operand = read_expression(tokens, PRECEDENCE["negate"])
    if prefix == "+":
        return operand
    if isinstance(operand, Constant) and isinstance(operand.value, float):
        return Constant(0.0 - operand.value)
    return call(tokens, "negate", operand)


def _read_call(tokens: Tokens) -> Expression:
    token = tokens.take()
    function, arguments = usual_name(token.text), list[Expression]()
    owner, _, method = token.text.rpartition(".")
    if function not in FUNCTIONS and function not in SPELLINGS:
        if not (owner and method in METHODS):
            raise _no_such_function(tokens, token)
        function, arguments = usual_name(method), [Name(owner)]  # pandas: x.isna()
    tokens.expect("(")
    with tokens.nested():
        if function == "isin" and arguments:
            arguments += read_list(tokens)
        elif not (arguments and tokens.at(")")):
            arguments.append(read_expression(tokens))
        while tokens.accept(","):
            if (function, tokens.peek().text) in (("log", "base"), ("round", "digits")) and tokens.at(
                "=", ahead=1
            ):
                tokens.take()
                tokens.take()
            arguments += read_list(tokens) if function == "isin" else [read_expression(tokens)]
    tokens.expect(")")
    if function in ("isin", "inlist") and len(arguments) > 1:
        if len(listed := [each for each in arguments[1:] if isinstance(each, Constant)]) < len(arguments) - 1:
            raise tokens.error(f"{token.text}() takes a column and then constants.", token.position)
        return call(tokens, "in", arguments[0], *_in_order(listed))
    if len(arguments) == FUNCTIONS.get(function):
        return call(tokens, function, *arguments)
    if node := respelled(function, arguments, partial(call, tokens)):
        return node
    wanted = FUNCTIONS.get(function)
    takes = f"takes {wanted} argument{'s' * (wanted > 1)}" if wanted else "does not take these arguments"
    raise tokens.error(f"{token.text}() {takes}.", token.position)


def _no_such_function(tokens: Tokens, token: Token) -> InvalidInput:
    if token.text in (*CATEGORY_MAKERS, *CUTS, "poly"):
        return tokens.error(
            f"{token.text}() can only stand as a factor of a term, not inside an expression.", token.position
        )
    known = ["C", "cut", "poly", *FUNCTIONS] if tokens.limits.free else ["C", "log", "log1p", "sqrt", "abs"]
    return InvalidInput(
        f"{token.text!r} is not a function.{did_you_mean(token.text, known)} There are {', '.join(known)}.",
        code="unknown_function",
        field=tokens.field,
        position=token.position,
    )
