"""Runs migrations on the connection that `sketchvault.storage.migrate` hands over.

Run by hand (`alembic revision --autogenerate`), it connects as the server would.
"""

from alembic import context
from sqlalchemy import Connection

from sketchvault.settings import Settings
from sketchvault.storage.database import Database, database_url
from sketchvault.storage.models import Base


def migrate(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=Base.metadata, render_as_batch=True)
    with context.begin_transaction():
        context.run_migrations()


if "connection" in context.config.attributes:
    migrate(context.config.attributes["connection"])
else:
    with Database(database_url(Settings())).engine.begin() as own_connection:
        migrate(own_connection)
