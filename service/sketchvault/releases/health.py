"""Whether the service can do its work."""

from sqlalchemy import select

from sketchvault.releases.vault import Vault
from sketchvault.storage.models import VaultRow


def check_ready(vault: Vault) -> None:
    """Raises `Unavailable` unless the database answers and the disk takes a write."""
    with vault.database.read() as session:
        session.execute(select(VaultRow.id))
    with vault.files.workspace() as folder:
        (folder / "probe").write_bytes(bytes(4096))
