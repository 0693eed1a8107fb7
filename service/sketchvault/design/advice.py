"""Advice for a request that does not resolve, from its habits and from the catalogue."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from sketchvault.design.language.nearest import Texts, advised
from sketchvault.design.language.tree import write_constant, write_name
from sketchvault.design.remarks import Remarks, numbers_kept_as_text
from sketchvault.design.view import View
from sketchvault.errors import InvalidInput, Refused, SketchvaultError

Options = ParamSpec("Options")
Result = TypeVar("Result", bound="Remarked")

_FIELDS = ("formula", "columns", "absorb", "where")


class Remarked(Protocol):
    @property
    def remarks(self) -> Remarks: ...


def advising(
    resolve: Callable[Concatenate[View, Options], Result],
) -> Callable[Concatenate[View, Options], Result]:
    """Gives the errors of a function that resolves a request on a view their advice."""

    @wraps(resolve)
    def resolve_or_advise(view: View, /, *args: Options.args, **request: Options.kwargs) -> Result:
        try:
            return resolve(view, *args, **request)
        except (InvalidInput, Refused) as error:
            private = bool(request.get("private"))
            offered = {name for name in view.columns if view.offers(name, private=private)}
            texts: Texts = {field: request[field] for field in _FIELDS if request.get(field)}
            attempt: Callable[..., Result] = resolve
            raise advised(
                _with_cause(error, view, offered, private),
                texts,
                offered,
                lambda changes: attempt(view, **request | changes).remarks.check(),
                _guesses(error, texts, view, offered, private),
            ) from None

    return resolve_or_advise


def _with_cause(
    error: InvalidInput | Refused, view: View, offered: Collection[str], private: bool
) -> InvalidInput | Refused:
    name = error.details.get("column", "")
    if name not in offered or (column := view.columns[name]).type != "text":
        return error
    cause = numbers_kept_as_text(column, column.declared_levels if private else view.levels(column))
    return type(error)(f"{error.message} {cause}", code=error.code, **error.details) if cause else error


def _guesses(
    error: SketchvaultError, texts: Texts, view: View, offered: Collection[str], private: bool
) -> Iterator[Texts]:
    """What the error and the catalogue suggest, where no habit is to blame."""
    name = error.details.get("column", "")
    word = re.escape(write_name(name))
    patterns: Mapping[str, str] = {}
    if error.code == "unknown_column":
        patterns = {rf"([=!]=\s*){word}(?![\w.(])": write_constant(name)}
    elif error.code == "undeclared_column" and name in offered:
        patterns = {rf"()\b(?:C|factor|as\.factor|i)\({word}\)": f"cut({write_name(name)}, 4)"}
    elif error.code == "wrong_type":
        yield from _replaced(texts, r"""([=<>\[(,]\s*)['"](-?[\d.]+)['"]""", lambda m: m[1] + m[2])
        if name in offered:
            yield from _replaced(texts, rf"\bas\.numeric\({word}\)", lambda _: f"C({write_name(name)})")
            alone = rf"([~+]\s*)(?:{word}|as\.numeric\({word}\))(?=\s*(?:[+|]|$))"
            patterns = {alone: f"I({write_name(name)} - '1970-01-01')"}
    elif error.code == "invalid_formula" and name in offered and "formula" in texts:
        column = view.columns[name]
        levels = column.declared_levels if private else view.levels(column)
        if levels and levels.values:
            outcome = f"({write_name(name)} == {write_constant(levels.labels[0])})"
            yield {"formula": f"{outcome} ~{texts['formula'].partition('~')[2]}"}
    for pattern, replacement in patterns.items():
        yield from _replaced(texts, pattern, lambda match, new=replacement: match[1] + new)


def _replaced(texts: Texts, pattern: str, replacement: Callable[..., str]) -> Iterator[Texts]:
    changed = {
        field: re.sub(pattern, replacement, text) for field, text in texts.items() if isinstance(text, str)
    }
    if changes := {field: text for field, text in changed.items() if text != texts[field]}:
        yield changes
