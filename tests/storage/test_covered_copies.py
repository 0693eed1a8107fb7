"""Schema 0001 stored sketches with their noise at full precision. Analysts get copies that hide it."""

import json
import shutil

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from sketchvault.exports.downloads import matrix_sha256
from sketchvault.privacy.covered_copies import guarded_copy, private_copy
from sketchvault.privacy.dp.mechanism import Ridge
from sketchvault.sketching import keystream
from sketchvault.storage.models import JobRow, now
from tests.client.support import client_of
from tests.harness import ok, problem, wait_until
from tests.operations.support import reopened
from tests.storage.write_fixture import FIXTURES

FIXTURE = FIXTURES / "1-0001"
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())
REQUESTS = dict(
    zip(("gaussian", "srht", "countsketch", "private", "open"), EXPECTED["requests"], strict=False)
)
PROTECTED = [name for name in REQUESTS if name != "open"]
# Analysts hold these, so no processor, library or later release may change them.
DIGESTS = {
    "gaussian": "9037ad628034c5128f64fa37ba8db2e1",
    "srht": "cb01218effe144d5d832a523c24c9cc5",
    "countsketch": "16e4a6cd449ec7a0b8d20796b67c94fe",
    "private": "c25569f887d4b9a46aa7b598af7aef11",
}
ASYNC = {"Prefer": "respond-async"}


@pytest.fixture
def upgraded(tmp_path):
    with reopened(shutil.copytree(FIXTURE / "vault", tmp_path / "vault"), EXPECTED["tokens"]) as service:
        yield service


def ask(caller, name):
    return ok(caller.post("/v1/sketches", REQUESTS[name]), 200)


def likeliest_counts(intercept, ridge):
    """Counts n, best first, by how nearly each entry is z sqrt((n + ridge) / m) for a z that can be drawn."""
    counts = np.arange(100, 5001)
    z = intercept / np.sqrt((counts[:, None] + ridge) / len(intercept))
    steps = np.floor(ndtr(z) * 2.0**52)[..., None] + np.arange(-3, 4)
    misses = np.abs(ndtri((steps + 0.5) * 2.0**-52) - z[..., None]).min(axis=2)
    spacing = 2.0**-52 * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
    # Under a wrong count a miss is uniform up to half the spacing.
    chances = np.minimum(2 * np.maximum(misses, np.spacing(np.abs(z))) / spacing, 1)
    return counts[np.argsort(np.log(chances).sum(axis=1))].tolist()


@pytest.mark.parametrize(("name", "rows"), [("gaussian", 400), ("private", 1000)])
def test_the_low_bits_give_the_exact_count_in_the_stored_bytes_and_not_in_the_copy(upgraded, name, rows):
    sketch = ask(upgraded.analyst, name)
    ridge = sketch["privacy"]["noise"][0][0] if sketch["privacy"] else 0.0
    assert likeliest_counts(upgraded.custodian.matrix(sketch)[:, 0], ridge)[0] == rows
    # A blind ranking of 4,901 counts has the true one among its first five once in a thousand.
    assert rows not in likeliest_counts(upgraded.analyst.matrix(sketch)[:, 0], ridge)[:5]


@pytest.mark.parametrize("name", PROTECTED)
def test_an_analyst_meets_the_copy_everywhere_and_the_stored_digest_nowhere(upgraded, name):
    analyst, custodian = upgraded.analyst, upgraded.custodian
    sketch, stored = ask(analyst, name), ask(custodian, name)
    path = f"/v1/sketches/{sketch['id']}"
    copy, original = analyst.matrix(sketch), custodian.matrix(sketch)
    assert matrix_sha256(original) == stored["sha256"] == EXPECTED["answers"][path]["sha256"]
    assert matrix_sha256(copy) == sketch["sha256"] != stored["sha256"]
    assert sketch["sha256"].startswith(DIGESTS[name])
    assert np.abs(copy - original).max(axis=0) / original.std(axis=0) == pytest.approx(0, abs=2.0**-16)

    job = ok(analyst.post("/v1/sketches", REQUESTS[name], headers=ASYNC), 202)
    wait_until(lambda: ok(analyst.get(f"/v1/jobs/{job['id']}"))["result"], "the job")
    for place in (path, "/v1/sketches", f"{path}/data?format=json", f"/v1/jobs/{job['id']}"):
        answer = analyst.get(place)
        assert sketch["sha256"] in answer.text, place
        assert stored["sha256"][:16] not in answer.text + str(answer.headers), place
    assert upgraded.ledger(event="download")[-1]["details"]["covered_copy"] == sketch["sha256"]


@pytest.mark.parametrize("name", PROTECTED)
def test_each_role_fits_on_what_it_downloads(upgraded, name):
    estimates = []
    for caller in (upgraded.custodian, upgraded.analyst):
        client, formula = client_of(caller), "lwage ~ 1"
        sketch = client.fetch(ask(caller, name)["id"])
        estimates.append(client.refit(sketch, formula).params["Intercept"])
        assert estimates[-1] == pytest.approx(sketch.fit(formula).params["Intercept"], rel=1e-13)
    assert estimates[0] != pytest.approx(estimates[1], rel=1e-11)
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-5)


def test_a_job_that_finished_before_the_upgrade_names_the_copy(upgraded):
    stored = ask(upgraded.custodian, "gaussian")
    with upgraded.vault.database.write() as session:
        job = {"id": "old", "actor": "ana", "dataset": "survey", "kind": "sketch", "state": "succeeded"}
        session.add(
            JobRow(**job, role="analyst", request=REQUESTS["gaussian"], result=stored, finished_at=now())
        )
    assert ok(upgraded.analyst.get("/v1/jobs/old"))["result"] == ask(upgraded.analyst, "gaussian")


def test_open_and_new_releases_are_the_same_for_both_roles(upgraded):
    new = [REQUESTS[name] | {"seed": 1} for name in ("gaussian", "private")]
    for request in (REQUESTS["open"], *new):
        sketch = ok(upgraded.analyst.post("/v1/sketches", request))
        assert matrix_sha256(upgraded.custodian.matrix(sketch)) == sketch["sha256"]


def test_a_damaged_file_hides_no_other_sketch(upgraded):
    lost = ask(upgraded.custodian, "srht")["id"]
    next(upgraded.data_dir.glob(f"sketches/{lost}.*")).write_bytes(b"")
    assert len(ok(upgraded.analyst.get("/v1/sketches"))["items"]) == len(EXPECTED["requests"]) - 1
    problem(upgraded.analyst.get(f"/v1/sketches/{lost}"), 500, "corrupt")


def test_a_guarded_copy_keeps_relations_and_adds_noise_in_every_other_direction():
    one, dummy, x, tiny = np.random.default_rng(0).normal(size=(4, 4000))
    sketch = np.column_stack([one, dummy, 1e9 * x, x + 1e-6 * tiny, one - dummy, np.zeros(4000)])
    copy = guarded_copy(sketch, bytes(32))
    assert not copy[:, 5].any()
    assert np.abs(copy[:, 1] + copy[:, 4] - copy[:, 0]).max() < 1e-14
    # Whitened by the sketch, the noise is isotropic at 2^-20. Each entry errs by about sqrt(2 / 4000) = 0.02.
    noise = np.linalg.solve(np.linalg.qr(sketch[:, :4], mode="r").T, (copy - sketch)[:, :4].T) * 2.0**20
    assert noise @ noise.T == pytest.approx(np.eye(4), abs=0.15)


@pytest.mark.parametrize("centre", [0.0, 1980.0, 1e6])
def test_a_private_copy_does_not_depend_on_the_low_bits(centre):
    ridge = Ridge(np.array([0.0, centre, 0.0]), np.array([1.5, 10.0, 1e-3]), variance=1e4)
    units = keystream.normals(bytes(32), "units", 300).reshape(100, 3) * 12
    sketch, nudged = ridge.from_unit(units), ridge.from_unit(units * (1 + 2.0**-44))
    copy = private_copy(sketch, ridge.noise_matrix())
    assert (sketch != nudged).mean() > 0.9
    assert (copy == private_copy(nudged, ridge.noise_matrix())).all()
    error = copy - sketch
    in_units = (error - error[:, :1] * ridge.centre) / ridge.scale / 10
    assert (np.abs(in_units).max(axis=0) > 2.0**-23).all()
    assert np.abs(in_units).max() < 2.0**-19
