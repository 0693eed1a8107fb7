"""Connections and transactions, alike on SQLite and PostgreSQL."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import URL, Engine, create_engine, event, exc, make_url, select, text
from sqlalchemy.orm import Session

from sketchvault.errors import Misconfigured, Unavailable
from sketchvault.settings import Settings
from sketchvault.storage.models import VaultRow

SQLITE_FILE = "sketchvault.db"
_WAIT_SECONDS = 30


def database_url(settings: Settings) -> URL:
    if settings.database_url is None:
        return URL.create("sqlite", database=str(settings.data_dir.resolve() / SQLITE_FILE))
    try:
        url = make_url(settings.database_url.get_secret_value())
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    elif url.get_backend_name() != "sqlite":
        raise Misconfigured(
            "SKETCHVAULT_DATABASE_URL must look like postgresql://user@host/database or sqlite:///file.db."
        )
    if settings.database_password_file is not None:
        try:
            url = url.set(password=settings.database_password_file.read_text().strip())
        except OSError as error:
            raise Misconfigured(f"SKETCHVAULT_DATABASE_PASSWORD_FILE cannot be read: {error}.") from None
    return url


def _configure_sqlite(connection: Any, _: Any) -> None:
    connection.isolation_level = None  # `Database.write` begins its own transactions
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _engine(url: URL) -> Engine:
    pooling = {"pool_size": 8, "max_overflow": 12, "pool_timeout": _WAIT_SECONDS, "hide_parameters": True}
    if url.get_backend_name() == "sqlite":
        engine = create_engine(url, connect_args={"timeout": _WAIT_SECONDS}, **pooling)
        event.listen(engine, "connect", _configure_sqlite)
        return engine
    # READ COMMITTED, so that a writer who waited for the lock sees what the last one spent.
    return create_engine(
        url,
        connect_args={"connect_timeout": 5},
        isolation_level="READ COMMITTED",
        pool_pre_ping=True,
        **pooling,
    )


class Database:
    def __init__(self, url: URL) -> None:
        self.engine = _engine(url)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        # Threads queue here, since SQLite's own wait is a sleep-and-retry.
        self._writer = threading.Lock()

    @contextmanager
    def read(self) -> Iterator[Session]:
        try:
            with Session(self.engine, expire_on_commit=False) as session:
                yield session
        except (exc.OperationalError, exc.InterfaceError, exc.TimeoutError) as error:
            raise Unavailable(
                "The database cannot be reached or written to. Try again: a request is never charged twice.",
                code="database_unavailable",
                retry_after=5,
            ) from error

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that excludes every other writer, in any thread or process.

        The ledger's chain needs one order of all writes anyway, and it makes check-then-charge safe.
        """
        with self._writer, self.read() as session:
            if self.is_sqlite:
                session.execute(text("BEGIN IMMEDIATE"))
            session.info["vault"] = session.scalar(select(VaultRow).with_for_update())
            yield session
            session.commit()

    def scrub(self) -> None:
        """Drop SQLite's log of old pages, which may still hold erased values."""
        if self.is_sqlite:
            with self._writer, self.read() as session:
                session.execute(text("PRAGMA wal_checkpoint(TRUNCATE)"))

    def close(self) -> None:
        self.engine.dispose()
