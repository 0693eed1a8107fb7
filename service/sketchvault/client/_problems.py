"""From a problem document back to the error that the server raised."""

from collections.abc import Iterator, Mapping
from typing import Any

import httpx

from sketchvault import errors
from sketchvault.contract.common import Problem
from sketchvault.errors import SketchvaultError

_GATEWAY_STATUSES = (502, 503, 504)


def _tree(root: type[SketchvaultError]) -> Iterator[type[SketchvaultError]]:
    yield root
    for child in root.__subclasses__():
        if child.__module__ == errors.__name__:
            yield from _tree(child)


_BY_CODE = {kind.code: kind for kind in _tree(SketchvaultError)}
# A 403 that is not `wrong_role` comes from the policy.
_BY_STATUS = {kind.status: kind for kind in reversed(_BY_CODE.values())} | {403: errors.Refused}


def error_in(document: Mapping[str, Any]) -> SketchvaultError:
    problem = Problem.model_validate(document)
    kind = _BY_CODE.get(problem.code) or _BY_STATUS.get(problem.status, SketchvaultError)
    error = kind(problem.detail, code=problem.code)
    error.details.update(problem.model_extra or {})
    return error


def error_of(response: httpx.Response) -> SketchvaultError:
    try:
        return error_in(response.json())
    except ValueError:
        return foreign_answer(response)


def foreign_answer(response: httpx.Response) -> SketchvaultError:
    """For what a proxy, or some other service, has answered."""
    status = response.status_code
    if status in _GATEWAY_STATUSES:
        return errors.Unavailable(
            f"A proxy answered {status}: it cannot reach the server.", code="unreachable"
        )
    if status in (errors.TooLarge.status, errors.TooFast.status):
        return _BY_STATUS[status](f"A proxy answered {status} {response.reason_phrase}. Ask the custodian.")
    moved = f" It points to {response.headers['location']}." if response.has_redirect_location else ""
    return SketchvaultError(
        f"{response.url.copy_with(query=None, userinfo=b'')} answered {status}, and not as this client "
        f"expects of Sketchvault.{moved} Check the URL.",
        code="unexpected_answer",
    )
