"""Names of design columns, and the way back from a name to its coding.

Names are formulaic's, but a column or level whose spelling could be taken for something else is quoted.
"""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Literal

from sketchvault.design.language.tokens import quote
from sketchvault.design.language.tree import Factor, Name, write
from sketchvault.inference.model import INTERCEPT
from sketchvault.schema import Level

Coding = Literal["numeric", "reduced", "full"]
Part = tuple[tuple[str, Coding], ...]
"""Factors, each with its coding, whose product has at most one non-zero in a row."""

# Names are part of a release's id, so this list does not grow with the language.
_CALLS = "C|I|log|log1p|log2|log10|exp|sqrt|abs|floor|ceil|year|month|is_missing|min|max|ifelse"
_AMBIGUOUS_COLUMN = re.compile(rf"\A(?:{INTERCEPT}\Z|(?:{_CALLS})\()|[:\[`]")
_AMBIGUOUS_LEVEL = re.compile(r"\A(?:T\.|')|\]:")
_LEVEL = re.compile(r"\[(T\.)?(?:'(?:[^'\\]|\\.)*'|.*?)\](?=:|\Z)", re.DOTALL)


def factor_name(factor: Factor) -> str:
    if isinstance(factor, Name):
        return quote(factor.name, "`") if _AMBIGUOUS_COLUMN.search(factor.name) else factor.name
    return write(factor)


def dummy_names(name: str, levels: Iterable[Level], coding: Coding) -> list[str]:
    prefix = "T." if coding == "reduced" else ""
    texts = (quote(text, "'") if _AMBIGUOUS_LEVEL.search(text) else text for text in map(str, levels))
    return [f"{name}[{prefix}{text}]" for text in texts]


def crossed_names(names: Sequence[Sequence[str]]) -> list[str]:
    """Every product of one name from each factor, the first factor varying fastest."""
    return [":".join(reversed(choice)) for choice in product(*reversed(names))]


def part_of(column: str, names: Mapping[str, str]) -> Part | None:
    """The part that a column belongs to, given its term's factors as label to name, in order."""
    part: list[tuple[str, Coding]] = []
    rest = column + ":"
    for label, name in names.items():
        if rest.startswith(name + ":"):
            part.append((label, "numeric"))
            rest = rest[len(name) + 1 :]
        elif rest.startswith(name) and (level := _LEVEL.match(rest, len(name))):
            part.append((label, "reduced" if level[1] else "full"))
            rest = rest[level.end() + 1 :]
    return None if rest else tuple(part)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with a space before it, that offers the nearest known name. Empty if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold()[:200], folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
