"""Constants and lists of them: `[1, 2]`, `(1, 2)`, and R's `c(1, 2)`, `1:5` and `seq(0, 10, by=2)`."""

import math

from sketchvault.design.language.tokens import BOOLEANS, Tokens
from sketchvault.design.language.tree import Constant
from sketchvault.schema import MAX_LEVELS

_INFINITIES = ("Inf", "inf", "np.inf", "math.inf")
DATE_MAKERS = ("as.Date", "ymd", "pd.Timestamp")
_SEQUENCES = ("seq", "range", "np.arange")


def read_constant(tokens: Tokens, *, infinite: bool = False) -> Constant:
    position = tokens.peek().position
    if tokens.at("-", "+"):
        negative = tokens.take().text == "-"
        with tokens.nested():
            value = read_constant(tokens, infinite=infinite).value
        if negative and not isinstance(value, float):
            raise tokens.error("expected a number, or text in quotes.", position)
        return Constant(0.0 - float(value) if negative else value)
    if tokens.at("(") or tokens.at_call(*DATE_MAKERS):
        if not tokens.at("("):
            tokens.take()
        tokens.take()
        with tokens.nested():
            constant = read_constant(tokens, infinite=infinite)
        tokens.expect(")")
        return constant
    kind, text, _ = tokens.take()
    if kind == "text":
        return Constant(text)
    if kind == "number":
        if not math.isfinite(number := float(text)):
            raise tokens.error("the number is too large.", position)
        return Constant(number)
    if kind == "word" and text in BOOLEANS:
        return Constant(BOOLEANS[text])
    if kind == "word" and infinite and text in _INFINITIES:
        return Constant(math.inf)
    raise tokens.error("expected a number, or text in quotes.", position)


def read_number(tokens: Tokens) -> float:
    position = tokens.peek().position
    if not isinstance(value := read_constant(tokens).value, float):
        raise tokens.error("expected a number.", position)
    return value


def at_list(tokens: Tokens, ahead: int = 0) -> bool:
    """Whether a list starts here in a way that nothing else does."""
    word = tokens.peek(ahead)
    if word.kind == "word":
        return word.text in ("c", *_SEQUENCES) and tokens.at("(", ahead=ahead + 1)
    ahead += tokens.at("-", ahead=ahead)
    return tokens.at("[", ahead=ahead) or (
        tokens.peek(ahead).kind == "number" and tokens.at(":", ahead=ahead + 1)
    )


def read_list(tokens: Tokens, *, infinite: bool = False) -> list[Constant]:
    """In the order given."""
    if tokens.at_call(*_SEQUENCES):
        return _read_sequence(tokens)
    if tokens.at_call("c"):
        tokens.take()
    if not tokens.at("[", "("):
        if not at_list(tokens):
            raise tokens.error("expected a list, as in x in [1, 2].")
        first = read_number(tokens)
        tokens.expect(":")
        last = read_number(tokens)
        return _steps(tokens, first, last, math.copysign(1, last - first), closed=True)
    closer = "]" if tokens.take().text == "[" else ")"
    constants: list[Constant] = []
    while not constants or (tokens.accept(",") and not tokens.at(closer)):
        if at_list(tokens):
            with tokens.nested():
                constants += read_list(tokens, infinite=infinite)
        else:
            constants.append(read_constant(tokens, infinite=infinite))
    tokens.expect(closer)
    return constants


def _read_sequence(tokens: Tokens) -> list[Constant]:
    """R's `seq` has its end, and Python's `range` does not."""
    function = tokens.take()
    tokens.expect("(")
    given: dict[str, float] = {}
    while not given or tokens.accept(","):
        name = next((name for name in ("from", "to", "by") if name not in given), "")
        if tokens.at("=", ahead=1):
            name = tokens.take().text
            tokens.take()
        if name not in ("from", "to", "by"):
            raise tokens.error(f"{function.text}() takes a start, an end and a step.", function.position)
        given[name] = read_number(tokens)
    tokens.expect(")")
    if not {"from", "to"} <= given.keys():
        raise tokens.error(f"{function.text}() needs a start and an end.", function.position)
    return _steps(tokens, given["from"], given["to"], given.get("by", 1.0), closed=function.text == "seq")


def _steps(tokens: Tokens, first: float, last: float, step: float, *, closed: bool) -> list[Constant]:
    span = (last - first) / step + (1e-10 if closed else -1e-10) if step else -1.0
    if not 0 <= span < MAX_LEVELS:
        raise tokens.error(f"a sequence has from 1 to {MAX_LEVELS:,} values.")
    tokens.spend(count := int(span) + 1)
    # 15 digits make 3 * 0.1 the 0.3 that was meant.
    return [Constant(float(f"{first + index * step:.15g}") + 0.0) for index in range(count)]
