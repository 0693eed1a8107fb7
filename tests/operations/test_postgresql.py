"""PostgreSQL as institutions run it: behind a pooler, short of connections, in an old encoding."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
import uvicorn

from sketchvault.errors import InvalidInput
from sketchvault.server import run
from sketchvault.settings import Settings
from sketchvault.storage.models import DatasetRow
from tests.harness import fresh_postgres, in_process, ok, survey, wait_until
from tests.operations.neighbours import pgbouncer
from tests.operations.support import command


def work_hard(service):
    """Releases, fits and jobs from eight callers at once."""

    def analyse(seed):
        request = {"dataset": "survey", "formula": "lwage ~ educ", "size": 100, "seed": seed}
        sketch = ok(service.analyst.post("/v1/sketches", request), 201)
        ok(service.analyst.post("/v1/fits", {"sketch": sketch["id"]}))
        job = ok(service.analyst.post("/v1/fits", request, headers={"Prefer": "respond-async"}))
        wait_until(lambda: ok(service.analyst.get(f"/v1/jobs/{job['id']}"))["finished_at"], "the job")
        assert ok(service.analyst.get(f"/v1/jobs/{job['id']}"))["error"] is None

    service.load(survey(5000), exposure={"total": 100})
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(analyse, range(8)))
    assert len(service.ledger(event="release")) == 8


def test_a_vaults_life_behind_pgbouncer_in_transaction_mode(postgres_url, tmp_path):
    with (
        pgbouncer(postgres_url, sessions=3) as url,
        in_process(tmp_path / "vault", database_url=url) as service,
    ):
        work_hard(service)
        for arguments in (["verify"], ["backup", tmp_path / "vault.zip", "--without-master-key"]):
            assert command(*arguments, "--data-dir", service.data_dir, database_url=url).exit_code == 0
        ok(service.custodian.delete("/v1/datasets/survey"))

        # The pooler's other clients find no setting of ours in any of the three sessions.
        ours = "SELECT name FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout'"
        with ExitStack() as stack:
            for _ in range(3):
                assert stack.enter_context(psycopg.connect(url)).execute(ours).fetchall() == []
        with service.vault.database.write() as session:
            assert session.connection().exec_driver_sql("SHOW lock_timeout").scalar() == "30s"


def test_a_process_gets_by_on_two_connections(postgres_url, tmp_path):
    with in_process(tmp_path / "vault", database_url=postgres_url, database_connections=2) as service:
        work_hard(service)
        with psycopg.connect(postgres_url) as other:
            count = "SELECT count(client_port) FROM pg_stat_activity WHERE datname = current_database()"
            assert other.execute(count).fetchone() == (2 + 1,)


@pytest.mark.parametrize(("workers", "each"), [(1, 40), (5, 8), (32, 2)])
def test_server_processes_share_out_the_connections(tmp_path, monkeypatch, workers, each):
    shares = []
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(run.signal, "signal", lambda *_: None)
    monkeypatch.setattr(run.gc, "freeze", lambda: None)
    monkeypatch.setattr(uvicorn, "run", lambda *_, **__: shares.append(Settings().database_connections))
    run.serve(Settings(data_dir=tmp_path), host="127.0.0.1", port=0, workers=workers)
    assert shares == [each]


def test_a_sql_ascii_database_keeps_any_text(tmp_path):
    with fresh_postgres("SQL_ASCII") as url, in_process(tmp_path / "vault", database_url=url) as service:
        service.load("løn,收入\n1,2\n3,5\n4,4\n7,1\n2,9\n".encode(), mode="open")
        assert ok(service.analyst.sketch(columns=["løn", "收入"], size=4))["columns"][-2:] == ["løn", "收入"]
        assert service.ledger(actor="收入") == []
        assert command("verify", "--data-dir", service.data_dir, database_url=url).exit_code == 0


def test_a_character_that_the_databases_encoding_lacks_is_named_as_the_cause(tmp_path):
    with (
        fresh_postgres("LATIN1") as url,
        in_process(tmp_path / "vault", database_url=url) as service,
        pytest.raises(InvalidInput, match="encoding lacks a character"),
        service.vault.database.read() as session,
    ):
        session.get(DatasetRow, "收入")
