"""After a request fails, the nearest one that works. It is tried first, so no advice is refused in turn."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from sketchvault.design.language.habits import nearest
from sketchvault.errors import SketchvaultError

Texts = dict[str, Any]
"""The fields of a request that hold a text, or a list of them."""

_LONGEST = 1_000  # beyond this the rules could be slow, and the advice unreadable


def advised(
    error: SketchvaultError,
    texts: Texts,
    columns: Collection[str],
    attempt: Callable[[Texts], object],
    guesses: Iterator[Texts] | None = None,
) -> SketchvaultError:
    """The error, with the same code. Its `nearest` has the fields to change, if `attempt` takes them."""
    if len(str(texts)) > _LONGEST:
        return error
    changes, reasons = _translated(texts, error.code, columns)
    message = " ".join(reasons) or error.message
    for candidate in (*([changes] if changes else ()), *(guesses or ())):
        try:
            attempt(candidate)
        except SketchvaultError as further:
            if reasons and candidate is changes:
                message += f" Besides that: {further.message}"
        else:
            wording = "; ".join(_shown(field, text) for field, text in candidate.items())
            advice = f"{' '.join(reasons) or error.message} The nearest that works: {wording}"
            return type(error)(advice, code=error.code, **error.details, nearest=candidate)
    return type(error)(message, code=error.code, **error.details)


def _shown(field: str, text: str | Sequence[str]) -> str:
    return text if isinstance(text, str) else f"{field} {', '.join(text)}"


def _translated(texts: Texts, code: str, columns: Collection[str]) -> tuple[Texts | None, list[str]]:
    changes: Texts = {}
    reasons: list[str] = []
    for field, given in texts.items():
        each = [given] if isinstance(given, str) else list(given)
        found = [nearest(text, is_filter=field == "where", code=code, columns=columns) for text in each]
        reasons += [reason for one in found for reason in one.reasons if reason not in reasons]
        if any(one.text is None for one in found):
            return None, reasons
        if (new := [one.text for one in found]) != [text.strip() for text in each]:
            changes[field] = new[0] if isinstance(given, str) else new
    return changes, reasons
