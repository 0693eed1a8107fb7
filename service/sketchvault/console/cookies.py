"""The console's one cookie, and the token that ties a form to it."""

import hmac

from fastapi import Request, Response

from sketchvault.errors import Forbidden


def _is_secure(request: Request) -> bool:
    # The header needs no trust: a browser that lies in it only makes its own cookie stricter.
    return "https" in (request.url.scheme, request.headers.get("x-forwarded-proto"))


def _name(request: Request) -> str:
    # With the prefix, a neighbouring subdomain cannot plant a cookie of its own.
    return "__Host-sketchvault" if _is_secure(request) else "sketchvault"


def cookie_of(request: Request) -> str:
    return request.cookies.get(_name(request), "")


def set_cookie(request: Request, response: Response, value: str) -> None:
    """It lasts until the browser closes. An empty value removes it."""
    response.set_cookie(
        _name(request),
        value,
        max_age=None if value else 0,
        httponly=True,
        samesite="lax",
        secure=_is_secure(request),
    )


def form_token(cookie: str) -> str:
    return hmac.digest(cookie.encode(), b"form", "sha256").hex()


def check_same_origin(request: Request) -> None:
    if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
        raise _foreign_form()


def check_form_token(request: Request, token: str) -> None:
    cookie = cookie_of(request)
    if not cookie or not hmac.compare_digest(token.encode(), form_token(cookie).encode()):
        raise _foreign_form()


def _foreign_form() -> Forbidden:
    return Forbidden(
        "This form is out of date or came from another site, so nothing was done. "
        "Go back, reload the page and try again. The console needs cookies.",
        code="foreign_form",
    )
