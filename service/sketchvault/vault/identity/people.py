"""From the provider's claims to an actor.

Grants, budgets, pauses, jobs and releases all hang on a name. So a name belongs to the keys or to the
provider, whichever used it first, and to both only if the operator shares it.
"""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from sketchvault.errors import Unauthenticated
from sketchvault.settings import Settings
from sketchvault.storage.models import KeyRow, PersonRow
from sketchvault.vault.context.installation import Actor, Person, Vault

_MAX_NAME_CHARS = 128


def admit(vault: Vault, claims: Mapping[str, Any]) -> Actor:
    """`claims` have been verified. The first sign-in takes the name, and is logged."""
    settings = vault.settings
    person = Person(_name(settings, claims), claims["iss"], claims["sub"], _group(settings, claims))
    known_by = (person.name, person.issuer, person.subject)
    with vault.database.read() as session:
        actor = _actor(settings, session, person)
        if session.get(PersonRow, known_by) is not None:
            return actor
    with vault.database.write() as session:
        actor = _actor(settings, session, person)  # again, now that no key can be created meanwhile
        if session.get(PersonRow, known_by) is None:
            session.add(PersonRow(name=person.name, issuer=person.issuer, subject=person.subject))
            vault.ledger.append(session, "first_sign_in", actor, details={"role": actor.role})
    return actor


def holder(vault: Vault, person: Person) -> Actor:
    """Someone who was admitted earlier, under the settings of now."""
    if person.issuer != vault.settings.oidc_issuer:
        raise Unauthenticated("This server no longer trusts the provider that you signed in with.")
    with vault.database.read() as session:
        return _actor(vault.settings, session, person)


def names(vault: Vault, actor: Actor) -> set[str]:
    actor.require_custodian()
    with vault.database.read() as session:
        return set(session.scalars(select(PersonRow.name)))


def claim(claims: Mapping[str, Any], name: str) -> Any:
    """A name with dots is a path, such as `realm_access.roles`, unless a claim has that very name."""
    if name in claims:
        return claims[name]
    found: Any = claims
    for step in name.split("."):
        found = found.get(step) if isinstance(found, Mapping) else None
    return found


def _actor(settings: Settings, session: Session, person: Person) -> Actor:
    # A revoked key counts too: policies may still list it, and its releases are still its own.
    keyed = select(KeyRow.id).where(KeyRow.name == person.name).limit(1)
    if not settings.shares_name(person.name) and session.scalar(keyed):
        raise Unauthenticated(
            f"The name {person.name!r} belongs to a key. If that key is yours, ask the operator to add the "
            "name to SKETCHVAULT_OIDC_SHARED_NAMES.",
            code="name_taken",
        )
    is_custodian = person.group is not None and person.group == settings.oidc_custodian_group
    return Actor(person.name, "custodian" if is_custodian else "analyst", person=person)


def _name(settings: Settings, claims: Mapping[str, Any]) -> str:
    source = settings.oidc_name_claim
    name = claim(claims, source)
    if not isinstance(name, str) or not name:
        raise Unauthenticated(
            f"The provider's token has no claim {source!r} to name you by. The operator must have the "
            "provider add it, or set SKETCHVAULT_OIDC_NAME_CLAIM.",
            code="no_name",
        )
    # The ledger's own names are in brackets, and a route must be able to pause the name.
    awkward = name.startswith("(") or "/" in name or name in (".", "..") or name != name.strip()
    if awkward or len(name) > _MAX_NAME_CHARS or not name.isprintable():
        raise Unauthenticated(
            f"The claim {source!r} cannot be a name. A name has up to {_MAX_NAME_CHARS} printable characters "
            "and no slash, does not start with a bracket, and has no space at either end.",
            code="no_name",
        )
    # Another claim may repeat the address, and is then no better than the provider says the address is.
    repeats_email = "email_verified" in claims and name.lower() == str(claims.get("email")).lower()
    verified = claims.get("email_verified") is True or claims.get("email_verified") == "true"
    if (source == "email" or repeats_email) and not verified:
        raise Unauthenticated(
            "The provider does not say that your e-mail address is verified, so it cannot name you. "
            "Verify it there, and sign in again.",
            code="email_unverified",
        )
    return name


def _group(settings: Settings, claims: Mapping[str, Any]) -> str | None:
    wanted = settings.oidc_custodian_group
    groups = claim(claims, settings.oidc_groups_claim)
    return wanted if wanted in (groups if isinstance(groups, list) else [groups]) else None
