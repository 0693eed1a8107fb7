"""Opens a data folder and its database together, and checks that they belong to each other."""

import hmac
import json
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from sketchvault.errors import Misconfigured, Unavailable
from sketchvault.settings import Settings
from sketchvault.sketching.keystream import derive_key
from sketchvault.storage.database import Database, database_url
from sketchvault.storage.files import FileStore, write_private
from sketchvault.storage.ledger import Ledger
from sketchvault.storage.migrate import ensure_schema
from sketchvault.storage.models import SketchRow, VaultRow, VersionRow

FORMAT_VERSION = 1
MANIFEST_FILE = "vault.json"
MASTER_KEY_FILE = "master.key"
_STARTUP_LOCK = "startup.lock"


@dataclass(frozen=True)
class Store:
    database: Database
    files: FileStore
    ledger: Ledger
    master_key: bytes = field(repr=False)

    def close(self) -> None:
        self.files.close()
        self.database.close()


def master_key_path(settings: Settings) -> Path:
    return settings.master_key_file or settings.data_dir / MASTER_KEY_FILE


def read_master_key(path: Path) -> bytes:
    try:
        key = bytes.fromhex(path.read_text().strip())
    except OSError as error:
        raise Misconfigured(
            f"The master key {path} cannot be read ({error.strerror}). Put back the key that this vault "
            "was made with, or point SKETCHVAULT_MASTER_KEY_FILE at it."
        ) from None
    except ValueError:
        key = b""
    if len(key) != 32:
        raise Misconfigured(f"The master key {path} must hold 64 hexadecimal digits.")
    return key


def key_check(master_key: bytes) -> str:
    return derive_key(master_key, "key-check", b"").hex()


@contextmanager
def exclusive_start(settings: Settings) -> Iterator[Path]:
    """The data folder, under its start-up lock. A failure inside is told as a fault of the set-up."""
    root = settings.data_dir.resolve()
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(root / _STARTUP_LOCK):
            yield root
    except OSError as error:
        raise Misconfigured(f"The data folder {root} cannot be used: {error}.") from None
    except (Unavailable, DBAPIError) as error:
        cause = getattr(error, "orig", None) or getattr(error.__cause__, "orig", error)
        raise Misconfigured(
            f"The database cannot be opened ({str(cause).splitlines()[0]}). Check that it runs, that its "
            "user may create tables, and SKETCHVAULT_DATABASE_URL."
        ) from None


def open_store(settings: Settings, *, create: bool = True, upgrade: bool = False) -> Store:
    if not create and not (settings.data_dir / MANIFEST_FILE).is_file():
        raise Misconfigured(
            f"{settings.data_dir.resolve()} is not a Sketchvault data folder. "
            "Give the right one with --data-dir."
        )
    with exclusive_start(settings) as root, ExitStack() as on_failure:
        folder_id = _folder_id(root)
        database = Database(database_url(settings), connections=settings.database_connections)
        on_failure.callback(database.close)
        ensure_schema(database, upgrade=upgrade)
        master_key = _pair(settings, database, folder_id)
        store = Store(database, FileStore(root), Ledger(master_key), master_key)
        erase_retired(store)
        _sweep(store)  # first, since it may free the room that `claim` needs
        store.files.claim()
        on_failure.pop_all()
        return store


def write_manifest(root: Path, vault_id: str) -> None:
    write_private(root / MANIFEST_FILE, json.dumps({"format": FORMAT_VERSION, "id": vault_id}) + "\n")


def _folder_id(root: Path) -> str | None:
    if not (root / MANIFEST_FILE).exists():
        return None
    try:
        manifest = json.loads((root / MANIFEST_FILE).read_text())
        version, folder_id = manifest["format"], str(manifest["id"])
    except (ValueError, KeyError, TypeError):
        raise Misconfigured(f"{root / MANIFEST_FILE} is damaged. Put it back from a backup.") from None
    if version != FORMAT_VERSION:
        raise Misconfigured(
            f"The data folder has format {version}, and this Sketchvault reads format {FORMAT_VERSION}. "
            "Install the newer Sketchvault that wrote it."
        )
    return folder_id


def _pair(settings: Settings, database: Database, folder_id: str | None) -> bytes:
    """The master key, once folder, database and key are known to match. A new vault gets all three."""
    key_path = master_key_path(settings)
    with database.write() as session:
        vault: VaultRow | None = session.info["vault"]
        if folder_id is not None and (vault is None or vault.id != folder_id):
            raise Misconfigured(
                "This data folder belongs to another database; starting would reset its budgets. "
                "Set SKETCHVAULT_DATABASE_URL to the database it was made with, or restore a backup."
            )
        if vault is None and settings.master_key_file is None and not key_path.exists():
            write_private(key_path, secrets.token_hex(32) + "\n")
        master_key = read_master_key(key_path)
        if vault is None:
            vault = VaultRow(
                id=secrets.token_hex(16),
                key_check=key_check(master_key),
                ledger_length=0,
                ledger_head="",
                ledger_seal=Ledger(master_key).seal(0, ""),
            )
            session.add(vault)
        elif not hmac.compare_digest(vault.key_check, key_check(master_key)):
            raise Misconfigured(
                f"The master key {key_path} is not the one this database was made with. "
                "Put back the original key, or point SKETCHVAULT_MASTER_KEY_FILE at it."
            )
        elif folder_id is None and session.scalar(select(VersionRow.file).limit(1)):
            raise Misconfigured(
                "This database belongs to another data folder. Give that folder with --data-dir."
            )
    if folder_id is None:
        write_manifest(settings.data_dir, vault.id)
    return master_key


def erase_retired(store: Store) -> None:
    """Delete the files that the database marks as erased."""
    with store.database.read() as session:
        for table in (VersionRow, SketchRow):
            for name in session.scalars(select(table.file).where(table.erased)):
                store.files.path(name).unlink(missing_ok=True)


def sweep(store: Store) -> None:
    """Remove leftovers while the service runs. It takes no lock unless there seem to be some."""
    if store.files.pending() or store.files.abandoned():
        with FileLock(store.files.path(_STARTUP_LOCK)):
            _sweep(store)


def _sweep(store: Store) -> None:
    # Under the write lock, so that the commit behind each pending file has either landed or been undone.
    with store.database.write() as session:
        store.files.sweep(
            lambda name: any(
                session.scalar(select(table.file).where(table.file == name).limit(1))
                for table in (VersionRow, SketchRow)
            )
        )
