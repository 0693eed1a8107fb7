"""`where`: any test of one row, as conditions that must all hold."""

from collections.abc import Iterator

from sketchvault.design.language.expressions import parse_expression
from sketchvault.design.language.limits import DesignLimits
from sketchvault.design.language.tree import COMPARISONS, Call, Constant, Expression, Name, is_test, write
from sketchvault.errors import InvalidInput

_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_OPPOSITE = {
    "==": "!=",
    "!=": "==",
    "<": ">=",
    "<=": ">",
    ">": "<=",
    ">=": "<",
    "in": "not in",
    "not in": "in",
}


def parse_filter(text: str, limits: DesignLimits) -> list[Call]:
    """The filter's conditions, in canonical form and order."""
    conditions = _conjuncts(_test(parse_expression(text, "where", limits)))
    by_text = {write(condition): condition for condition in conditions}
    return [by_text[key] for key in sorted(by_text)]


def is_plain(condition: Call) -> bool:
    """Whether it compares one column with constants, which every policy allows."""
    subject, *others = condition.arguments
    is_comparison = condition.function in _OPPOSITE and isinstance(subject, Name)
    return is_comparison and all(isinstance(other, Constant) for other in others)


def _conjuncts(node: Call) -> Iterator[Call]:
    if node.function == "and":
        for argument in node.arguments:
            assert isinstance(argument, Call)
            yield from _conjuncts(argument)
    else:
        yield node


def _test(node: Expression) -> Call:
    """With columns before constants, and no `not` before a comparison."""
    match node:
        case Call("I", (inner,)):
            return _test(inner)
        case Name() | Call("ifelse"):
            return Call("!=", (node, Constant(0.0)))
        case Call("not", (inner,)):
            test = _test(inner)
            opposite = _OPPOSITE.get(test.function)
            return Call(opposite, test.arguments) if opposite else Call("not", (test,))
        case Call("and" | "or" as operator, arguments):
            return Call(operator, tuple(map(_test, arguments)))
        case Call(operator, (Constant() as constant, Name() as column)) if operator in COMPARISONS:
            return Call(_MIRRORED[operator], (column, constant))
        case Call() if is_test(node):
            return node
    raise InvalidInput(
        f"A filter is a test of each row, and {write(node)!r} is not one. Compare it with something.",
        code="invalid_filter",
        field="where",
    )
