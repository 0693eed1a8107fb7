"""The style sheets, script and icon. Their addresses carry a digest, so browsers may keep them."""

import hashlib
from functools import cache
from pathlib import Path

from fastapi import APIRouter, Response

from sketchvault.errors import NotFound

router = APIRouter()

_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FILES = {
    path.name: (path.read_bytes(), _MEDIA_TYPES[path.suffix])
    for path in Path(__file__).with_name("static").iterdir()
    if path.suffix in _MEDIA_TYPES
}


@cache
def asset_url(name: str) -> str:
    return f"/static/{name}?v={hashlib.sha256(_FILES[name][0]).hexdigest()[:12]}"


@router.get("/static/{name}")
async def read_asset(name: str) -> Response:
    if name not in _FILES:
        raise NotFound("There is no such file.")
    content, media_type = _FILES[name]
    return Response(content, media_type=media_type, headers={"Cache-Control": "max-age=31536000, immutable"})
