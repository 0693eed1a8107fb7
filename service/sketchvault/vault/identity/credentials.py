"""What a job or a browser's sign-in keeps of its actor, so that the actor can be checked again later."""

from dataclasses import asdict
from typing import Any

from sketchvault.storage.models import JobRow, SignInRow
from sketchvault.vault.context.installation import OPERATOR, Actor, Person, Vault
from sketchvault.vault.identity import keys, people


def columns_for(actor: Actor) -> dict[str, Any]:
    return {"key": actor.key, "person": actor.person and asdict(actor.person)}


def holder(vault: Vault, row: JobRow | SignInRow) -> Actor:
    """Raises if the key has ended, or if the person would no longer be admitted."""
    if row.person is not None:
        return people.holder(vault, Person(**row.person))
    return OPERATOR if row.key is None and isinstance(row, JobRow) else keys.holder(vault, row.key or "")
