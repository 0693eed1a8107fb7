"""A retired dataset's values are looked for in the bytes of each database's files."""

import psycopg
import pytest
from sqlalchemy import text

from sketchvault.storage.scrubbing import scrub
from sketchvault.vault.upkeep import sweeper
from tests.harness import in_process, ok, wait_until

SECRET, KEPT = b"Zebedee-Quill", b"Ottoline-Marsh"
# Every file of the database: tables, their TOAST, indexes and the catalogue.
_FILES_THAT_HOLD = """
SELECT relname FROM pg_class
WHERE position(%s IN pg_read_binary_file(pg_relation_filepath(oid), 0, 1 << 28, true)) > 0
"""


def files_that_hold(value, service, database_url):
    if database_url is None:
        return [path.name for path in service.data_dir.glob("sketchvault.db*") if value in path.read_bytes()]
    with psycopg.connect(database_url, autocommit=True) as connection:
        connection.execute("CHECKPOINT")
        return connection.execute(_FILES_THAT_HOLD, [value]).fetchall()


@pytest.fixture
def service(tmp_path, database_url, monkeypatch):
    monkeypatch.setattr(sweeper, "_SWEEP_SECONDS", 0.5)
    with in_process(tmp_path / "vault", database_url=database_url) as running:
        for name, value in (("gone", SECRET), ("kept", KEPT)):
            ok(running.upload(b"name,age\n" + value + b",41\nother,42\n", name))
        with running.vault.database.write() as session:
            session.execute(text("ANALYZE versions"))
        assert files_that_hold(SECRET, running, database_url)
        yield running


def assert_only_the_retired_value_is_gone(service, database_url):
    assert files_that_hold(SECRET, service, database_url) == []
    assert files_that_hold(KEPT, service, database_url)


def test_retiring_leaves_no_value_in_the_files(service, database_url):
    ok(service.custodian.delete("/v1/datasets/gone"))
    # At once, unless a transaction elsewhere on a shared PostgreSQL server is in the way.
    wait_until((service.data_dir / "scrubbed").exists, "the scrub", 30)
    assert_only_the_retired_value_is_gone(service, database_url)


@pytest.mark.parametrize("has_read", ["versions", "ledger"])
def test_an_open_reader_only_puts_the_scrub_off(service, database_url, has_read):
    with service.vault.database.snapshot() as backup:
        backup.execute(text(f"SELECT count(*) FROM {has_read}"))
        ok(service.custodian.delete("/v1/datasets/gone"))
        assert not scrub(service.vault.store)
        service.new_analyst("bo")
        assert backup.scalar(text("SELECT count(description) FROM versions")) == 2
    wait_until((service.data_dir / "scrubbed").exists, "the sweeper to finish the scrub", 30)
    assert_only_the_retired_value_is_gone(service, database_url)
