"""A server's URL, and the HTTP client that reaches it."""

import httpx

from sketchvault.errors import InvalidInput
from sketchvault.openid.addresses import is_loopback

_TIMEOUT = httpx.Timeout(600, connect=10)


def server_url(url: str | None) -> str:
    """In the one spelling under which a sign-in is kept."""
    try:
        address = httpx.URL((url or "").strip())
    except httpx.InvalidURL:
        address = httpx.URL()
    extras = address.userinfo or address.query or address.fragment
    if address.scheme not in ("http", "https") or not address.host or extras:
        raise InvalidInput(
            "Give the server's URL, or set SKETCHVAULT_URL. It looks like http://127.0.0.1:8000, "
            "with no user name or query.",
            code="invalid_url",
        )
    return str(address).rstrip("/").removesuffix("/v1")


def http_for(url: str) -> httpx.Client:
    # A proxy from the environment would be handed the token, and its loopback is not ours.
    return httpx.Client(timeout=_TIMEOUT, trust_env=not (url.startswith("http:") and is_loopback(url)))
