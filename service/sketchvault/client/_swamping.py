"""The warning that comes before epsilon is spent on a fit that noise is likely to swamp."""

import inspect
import warnings

from sketchvault.client._connection import Connection
from sketchvault.contract.sketches import FreshFitRequest, NoiseQuote, SketchRequest
from sketchvault.errors import InvalidInput, Refused, SwampedFitWarning


def warn_of_swamping(connection: Connection, request: SketchRequest) -> None:
    """A caller who has made the warning an error pays nothing."""
    if request.epsilon is None:
        return
    asked = request.model_dump(mode="json", exclude_unset=True, include=set(FreshFitRequest.model_fields))
    try:
        quote = connection.call(NoiseQuote, "POST", "noise-quotes", asked)
    except (InvalidInput, Refused):  # the request itself will say so, and a refusal must reach the ledger
        return
    if quote.would_charge:
        for text in quote.warnings:
            warnings.warn(text, SwampedFitWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    return level
