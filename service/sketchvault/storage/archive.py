"""A backup's file: a ZIP whose manifest lists each member's digest and is signed with the master key."""

import hashlib
import hmac
import json
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import BinaryIO

from pydantic import BaseModel

from sketchvault.errors import Corrupt, Misconfigured
from sketchvault.sketching.keystream import derive_key
from sketchvault.storage.migrate import SCHEMA_REVISIONS
from sketchvault.storage.store import FORMAT_VERSION, MASTER_KEY_FILE, key_check

CHUNK_BYTES = 2**20

_MANIFEST = "manifest.json"
_SIGNATURE = "manifest.mac"
_MEMBER = re.compile(r"(tables|versions|sketches)/\w[\w.-]*")


class Manifest(BaseModel):
    format: int
    revision: str
    """Of the database's schema."""
    vault: str
    key_check: str
    created_at: datetime
    ledger_length: int
    members: dict[str, str] = {}
    """SHA-256 by name."""


def _signature(master_key: bytes, manifest: bytes) -> bytes:
    return hmac.digest(derive_key(master_key, "backup", b""), manifest, "sha256").hex().encode()


class ArchiveWriter:
    def __init__(self, archive: zipfile.ZipFile, manifest: Manifest) -> None:
        self._zip, self.manifest = archive, manifest

    def add(self, name: str, chunks: Iterable[bytes]) -> None:
        member = zipfile.ZipInfo(name, self.manifest.created_at.timetuple()[:6])
        # Text shrinks many times over; floating-point numbers hardly at all.
        member.compress_type = zipfile.ZIP_DEFLATED if name.startswith("tables/") else zipfile.ZIP_STORED
        digest = hashlib.sha256()
        with self._zip.open(member, "w", force_zip64=True) as file:
            for chunk in chunks:
                digest.update(chunk)
                file.write(chunk)
        self.manifest.members[name] = digest.hexdigest()

    def finish(self, master_key: bytes, *, include_master_key: bool) -> None:
        manifest = self.manifest.model_dump_json(indent=1).encode()
        self._zip.writestr(_MANIFEST, manifest)
        self._zip.writestr(_SIGNATURE, _signature(master_key, manifest))
        if include_master_key:
            self._zip.writestr(MASTER_KEY_FILE, master_key.hex() + "\n")


def _damaged(why: str) -> Corrupt:
    return Corrupt(f"This is not a whole Sketchvault backup: {why}. Use another copy.")


@contextmanager
def _damage_told() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, RuntimeError) as error:
        raise _damaged("it is damaged, cut short or some other file") from error


class ArchiveReader:
    @_damage_told()
    def __init__(self, file: BinaryIO) -> None:
        self._zip = zipfile.ZipFile(file)
        self._signed = self._zip.read(_MANIFEST)
        fields = json.loads(self._signed)
        if fields["format"] > FORMAT_VERSION or fields["revision"] not in SCHEMA_REVISIONS:
            raise Misconfigured("A newer Sketchvault wrote this backup. Install that one to restore it.")
        self.manifest = Manifest.model_validate(fields)
        if not all(map(_MEMBER.fullmatch, self.manifest.members)):
            raise _damaged("it names a file outside a data folder")

    def master_key(self) -> bytes | None:
        if MASTER_KEY_FILE not in self._zip.namelist():
            return None
        with _damage_told():
            return bytes.fromhex(self._zip.read(MASTER_KEY_FILE).decode())

    def fits(self, master_key: bytes) -> bool:
        return key_check(master_key) == self.manifest.key_check

    def authenticate(self, master_key: bytes) -> None:
        with _damage_told():
            if not hmac.compare_digest(self._zip.read(_SIGNATURE), _signature(master_key, self._signed)):
                raise _damaged("its manifest has been changed")

    def read(self, name: str, *, by_line: bool = False) -> Iterator[bytes]:
        """Raises `Corrupt` at the latest after the last piece, so use none for good before the end."""
        digest = hashlib.sha256()
        with _damage_told(), self._zip.open(name) as file:
            while piece := file.readline() if by_line else file.read(CHUNK_BYTES):
                digest.update(piece)
                yield piece
        if digest.hexdigest() != self.manifest.members[name]:
            raise _damaged(f"{name} has been changed")
