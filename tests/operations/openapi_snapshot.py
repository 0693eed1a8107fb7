"""The released API, and what would break a program written against it.

After a release: `python -m tests.operations.openapi_snapshot`.
"""

import json
import tempfile
from pathlib import Path

from tests.harness import in_process

SNAPSHOT = Path(__file__).with_name("openapi.json")

_PROSE = {"description", "summary", "title", "examples", "tags"}
_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def without_prose(node, *, names=False):
    if isinstance(node, dict):
        kept = {key: value for key, value in node.items() if names or key not in _PROSE}
        return {
            key: without_prose(value, names=not names and key == "properties") for key, value in kept.items()
        }
    return list(map(without_prose, node)) if isinstance(node, list) else node


def _options(schema, document):
    """A schema as its alternatives, with references followed."""
    if "$ref" in schema:
        return _options(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    if alternatives := schema.get("anyOf") or schema.get("oneOf"):
        return [option for each in alternatives for option in _options(each, document)]
    return [schema | {"enum": [schema["const"]]} if "const" in schema else schema]


class _Comparison:
    """`sent` schemas must still take all that they took. Answers must still hold all that they held."""

    def __init__(self, old, new):
        self.old, self.new = old, new

    def breaks(self):
        for path, operations in self.old["paths"].items():
            for method, old in operations.items():
                new = self.new["paths"].get(path, {}).get(method)
                for change in ["is gone"] if new is None else self._operation(old, new):
                    yield f"{method.upper()} {path}: {change}"

    def _operation(self, old, new):
        if new.get("security") and not old.get("security"):
            yield "needs a key"
        yield from self._schema(_parameters(old), _parameters(new), "parameters", sent=True)
        old_body, new_body = old.get("requestBody", {}), new.get("requestBody", {})
        if new_body.get("required") and not old_body.get("required"):
            yield "needs a body"
        yield from self._content(old_body, new_body, "body", sent=True)
        for status, response in old["responses"].items():
            if status in new["responses"]:
                yield from self._content(response, new["responses"][status], status, sent=False)
            elif status.startswith("2"):
                yield f"{status} is gone"

    def _content(self, old, new, where, *, sent):
        for media, content in old.get("content", {}).items():
            if (now := new.get("content", {}).get(media)) is None:
                yield f"{where} as {media} is gone"
            else:
                yield from self._schema(content.get("schema", {}), now.get("schema", {}), where, sent=sent)

    def _schema(self, old, new, where, *, sent):
        if sent and "default" in old and old["default"] != new.get("default"):
            yield f"{where} has another default"
        olds, news = _options(old, self.old), _options(new, self.new)
        for one in olds if sent else news:
            pairs = [(one, other) for other in news] if sent else [(other, one) for other in olds]
            yield from min((list(self._option(*pair, where, sent=sent)) for pair in pairs), key=len)

    def _option(self, old, new, where, *, sent):
        narrow, wide = (old.get("type"), new.get("type")) if sent else (new.get("type"), old.get("type"))
        if wide not in (None, narrow) and (narrow, wide) != ("integer", "number"):
            yield f"{where} has another type"
        if (
            "enum" in new
            and (sent or "enum" in old)
            and not all(x in new["enum"] for x in old.get("enum", [()]))
        ):
            yield f"{where} has lost values"
        if sent and _is_tighter(old, new):
            yield f"{where} has a tighter limit"
        needed, given = (new, old) if sent else (old, new)
        for name in set(needed.get("required", ())) - set(given.get("required", ())):
            yield f"{where}.{name} {'is now required' if sent else 'may be absent'}"
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self._schema(schema, new["properties"][name], f"{where}.{name}", sent=sent)
            else:
                yield f"{where}.{name} is gone"
        for part in ("items", "additionalProperties"):
            if isinstance(old.get(part), dict) and isinstance(new.get(part), dict):
                yield from self._schema(old[part], new[part], f"{where}[]", sent=sent)
        for first, second in zip(old.get("prefixItems", ()), new.get("prefixItems", ()), strict=False):
            yield from self._schema(first, second, f"{where}[]", sent=sent)


def _parameters(operation):
    named = {f"{each['in']}:{each['name']}": each for each in operation.get("parameters", ())}
    return {
        "properties": {name: each["schema"] for name, each in named.items()},
        "required": [name for name, each in named.items() if each.get("required")],
    }


def _is_tighter(old, new):
    return (
        any(new[bound] > old.get(bound, float("-inf")) for bound in _LOWER_BOUNDS if bound in new)
        or any(new[bound] < old.get(bound, float("inf")) for bound in _UPPER_BOUNDS if bound in new)
        or new.get("pattern") not in (None, old.get("pattern"))
    )


def breaking_changes(old, new):
    return list(_Comparison(old, new).breaks())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, in_process(Path(folder)) as service:
        document = without_prose(service.http.get("/openapi.json").json())
    SNAPSHOT.write_text(json.dumps(document, separators=(",", ":")) + "\n")
