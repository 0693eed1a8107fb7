"""`where`: comparisons of a column with constants, joined by `and`."""

from collections.abc import Iterator

from sketchvault.design.language.expressions import parse_expression
from sketchvault.design.language.limits import DesignLimits
from sketchvault.design.language.tree import Call, Constant, Expression, Name, write
from sketchvault.errors import InvalidInput

_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def parse_filter(text: str, limits: DesignLimits) -> list[Call]:
    """The filter's conditions, each with its column first, in canonical order."""
    conditions = map(_condition, _conjuncts(parse_expression(text, "where", limits)))
    by_text = {write(condition): condition for condition in conditions}
    return [by_text[key] for key in sorted(by_text)]


def _conjuncts(node: Expression) -> Iterator[Expression]:
    if isinstance(node, Call) and node.function == "and":
        for argument in node.arguments:
            yield from _conjuncts(argument)
    else:
        yield node


def _condition(node: Expression) -> Call:
    hint = "Join such comparisons with 'and'."
    match node:
        case Call("in" | "not in", (Name(), *_)):
            return node
        case Call(operator, (Name(), Constant())) if operator in _MIRRORED:
            return node
        case Call(operator, (Constant() as constant, Name() as column)) if operator in _MIRRORED:
            return Call(_MIRRORED[operator], (column, constant))
        case Call(operator, (Name(), Name())) if operator in _MIRRORED:
            hint = "Text needs quotes, as in region == 'south'."
        case Call("or"):
            hint = "For a choice of values write x in [1, 2]."
        case Name():
            hint = f"Write {write(node)} == true, for example."
    raise InvalidInput(
        f"A filter compares a column with constants (== != < <= > >= in), and {write(node)!r} does not. "
        + hint,
        code="invalid_filter",
        field="where",
    )
