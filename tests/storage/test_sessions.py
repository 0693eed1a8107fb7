"""The quick look-up by key against the ORM's own."""

from sqlalchemy import inspect, select
from sqlalchemy.orm import Session

from sketchvault.storage.models import Base, DatasetRow
from tests.harness import ok, survey


def test_every_stored_row_comes_back_as_the_orm_gives_it(service_on_each_database):
    service = service_on_each_database
    service.load(survey(500), mode="open")
    ok(service.analyst.post("/v1/fits", {"dataset": "survey", "formula": "lwage ~ educ", "size": 100}))
    database, seen = service.vault.database, set()
    with Session(database.engine) as plain, database.read() as quick:
        for mapper in Base.registry.mappers:
            for row in plain.scalars(select(mapper)):
                found = quick.get(mapper.class_, inspect(row).identity)
                assert inspect(found).unloaded == inspect(row).unloaded
                for column in mapper.column_attrs:
                    assert getattr(found, column.key) == getattr(row, column.key)
                seen.add(mapper.local_table.name)
        assert not quick.dirty
        assert quick.get(DatasetRow, "none such") is None
    assert seen >= {"sketches", "versions", "fits", "keys", "charges"}


def test_a_look_up_sees_what_its_transaction_added_and_its_changes_are_stored(service):
    database = service.vault.database
    with database.write() as session:
        session.add(added := DatasetRow(name="new"))
        assert session.get(DatasetRow, "new") is added
    with database.write() as session:
        session.get_one(DatasetRow, "new").latest_version = 7
    with database.read() as session:
        assert session.scalar(select(DatasetRow.latest_version)) == 7
