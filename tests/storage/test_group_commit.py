"""Writes that wait together share a commit, and each still stands or falls by itself."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import event, select
from sqlalchemy.exc import IntegrityError, OperationalError

from sketchvault.errors import NotFound, Unavailable
from sketchvault.storage.models import DatasetRow, FitRow, LedgerRow, PolicyRow
from tests.harness import ok, survey, wait_until


def together(vault, calls, meanwhile=lambda session: None):
    """Makes the calls while the write lock is held, until all wait. Gives their futures and the commits."""
    commits, waiting = [], vault.database.write_with_others.__self__._waiting
    event.listen(vault.database.engine, "commit", commits.append)
    with ThreadPoolExecutor(len(calls)) as pool, vault.database.write() as session:
        futures = [pool.submit(call) for call in calls]
        wait_until(lambda: len(waiting) == len(calls), "the writes to wait")
        assert not any(future.done() for future in futures)
        meanwhile(session)
    return futures, len(commits) - 1


def noting(vault, name, then=lambda session: None):
    def work(session):
        vault.ledger.append(session, "note", name)
        then(session)

    return lambda: vault.database.write_with_others(work)


def noted(vault):
    with vault.database.snapshot() as session:
        assert list(vault.ledger.faults(session)) == []
        return sorted(session.scalars(select(LedgerRow.actor).where(LedgerRow.event == "note")))


def test_waiting_fits_and_downloads_share_one_commit(service_on_each_database):
    service = service_on_each_database
    service.load(survey(500), mode="open")
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=100))["id"]
    fits = [lambda: ok(service.analyst.post("/v1/fits", {"sketch": sketch}))["id"]] * 6
    futures, commits = together(service.vault, [*fits, lambda: service.analyst.matrix({"id": sketch})])
    assert commits == 1
    logged = [entry["details"]["fit"] for entry in service.ledger(event="fit")]
    assert sorted(logged) == sorted(future.result() for future in futures[:6])
    assert len(service.ledger(event="download")) == 1
    assert noted(service.vault) == []


def test_a_grant_withdrawn_during_the_wait_refuses_that_analyst_alone(service_on_each_database):
    service = service_on_each_database
    callers = [service.analyst, service.new_analyst("bo"), service.analyst]
    service.load(survey(500), mode="open", analysts=["ana", "bo"])
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=100))["id"]

    def withdraw(session):
        document = session.get(PolicyRow, ("survey", 1)).document | {"analysts": ["ana"]}
        session.add(PolicyRow(dataset="survey", revision=2, document=document))
        session.get(DatasetRow, "survey").policy_revision = 2

    calls = [lambda caller=caller: caller.post("/v1/fits", {"sketch": sketch}) for caller in callers]
    futures, _ = together(service.vault, calls, withdraw)
    assert [future.result().status_code for future in futures] == [200, 404, 200]
    assert [entry["actor"] for entry in service.ledger(event="fit")] == ["ana", "ana"]


def test_a_failure_midway_or_in_the_database_spares_the_neighbours(service_on_each_database):
    vault = service_on_each_database.vault

    def refuse(session):
        raise NotFound("No.")

    def dangle(session):
        session.add(FitRow(id="f", dataset="none such", actor="d", result={}))

    for spoil, error in ((refuse, NotFound), (dangle, IntegrityError)):
        futures, _ = together(vault, [noting(vault, "a"), noting(vault, "b", spoil), noting(vault, "c")])
        assert [type(future.exception()) for future in futures] == [type(None), error, type(None)]
    assert noted(vault) == ["a", "a", "c", "c"]


@pytest.mark.parametrize(
    ("raised", "told"), [(OperationalError("", {}, OSError()), Unavailable), (ValueError(), ValueError)]
)
def test_a_commit_in_doubt_fails_all_and_is_not_repeated(service, raised, told):
    vault = service.vault

    def lose_the_reply(session):
        @event.listens_for(session, "after_commit")
        def lose(_):
            raise raised

    futures, commits = together(vault, [noting(vault, "a"), noting(vault, "b", lose_the_reply)])
    assert [type(future.exception()) for future in futures] == [told, told]
    assert commits == 1
    noting(vault, "c")()
    assert noted(vault) == ["a", "b", "c"]


def test_brief_work_that_lingers_keeps_nobody_from_a_fit(service_on_each_database):
    service = service_on_each_database
    service.load(survey(500), mode="open")
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=100))["id"]
    ok(service.analyst.post("/v1/fits", {"sketch": sketch}))
    with ThreadPoolExecutor(1) as pool, service.vault.database.briefly():
        ok(pool.submit(service.analyst.post, "/v1/fits", {"sketch": sketch}).result(60))
    assert len(service.ledger(event="fit")) == 2
