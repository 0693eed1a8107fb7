"""The files that the database points at, and whether they still hold what was stored."""

from dataclasses import dataclass

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from sketchvault.exports.downloads import matrix_sha256
from sketchvault.storage.files import file_sha256
from sketchvault.storage.models import SketchRow, VersionRow
from sketchvault.vault.context.installation import Vault


@dataclass(frozen=True)
class StoredFile:
    name: str
    label: str
    sha256: str
    """Of a version's bytes, or of a sketch's numbers."""
    shape: tuple[int, int] | None = None
    """A sketch's; the digest of its numbers does not cover that."""


def stored_files(session: Session) -> list[StoredFile]:
    versions = select(VersionRow.file, VersionRow.dataset, VersionRow.number, VersionRow.sha256)
    sketches = select(SketchRow.file, SketchRow.id, SketchRow.sha256, SketchRow.info)
    return [
        StoredFile(file, f"version {number} of {dataset!r}", sha256)
        for file, dataset, number, sha256 in session.execute(versions.where(~VersionRow.erased))
    ] + [
        StoredFile(file, f"sketch {sketch}", sha256, (info["size"], len(info["columns"])))
        for file, sketch, sha256, info in session.execute(
            sketches.where(~SketchRow.erased).execution_options(yield_per=100)
        )
    ]


def damage(vault: Vault, stored: StoredFile, bytes_sha256: str | None = None) -> str | None:
    """What is wrong with the file, if anything. A known `bytes_sha256` spares reading a version again."""
    path = vault.files.path(stored.name)
    try:
        if stored.shape is None:
            whole = (bytes_sha256 or file_sha256(path)) == stored.sha256
        else:
            matrix = np.load(path, mmap_mode="r")
            whole = matrix.shape == stored.shape and matrix_sha256(matrix) == stored.sha256
    except OSError as error:
        return f"The file of {stored.label}, {stored.name}, cannot be read: {error.strerror}."
    except Exception:  # a damaged header fails in NumPy's parser in many ways
        whole = False
    return None if whole else f"The file of {stored.label}, {stored.name}, does not match its digest."


def was_erased(vault: Vault, stored: StoredFile) -> bool:
    """Whether its dataset has been retired since the file was listed."""
    table = VersionRow if stored.shape is None else SketchRow
    with vault.database.read() as session:
        return bool(session.scalar(select(table.erased).where(table.file == stored.name)))
