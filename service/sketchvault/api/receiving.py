"""Streams an uploaded file, raw or multipart, to the data folder's own disk."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import BinaryIO

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool

from sketchvault.api.middleware import allow_body
from sketchvault.errors import InvalidInput, TooLarge
from sketchvault.vault.context.installation import Vault

_WRITE_BYTES = 2**20
_MAX_FORM_BYTES = 2**18


@dataclass
class Received:
    path: Path
    filename: str | None = None
    fields: dict[str, str] = field(default_factory=dict)
    """A multipart body's other fields."""


@asynccontextmanager
async def received_file(request: Request, vault: Vault) -> AsyncIterator[Received]:
    """Call only for a custodian: it lifts the limit on the body. The file is removed afterwards."""
    allow_body(request.scope, vault.settings.max_upload_bytes)
    media_type, parameters = parse_options_header(request.headers.get("content-type"))
    with vault.files.workspace() as folder:
        received = Received(folder / "upload")
        with received.path.open("wb") as file:
            form = None
            if media_type.lower() == b"multipart/form-data":
                form = _Form(parameters.get(b"boundary", b""), file, received)
            sink, pending = form or file, bytearray()
            async for chunk in request.stream():
                pending += chunk
                if len(pending) >= _WRITE_BYTES:
                    await run_in_threadpool(sink.write, bytes(pending))
                    pending.clear()
            sink.write(bytes(pending))
            if form is not None:
                form.finish()
        yield received


def add_option(options: dict[str, str], name: str, value: str) -> None:
    """Letting the last one win would silently drop, say, the first of two lists of missing codes."""
    if options.setdefault(name, value) != value:
        raise InvalidInput(f"The option {name[:60]!r} is given twice. Give it once.", code="bad_option")


def _file_name(given: bytes) -> str:
    """Fit for the ledger and for messages: one printable line, without the sender's folders."""
    name = PureWindowsPath(given.decode(errors="replace")).name
    return "".join(letter if letter.isprintable() else " " for letter in name).strip()[:255]


def _malformed(why: str) -> InvalidInput:
    return InvalidInput(f"The multipart body {why}. Send exactly one file.", code="invalid_multipart")


class _Form:
    """Sends the file part of a multipart body to `file`. Starlette's reader would spool it elsewhere."""

    def __init__(self, boundary: bytes, file: BinaryIO, received: Received) -> None:
        self._file, self._received = file, received
        self._header, self._value, self._text = bytearray(), bytearray(), bytearray()
        self._field: str | None = ""
        self._form_bytes, self._ended = 0, False
        if not 0 < len(boundary) <= 200:
            raise _malformed("has no usable boundary")
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: self._keep(self._header, data[start:end]),
                "on_header_value": lambda data, start, end: self._keep(self._value, data[start:end]),
                "on_header_end": self._end_header,
                "on_part_data": self._take_data,
                "on_part_end": self._end_part,
                "on_end": self._end,
            },
        )

    def write(self, data: bytes) -> None:
        try:
            self._parser.write(data)
        except FormParserError:
            raise _malformed("is malformed") from None

    def finish(self) -> None:
        if not self._ended:
            raise _malformed("is cut short")
        if self._received.filename is None:
            raise _malformed("holds no file")

    def _keep(self, buffer: bytearray, data: bytes) -> None:
        self._form_bytes += len(data)
        if self._form_bytes > _MAX_FORM_BYTES:
            raise TooLarge("The fields beside the file are too long.", code="body_too_large")
        buffer += data

    def _end_header(self) -> None:
        if self._header.lower() == b"content-disposition":
            _, parameters = parse_options_header(bytes(self._value))
            name = parameters.get(b"name", b"").decode(errors="replace")
            if b"filename" not in parameters and name != "file":
                self._field = name
            elif self._received.filename is None:
                self._field, self._received.filename = None, _file_name(parameters.get(b"filename", b""))
            else:
                raise _malformed("holds several files")
        self._header.clear()
        self._value.clear()

    def _take_data(self, data: bytes, start: int, end: int) -> None:
        if self._field is None:
            self._file.write(data[start:end])
        else:
            self._keep(self._text, data[start:end])

    def _end_part(self) -> None:
        if self._field:
            add_option(self._received.fields, self._field, self._text.decode(errors="replace"))
        self._field = ""
        self._text.clear()

    def _end(self) -> None:
        self._ended = True
