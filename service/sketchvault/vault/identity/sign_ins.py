"""Browsers that are signed in to the console. Only a hash of each cookie is stored."""

import secrets
from datetime import timedelta

from sqlalchemy import delete

from sketchvault.errors import Unauthenticated
from sketchvault.storage.models import SignInRow, now
from sketchvault.vault.context.installation import Actor, Vault
from sketchvault.vault.identity import credentials, keys

LIFETIME = timedelta(hours=12)


def begin(vault: Vault, actor: Actor) -> str:
    """The cookie's value, for an actor who has just been authenticated."""
    cookie = secrets.token_urlsafe(32)
    with vault.database.write() as session:
        session.execute(delete(SignInRow).where(SignInRow.expires_at <= now()))
        held = credentials.columns_for(actor)
        session.add(SignInRow(cookie_sha256=keys.token_hash(cookie), expires_at=now() + LIFETIME, **held))
    return cookie


def holder(vault: Vault, cookie: str) -> Actor:
    """Its holder is checked each time, so a sign-in ends when its key is revoked or expires."""
    with vault.database.read() as session:
        row = session.get(SignInRow, keys.token_hash(cookie))
    if row is None or row.expires_at <= now():
        raise Unauthenticated("You are not signed in, or your sign-in has ended. Sign in again.")
    return credentials.holder(vault, row)


def end(vault: Vault, cookie: str) -> None:
    with vault.database.write() as session:
        session.execute(delete(SignInRow).where(SignInRow.cookie_sha256 == keys.token_hash(cookie)))
