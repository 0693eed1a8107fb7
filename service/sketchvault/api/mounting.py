"""Serving under a path prefix, such as /vault.

Routes, links and redirects are all written from the service's own root. The prefix is taken off a request
here, and put on the addresses in an answer's headers here and in a page's markup by `console.pages`.
"""

import re

from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Where an address from the root begins, in each header that holds addresses.
_ADDRESSES = {b"location": re.compile(rb"^(?=/(?!/))"), b"link": re.compile(rb"(?<=<)(?=/(?!/))")}


def prefix_of(request: Request) -> str:
    prefix: str = request.app.state.vault.settings.path_prefix
    return prefix


def public_url(request: Request, path: str = "") -> str:
    """The whole URL by which the caller reaches `path`."""
    return f"{str(request.base_url).rstrip('/')}{prefix_of(request)}{path}"


class Mounted:
    """Answers with and without the prefix, so a proxy may strip it or not, and a local probe needs none."""

    def __init__(self, app: ASGIApp, *, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not self._prefix:
            return await self._app(scope, receive, send)
        prefix = self._prefix.encode()
        if f"{scope['path']}/".startswith(f"{self._prefix}/"):
            scope = {
                **scope,
                "path": scope["path"].removeprefix(self._prefix) or "/",
                "raw_path": scope["raw_path"].removeprefix(prefix) or b"/",
            }

        async def send_with_prefix(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    (name, _ADDRESSES[name].sub(prefix, value) if name in _ADDRESSES else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        return await self._app(scope, receive, send_with_prefix)
