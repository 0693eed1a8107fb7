"""HTTP methods as monitors and proxies expect them: HEAD wherever there is GET, and a whole Allow header."""

from starlette.requests import Request
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")


class HeadAsGet:
    """The server still sees HEAD in its own scope, and so leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET"}
        await self._app(scope, receive, send)


def allowed_methods(request: Request) -> str:
    """Each method of a path is a route of its own, and the router's refusal names only the first."""
    address = {"type": "http", "path": request.scope["path"], "headers": []}
    allowed = [
        method
        for method in _METHODS
        if any(route.matches({**address, "method": method})[0] is Match.FULL for route in request.app.routes)
    ]
    return ", ".join(allowed).replace("GET", "GET, HEAD")
