"""Whether the service can do its work."""

from sqlalchemy import select

from sketchvault.storage.models import VaultRow
from sketchvault.vault.context.installation import Vault


def check_ready(vault: Vault) -> None:
    """Raises `Unavailable` unless the database answers and the disk takes a write."""
    with vault.database.read() as session:
        session.execute(select(VaultRow.id))
    with vault.files.workspace() as folder:
        (folder / "probe").write_bytes(bytes(4096))
