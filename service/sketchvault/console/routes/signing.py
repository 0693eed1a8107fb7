"""Signing in with a key, and out."""

import secrets

from fastapi import Request, Response

from sketchvault.api.gate import OpenVault
from sketchvault.console import cookies
from sketchvault.console.pages import local, page, page_router, redirect
from sketchvault.console.visitors import CHECKED, Posted, gate_of
from sketchvault.errors import TooFast, Unauthenticated
from sketchvault.vault.identity import sign_ins

router = page_router()


@router.get("/sign-in")
def sign_in_form(request: Request) -> Response:
    # The form needs a cookie to be tied to. This one signs nobody in, and is replaced by one that does.
    cookie = cookies.cookie_of(request) or secrets.token_urlsafe(32)
    response = page(request, "sign_in", csrf=cookies.form_token(cookie))
    if not cookies.cookie_of(request):
        cookies.set_cookie(request, response, cookie)
    return response


@router.post("/sign-in")
def sign_in(request: Request, vault: OpenVault, fields: Posted) -> Response:
    wanted = local(fields.get("next", ""))
    try:
        actor = gate_of(request).sign_in(request, fields.get("token", "").strip())
    except (Unauthenticated, TooFast) as error:
        return page(request, "sign_in", values={"next": wanted}, error=error)
    sign_ins.end(vault, cookies.cookie_of(request))
    response = redirect(wanted)
    cookies.set_cookie(request, response, sign_ins.begin(vault, actor))
    return response


@router.post("/sign-out", dependencies=CHECKED)
def sign_out(request: Request, vault: OpenVault) -> Response:
    sign_ins.end(vault, cookies.cookie_of(request))
    response = redirect("/sign-in", done="signed_out")
    cookies.set_cookie(request, response, "")
    return response
