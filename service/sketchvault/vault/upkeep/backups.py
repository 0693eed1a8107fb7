"""Backups that are consistent while the service runs, and their restoring."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from sketchvault.errors import Conflict, Unavailable
from sketchvault.settings import Settings
from sketchvault.storage.archive import CHUNK_BYTES, ArchiveWriter, Manifest
from sketchvault.storage.dump import dump_rows, lasting_tables
from sketchvault.storage.files import private_file
from sketchvault.storage.migrate import SCHEMA_REVISIONS
from sketchvault.storage.models import VaultRow, now
from sketchvault.storage.restoring import restore_store
from sketchvault.storage.store import FORMAT_VERSION
from sketchvault.vault.context.installation import OPERATOR, Vault
from sketchvault.vault.oversight.stored_files import damage, stored_files, was_erased
from sketchvault.vault.oversight.verification import Verification, verify


@dataclass(frozen=True)
class Backup:
    manifest: Manifest
    faults: list[str]
    """Stored files that were missing or damaged. The rest is still worth having."""


def back_up(vault: Vault, target: Path | BinaryIO, *, include_master_key: bool) -> Backup:
    try:
        with _new_file(target) if isinstance(target, Path) else nullcontext(target) as output:
            backup = _write(vault, output, include_master_key)
            output.flush()
    except OSError as error:
        raise Unavailable(f"The backup cannot be written: {error.strerror}.") from None
    details = {"ledger_length": backup.manifest.ledger_length, "with_master_key": include_master_key}
    with vault.database.write() as session:
        vault.ledger.append(session, "backup", OPERATOR.name, details=details)
    return backup


@contextmanager
def _new_file(target: Path) -> Iterator[BinaryIO]:
    if target.exists():
        raise Conflict(f"{target} exists, and a backup overwrites nothing. Give a new file's name.")
    with private_file(target) as file:
        yield file


def _write(vault: Vault, output: BinaryIO, include_master_key: bool) -> Backup:
    """Stored files never change, so those that one snapshot names can be copied after it has ended."""
    with zipfile.ZipFile(output, "w") as zipped:
        with vault.database.snapshot() as session:
            archive = ArchiveWriter(zipped, _manifest(session.info["vault"]))
            connection, files = session.connection(), stored_files(session)
            for table in lasting_tables(connection):
                archive.add(f"tables/{table.name}.jsonl", dump_rows(connection, table))
        faults = []
        for stored in files:
            with suppress(FileNotFoundError), vault.files.path(stored.name).open("rb") as file:
                archive.add(stored.name, iter(partial(file.read, CHUNK_BYTES), b""))
            if fault := damage(vault, stored, archive.manifest.members.get(stored.name)):
                if was_erased(vault, stored):
                    raise Conflict("A dataset was retired while the backup ran. Run it again.")
                faults.append(fault)
        archive.finish(vault.store.master_key, include_master_key=include_master_key)
    return Backup(archive.manifest, faults)


def _manifest(row: VaultRow) -> Manifest:
    return Manifest(
        format=FORMAT_VERSION,
        revision=SCHEMA_REVISIONS[-1],
        vault=row.id,
        key_check=row.key_check,
        created_at=now(),
        ledger_length=row.ledger_length,
    )


def restore(
    settings: Settings, source: Path | BinaryIO, *, master_key_file: Path | None = None
) -> tuple[Manifest, Verification]:
    manifest = restore_store(settings, source, master_key_file=master_key_file)
    with Vault(settings, create=False) as vault:
        details = {"backup_at": manifest.created_at.isoformat(), "ledger_length": manifest.ledger_length}
        with vault.database.write() as session:
            vault.ledger.append(session, "restore", OPERATOR.name, details=details)
        return manifest, verify(vault)
