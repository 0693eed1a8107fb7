"""Reading sketches that exist."""

import numpy as np
from sqlalchemy import exists, or_, select

from sketchvault.contract.common import Page
from sketchvault.contract.downloads import encode, matrix_sha256
from sketchvault.contract.sketches import Format, SketchInfo
from sketchvault.errors import Corrupt
from sketchvault.releases import access
from sketchvault.releases.vault import Actor, Vault
from sketchvault.sketching.blocks import Floats
from sketchvault.storage.models import DatasetRow, RequesterRow, SketchRow

# A download holds the matrix, the encoder's copy and up to 25 characters for each number.
_DOWNLOAD_BYTES_PER_CELL = 48
_SMALL_CELLS = 500_000


def load_matrix(vault: Vault, row: SketchRow) -> Floats:
    try:
        matrix: Floats = np.load(vault.files.path(row.file))
    except (OSError, ValueError, EOFError):
        matrix = np.empty(0)
    if matrix_sha256(matrix) != row.sha256:
        raise Corrupt(
            "This sketch's file is missing or damaged. The custodian should run `sketchvault verify`."
        )
    return matrix


def read_sketch(vault: Vault, actor: Actor, sketch: str) -> SketchInfo:
    with vault.database.read() as session:
        return access.info_of(vault, access.readable_sketch(vault, session, actor, sketch))


def list_sketches(
    vault: Vault, actor: Actor, *, dataset: str | None = None, cursor: str | None = None, limit: int = 100
) -> Page[SketchInfo]:
    """Newest first. An analyst sees their own and the custodians'."""
    query = select(SketchRow).where(~SketchRow.erased).order_by(SketchRow.ledger_seq.desc())
    if not actor.is_custodian:
        theirs = or_(RequesterRow.actor == actor.name, RequesterRow.role == "custodian")
        query = query.where(exists().where(RequesterRow.sketch == SketchRow.id, theirs))
    if cursor is not None:
        # The cursor is a sketch's id: a ledger position would tell analysts how busy others are.
        position = select(SketchRow.ledger_seq).where(SketchRow.id == cursor).correlate(None)
        query = query.where(SketchRow.ledger_seq < position.scalar_subquery())
    items: list[SketchInfo] = []
    with vault.database.read() as session:
        names = [dataset] if dataset else session.scalars(select(DatasetRow.name)).all()
        grants = {name: found for name in names if (found := access.find_grant(vault, session, actor, name))}
        for row in session.scalars(query.where(SketchRow.dataset.in_(grants))).all():
            if actor.is_custodian or not access.why_withheld(vault, session, grants[row.dataset], row):
                if len(items) == limit:
                    return Page(items=items, next=items[-1].id)
                items.append(access.info_of(vault, row))
    return Page(items=items, next=None)


def download(vault: Vault, actor: Actor, sketch: str, format: Format) -> tuple[SketchInfo, bytes]:
    with vault.database.read() as session:
        row = access.readable_sketch(vault, session, actor, sketch)
        info = access.info_of(vault, row)
    cells = info.size * len(info.columns)
    with vault.workload.admit(cells * _DOWNLOAD_BYTES_PER_CELL, unless=cells <= _SMALL_CELLS):
        content = encode(load_matrix(vault, row), info, format)
    with vault.database.write() as session:
        access.readable_sketch(vault, session, actor, sketch)
        details = {"format": format}
        vault.ledger.append(
            session, "download", actor.name, dataset=info.dataset, sketch=sketch, details=details
        )
    return info, content
