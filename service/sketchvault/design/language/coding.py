"""Which dummies each term needs, so that a formula spans what it means with no redundant column.

A category spans the constant and its contrasts, so a term with k categories spans 2^k pieces. A term
gets the pieces that no earlier term has, merged by: rest + rest:contrasts = rest:all levels. The
choice among equal merges is formulaic's, so that the columns are too.
"""

from collections.abc import Collection, Iterator
from itertools import product
from typing import Literal

from sketchvault.design.language.formula import Formula, invalid_formula
from sketchvault.design.language.naming import Coding, Part
from sketchvault.design.language.terms import Term
from sketchvault.design.language.tree import Category, Grouping
from sketchvault.errors import TooLarge

Role = Literal["outcome", "exogenous", "endogenous", "instruments"]
ROLES: tuple[Role, ...] = ("outcome", "exogenous", "endogenous", "instruments")

MAX_CATEGORIES_IN_TERM = 8

_Piece = frozenset[tuple[str, Coding]]


def code_terms(formula: Formula, categories: Collection[str]) -> Iterator[tuple[Role, Term, list[Part]]]:
    """Each term's parts. Endogenous terms and instruments are each coded after the exogenous ones."""
    if formula.outcome:
        # A category of two levels is the dummy of its second.
        part: Part = tuple(
            (label, "reduced" if label in categories else "numeric") for label in formula.outcome
        )
        yield "outcome", formula.outcome, [part]
    omitting = {
        label
        for label, factor in formula.factors.items()
        if isinstance(factor, Category | Grouping) and factor.omits_base
    }
    exogenous: set[_Piece] = {frozenset()} if formula.intercept else set()
    for term in formula.exogenous:
        yield "exogenous", term, _parts(term, categories, omitting, exogenous)
    spanned = set(exogenous)
    for term in formula.endogenous:
        if not (parts := _parts(term, categories, omitting, spanned)):
            raise invalid_formula(
                f"{':'.join(term)!r} is endogenous, but the exogenous terms already span it. "
                "Give it one role."
            )
        yield "endogenous", term, parts
    spanned = set(exogenous)
    for term in formula.instruments:
        yield "instruments", term, _parts(term, categories, omitting, spanned)


def _parts(
    term: Term, categories: Collection[str], omitting: Collection[str], spanned: set[_Piece]
) -> list[Part]:
    """The parts that `term` adds to `spanned`, which is brought up to date."""
    if sum(label in categories for label in term) > MAX_CATEGORIES_IN_TERM:
        raise TooLarge(
            f"A term crosses more than {MAX_CATEGORIES_IN_TERM} categories. Use fewer.",
            code="too_many_columns",
        )
    choices: list[list[tuple[str, Coding] | None]] = [
        [(label, "reduced"), *[None] * (label not in omitting)]
        if label in categories
        else [(label, "numeric")]
        for label in term
    ]
    pieces = [frozenset(filter(None, choice)) for choice in product(*choices)]
    pieces = [piece for piece in pieces if piece not in spanned]
    spanned.update(pieces)
    return [tuple(sorted(piece, key=lambda factor: term.index(factor[0]))) for piece in _merge(pieces)]


def _merge(pieces: list[_Piece]) -> list[_Piece]:
    merged: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        for smaller in merged:
            if len(smaller) == len(piece) - 1 and smaller < piece:
                ((label, coding),) = piece - smaller
                if coding == "reduced":
                    merged.remove(smaller)
                    merged = _merge([*merged, smaller | {(label, "full")}])
                    break
        else:
            merged.append(piece)
    return merged
