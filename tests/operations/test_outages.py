"""A full disk or a lost database gives a clear 503, charges nothing twice, and needs no restart."""

import os
import resource
import sys

import pytest
from sqlalchemy import event

from sketchvault.vault.oversight.verification import verify
from sketchvault.vault.upkeep import sweeper
from tests.harness import in_process, ok, problem, survey, wait_until
from tests.operations.relay import relay_to
from tests.operations.support import OLS, POLICY, command, reopened, scratch_files

PRIVATE = {"formula": OLS, "size": 100, "epsilon": 0.5}


def spent(service):
    return ok(service.custodian.get("/v1/datasets/survey/budget"))["epsilon"]["spent"]


@pytest.fixture
def relayed(tmp_path, postgres_url, monkeypatch):
    monkeypatch.setattr(sweeper, "_SWEEP_SECONDS", 0.1)
    with relay_to(postgres_url) as relay, in_process(tmp_path / "vault", database_url=relay.url) as service:
        service.load(survey(500), **POLICY)
        yield service, relay


def test_a_lost_database_is_told_and_found_again(relayed):
    service, relay = relayed
    relay.up = False
    response = service.analyst.sketch(**PRIVATE)
    problem(response, 503, "database_unavailable")
    assert "Retry-After" in response.headers
    problem(service.http.get("/readyz"), 503)
    ok(service.http.get("/healthz"))
    relay.up = True
    ok(service.http.get("/readyz"))
    assert spent(service) == 0
    ok(service.analyst.sketch(**PRIVATE), 201)


@pytest.mark.parametrize(("when", "stored_files", "status"), [("before", 1, 201), ("after", 2, 200)])
def test_a_connection_lost_at_the_commit_charges_once_at_most(relayed, when, stored_files, status):
    service, relay = relayed
    publish = service.vault.files.publish

    def publish_then_break(*arguments):
        publish(*arguments)
        relay.at_commit = when

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(service.vault.files, "publish", publish_then_break)
        problem(service.analyst.sketch(**PRIVATE), 503, "database_unavailable")
    wait_until(lambda: not scratch_files(service.data_dir), "the sweep")
    assert len(service.vault.files.names()) == stored_files
    assert spent(service) == 0.5
    service.analyst.matrix(ok(service.analyst.sketch(**PRIVATE), status))
    assert spent(service) == 0.5
    assert verify(service.vault).faults == []


@pytest.mark.skipif(sys.platform != "linux", reason="it sets another process's limits")
def test_a_disk_that_takes_no_more_is_told_and_used_again(servers, stored):
    """A limit on the size of files makes the kernel fail real writes midway, as a full disk does."""
    with servers.server(stored.folder, stored.tokens) as service:
        before, unlimited = spent(service), resource.RLIM_INFINITY
        service.process.rlimit(resource.RLIMIT_FSIZE, (2_000, unlimited))
        problem(service.analyst.sketch(**PRIVATE), 503)  # SQLite takes this limit for an error of I/O
        problem(service.upload(os.urandom(50_000)), 503, "disk_full")
        problem(service.http.get("/readyz"), 503, "disk_full")
        problem(service.analyst.get(f"/v1/sketches/{stored.sketches[0]['id']}/data"), 503)
        # Room for the charge, and not for the sketch.
        service.process.rlimit(resource.RLIMIT_FSIZE, (2_000_000, unlimited))
        assert spent(service) == before
        large = PRIVATE | {"size": 100_000}
        problem(service.analyst.sketch(**large), 503, "disk_full")
        service.process.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert scratch_files(stored.folder) == []
        ok(service.analyst.sketch(**large), 201)
        assert spent(service) == pytest.approx(before + 0.5)
        ok(service.upload(survey(100), "more"), 201)
    assert command("verify", "--data-dir", stored.folder).exit_code == 0


def test_a_database_that_cannot_grow_is_told_and_used_again(stored):
    with reopened(stored.folder, stored.tokens) as service:
        engine, pages = service.vault.database.engine, 1
        event.listen(engine, "checkout", lambda link, *_: link.execute(f"PRAGMA max_page_count = {pages}"))
        for seed in range(50):
            before = spent(service)
            if not (response := service.analyst.sketch(**PRIVATE | {"epsilon": 0.01}, seed=seed)).is_success:
                break
        problem(response, 503, "disk_full")
        pages = 10**6
        ok(service.analyst.sketch(**PRIVATE | {"epsilon": 0.01}, seed=seed), 201)
        assert spent(service) == pytest.approx(before + 0.01)
        assert verify(service.vault).faults == []
