"""How a failed command ends: its words on standard error, and its exit code."""

import json
import sys

from sketchvault import errors
from sketchvault.errors import SketchvaultError

# In order, since a refusal is a kind of Forbidden. Typer ends with 2 for bad usage, and 130 on Ctrl-C.
_EXIT_CODES: list[tuple[tuple[type[SketchvaultError], ...], int]] = [
    ((errors.InvalidInput, errors.TooLarge), 2),
    ((errors.Refused,), 5),
    ((errors.Unauthenticated, errors.Forbidden), 3),
    ((errors.NotFound,), 4),
    ((errors.Conflict,), 6),
    ((errors.Unavailable, errors.TooFast), 7),
]
EXIT_CODES_HELP = (
    "Exit codes: 0 done, 1 failed, 2 bad input, 3 no valid key or the wrong role, 4 not found, "
    "5 refused by the policy, 6 conflict, 7 busy or unreachable."
)


def exit_code(error: SketchvaultError) -> int:
    return next((code for kinds, code in _EXIT_CODES if isinstance(error, kinds)), 1)


def report(error: SketchvaultError, *, as_json: bool = False) -> int:
    """Print the error, with any notes that say what to type next, and return the exit code."""
    from sketchvault.exports.text import printable

    if as_json:
        from sketchvault.contract.common import problem_for

        print(json.dumps(problem_for(error).model_dump(), default=str), file=sys.stderr)
    else:
        text = "\n\n".join([f"{error.code}: {error.message}", *getattr(error, "__notes__", [])])
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)
    return exit_code(error)
