"""Brings a database's schema to the one this code expects."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from sketchvault.errors import Misconfigured
from sketchvault.storage.database import Database


def alembic_config() -> Config:
    here = Path(__file__).resolve().parent
    # A wheel carries the migrations inside the package; a checkout keeps them at its top.
    folder = here / "migrations" if (here / "migrations").is_dir() else here.parents[2] / "alembic"
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def ensure_schema(database: Database, *, upgrade: bool) -> None:
    """Create the schema in an empty database. An older one changes only when `upgrade` says so."""
    config = alembic_config()
    scripts = ScriptDirectory.from_config(config)
    with database.read() as session:
        connection = session.connection()
        # One transaction, so that a crash cannot leave half a schema; one migrator at a time.
        connection.exec_driver_sql(
            "BEGIN IMMEDIATE"
            if database.is_sqlite
            else "SELECT pg_advisory_xact_lock(hashtext('sketchvault'))"
        )
        current = MigrationContext.configure(connection).get_current_revision()
        if current == scripts.get_current_head():
            return
        if current is not None and current not in {script.revision for script in scripts.walk_revisions()}:
            raise Misconfigured(
                f"The database has schema {current!r}, which this Sketchvault does not know. "
                "Install the newer Sketchvault that wrote it, or restore a backup made by this one."
            )
        if current is not None and not upgrade:
            raise Misconfigured(
                f"The database has the older schema {current!r}. "
                "Take a backup, then run `sketchvault migrate`."
            )
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
        session.commit()
