"""Column names in messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from sketchvault.errors import InvalidInput

_MOST_LISTED = 12


def listed(names: Sequence[str]) -> str:
    """The names in quotes, cut short when there are many."""
    shown = ", ".join(f"'{name}'" for name in names[:_MOST_LISTED])
    return shown if len(names) <= _MOST_LISTED else f"{shown} and {len(names) - _MOST_LISTED} more"


def unknown_column(name: str, known: Iterable[str], what: str) -> InvalidInput:
    """The error for a name that is not `what`, with the nearest that is."""
    choices = list(known)
    nearest = get_close_matches(name[:200], choices, n=1)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from {listed(choices)}."
    return InvalidInput(f"'{name[:200]}' is not {what}. {hint}", code="unknown_column")
