"""SIGKILL amid uploads, releases and fits loses nothing that was answered, and charges only what it logs."""

import io
import json
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal

import httpx
import pytest

from sketchvault.exports.downloads import matrix_sha256
from tests.harness import in_process, ok, survey, wait_until
from tests.operations.support import OLS, POLICY, command, reopened, scratch_files, tokens_of

KILLS = 30
FITTERS = 6
EPSILON = Decimal("0.01")


class Answered:
    """What callers were told, over all the lives of the server."""

    def __init__(self):
        self.sketches, self.versions, self.asked = {}, set(), 0
        survey(300).write_parquet(file := io.BytesIO())
        self._file = file.getvalue()

    def release(self, service, seed):
        options = {"epsilon": float(EPSILON)} if seed % 2 else {"method": "countsketch"}
        sketch = ok(service.analyst.sketch(formula=OLS, size=100, seed=seed, **options))
        self.sketches[sketch["id"]] = sketch["sha256"]

    def keep_releasing(self, service):
        with suppress(httpx.TransportError):
            for _ in range(2_000):
                self.release(service, self.asked)  # one that was cut off is sent again, as a client would
                self.asked += 1

    def keep_uploading(self, service):
        with suppress(httpx.TransportError):
            for _ in range(200):
                self.versions.add(ok(service.upload(self._file, "more"), 201)["version"])


def kill_once(servers, answered, rng, turn, *vault, **settings):
    """In turn: at a random time, at a random step of storing a sketch, and of storing a version."""
    kind = [None, "sketches", "versions"][turn % 3]
    step = kind and (kind, rng.randrange(1, 4), rng.randrange(10))
    before = len(answered.versions)
    with servers.server(*vault, die_at_step=step, **settings) as service, ThreadPoolExecutor(2) as pool:
        work = [] if kind == "sketches" else [pool.submit(answered.keep_uploading, service)]
        if kind != "versions":
            work.append(pool.submit(answered.keep_releasing, service))
        if kind is None:
            wait_until(lambda: len(answered.versions) > before or work[0].done(), "an upload")
            time.sleep(rng.uniform(0, 0.2))
            service.process.kill()
        for each in work:
            each.result()
        assert service.wait() == -signal.SIGKILL


def test_thirty_kills_lose_nothing(servers, tmp_path, database_url):
    folder, answered, rng = tmp_path / "vault", Answered(), random.Random(7)
    with in_process(folder, database_url=database_url) as service:
        budgets = {"dp": {"epsilon": 10_000, "delta": 0.9}, "exposure": {"total": 1e6}}
        service.load(survey(3_000), **POLICY | budgets)
        tokens = tokens_of(service)
    for turn in range(KILLS):
        kill_once(servers, answered, rng, turn, folder, tokens, database_url=database_url)

    with reopened(folder, tokens, database_url=database_url) as service:
        assert min(len(answered.sketches), len(answered.versions)) >= 10
        for sketch, sha256 in answered.sketches.items():
            assert matrix_sha256(service.analyst.matrix({"id": sketch})) == sha256
        versions = ok(service.custodian.get("/v1/datasets/more/versions"))["items"]
        assert {each["version"] for each in versions} >= answered.versions

        export = service.custodian.get("/v1/ledger/export?event=release").text
        releases = [json.loads(line) for line in export.splitlines()]
        export = service.custodian.get("/v1/ledger/export?event=charge").text
        charged = [json.loads(line) for line in export.splitlines()]
        charges = [entry["details"]["charge"] for entry in charged]
        assert len({entry["sketch"] for entry in charged}) == len(charged)  # the one survey has None
        assert {entry["sketch"] for entry in releases} <= {entry["sketch"] for entry in charged}
        assert len({entry["sketch"] for entry in releases}) == len(releases)
        budget = ok(service.custodian.get("/v1/datasets/survey/budget"))
        assert budget["epsilon"]["spent"] == float(sum(Decimal(each["epsilon"]) for each in charges))
        assert budget["exposure"]["spent"] ** 2 == pytest.approx(
            sum(each["exposure"] ** 2 for each in charges)
        )

        assert len(service.vault.files.names()) == len(releases) + len(versions) + 1
        assert scratch_files(folder) == []
        print(
            len(answered.sketches),
            "of",
            len(releases),
            "releases answered;",
            len(answered.versions),
            "of",
            len(versions),
            "uploads",
        )
    result = command("verify", "--data-dir", folder, "--regenerate-all", database_url=database_url)
    assert result.exit_code == 0, result.output


def test_no_answered_fit_is_missing_after_a_kill(servers, tmp_path, database_url):
    """In turn: just before a group's commit, just after it, and at a random time."""
    folder, answered, rng = tmp_path / "vault", {}, random.Random(7)
    with in_process(folder, database_url=database_url) as service:
        service.load(survey(500), mode="open")
        sketch, tokens = ok(service.analyst.sketch(formula=OLS, size=100))["id"], tokens_of(service)

    def keep_fitting(service):
        with suppress(httpx.TransportError):
            for _ in range(500):
                fit = ok(service.analyst.post("/v1/fits", {"sketch": sketch}))
                answered[fit["id"]] = fit

    for number in (0, 1, None) * 2:
        step, enough = None if number is None else ("fits", rng.randrange(2, 5), number), len(answered) + 20
        with (
            servers.server(folder, tokens, die_at_step=step, database_url=database_url) as service,
            ThreadPoolExecutor(FITTERS) as pool,
        ):
            work = [pool.submit(keep_fitting, service) for _ in range(FITTERS)]
            if step is None:
                wait_until(lambda enough=enough: len(answered) >= enough, "some fits")
                service.process.kill()
            for each in work:
                each.result()
            assert service.wait() == -signal.SIGKILL

    with reopened(folder, tokens, database_url=database_url) as service:
        export = service.custodian.get("/v1/ledger/export?event=fit").text
        logged = [json.loads(line)["details"]["fit"] for line in export.splitlines()]
        assert len(answered) >= 64
        assert set(logged) >= answered.keys()
        assert len(set(logged)) == len(logged) >= len(answered) + 6  # two groups were committed, and not told
        for fit in logged:
            stored = ok(service.analyst.get(f"/v1/fits/{fit}"))
            assert stored == answered.get(fit, stored)
        print(len(answered), "of", len(logged), "fits answered")
    result = command("verify", "--data-dir", folder, database_url=database_url)
    assert result.exit_code == 0, result.output
