"""The API reference, rendered from the OpenAPI document. Like that document, it needs no key."""

import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fastapi import Request, Response
from markupsafe import Markup, escape

from sketchvault.api.gate import OpenVault
from sketchvault.api.mounting import public_url
from sketchvault.console import cookies
from sketchvault.console.pages import page, page_router
from sketchvault.errors import Unauthenticated, Unavailable
from sketchvault.vault.identity import sign_ins

router = page_router()

_Schema = dict[str, Any]
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


@dataclass(frozen=True)
class _Member:
    """A parameter, or a field of a document."""

    name: str
    type: Markup
    required: bool
    description: str
    limits: list[str]
    place: str


def _either(types: Iterable[Markup]) -> Markup:
    return Markup(" | ").join(dict.fromkeys(types))


def _type(schema: _Schema) -> Markup:
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return Markup('<a href="#schema-{0}">{0}</a>').format(name)
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return _either(map(_type, choices))
    if "enum" in schema or "const" in schema:
        return _either(escape(json.dumps(value)) for value in schema.get("enum") or [schema["const"]])
    if "prefixItems" in schema:
        return Markup("[{}]").format(Markup(", ").join(map(_type, schema["prefixItems"])))
    if schema.get("type") == "array":
        return Markup("list of {}").format(_type(schema.get("items", {})))
    if isinstance(values := schema.get("additionalProperties"), dict):
        return Markup("map of {}").format(_type(values))
    return escape(schema.get("format") or schema.get("type") or "any")


def _member(name: str, schema: _Schema, *, required: bool, description: str = "", place: str = "") -> _Member:
    limits = [
        f"{sign} {choice[limit]:g}"
        for choice in schema.get("anyOf", [schema])
        for limit, sign in _LIMITS.items()
        if limit in choice
    ]
    if schema.get("default") not in (None, "", [], {}):
        limits.append(f"default {json.dumps(schema['default'])}")
    return _Member(name, _type(schema), required, description or schema.get("description", ""), limits, place)


def _contents(holder: _Schema) -> dict[str, Markup | None]:
    return {
        media: _type(content["schema"]) if content.get("schema") else None
        for media, content in holder.get("content", {}).items()
    }


def _operation(method: str, path: str, operation: _Schema) -> dict[str, Any]:
    parameters = [
        _member(
            each["name"],
            each["schema"],
            required=each.get("required", False),
            description=each.get("description", ""),
            place=each["in"],
        )
        for each in operation.get("parameters", ())
    ]
    return {
        "id": operation["operationId"],
        "method": method.upper(),
        "path": path,
        "description": operation.get("description", ""),
        "public": not operation.get("security"),
        "parameters": parameters,
        "body": _contents(operation.get("requestBody", {})),
        "answers": {
            status: _contents(answer) for status, answer in operation["responses"].items() if status < "400"
        },
    }


def _document(schema: _Schema) -> dict[str, Any]:
    required = schema.get("required", ())
    fields = [
        _member(name, field, required=name in required)
        for name, field in schema.get("properties", {}).items()
    ]
    return {"description": schema.get("description", ""), "fields": fields, "type": _type(schema)}


@router.get("/docs")
def reference_page(request: Request, vault: OpenVault) -> Response:
    if cookie := cookies.cookie_of(request):
        with suppress(Unauthenticated, Unavailable):  # the visitor only decides which menu is shown
            request.state.visitor = sign_ins.holder(vault, cookie)
    openapi = request.app.openapi()
    groups, errors = defaultdict(list), dict[str, str]()
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            groups[operation.get("tags", ["service"])[-1]].append(_operation(method, path, operation))
            errors |= {k: v["description"] for k, v in operation["responses"].items() if k >= "400"}
    documents = {name: _document(schema) for name, schema in sorted(openapi["components"]["schemas"].items())}
    return page(
        request,
        "reference",
        info=openapi["info"],
        origin=public_url(request),
        groups=groups,
        errors=errors,
        documents=documents,
    )
