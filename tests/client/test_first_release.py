"""The client of the first release, taken from git, against today's server."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.cli.support import on_loopback
from tests.harness import environment, survey

FIRST_RELEASE = "34ad8f3"
PROGRAM = """
import sys

import sketchvault
from sketchvault import Client, Sketch
from sketchvault.errors import BudgetExhausted, DisclosureRisk

source, url, custodians_token, analysts_token = sys.argv[1:]
assert sketchvault.__file__.startswith(source)
client, custodian = Client(url, analysts_token), Client(url, custodians_token).custodian
formula = "lwage ~ age + [educ ~ distance]"

assert custodian.grant("survey", "bo").analysts == ("ana", "bo")
assert client.dataset("survey").mode == "guarded"
assert custodian.dry_run("survey", formula, size=500).guard.max_size >= 500
sketch = client.sketch("survey", formula, size=500)
sketch.save("sketch.npz")
here, there = Sketch.load("sketch.npz").fit(), client.refit(sketch)
assert abs(here.params["educ"] - there.params["educ"]) < 1e-10
exact = custodian.exact_fit("survey", formula)
assert abs(there.params["educ"] - exact.params["educ"]) < 6 * there.bse["educ"]
assert "pooled over 2" in client.pool("survey", formula, count=2, size=500).summary()
assert client.sketch("survey", "lwage ~ educ", size=500, epsilon=1).fit().result.noise_corrected
assert client.budget("survey").epsilon.left == 0
assert len(client.sketches()) == len(client.jobs()) == 3
assert custodian.report(sketch.id).charge.exposure > 0
for refusal, request in ((DisclosureRisk, {"where": "age > 200"}), (BudgetExhausted, {"epsilon": 0.5})):
    try:
        client.sketch("survey", "lwage ~ educ", **request)
    except refusal:
        continue
    raise AssertionError(request)
absorbed = client.sketch("survey", "lwage ~ educ | region", size=500)
assert list(absorbed.fit().params.index) == list(client.refit(absorbed).params.index) == ["educ"]
assert custodian.report(absorbed.id).guard.rows == custodian.exact_fit("survey", "lwage ~ educ | region").nobs
assert {"release", "refusal"} <= {entry.event for entry in custodian.ledger("survey")}
"""


@pytest.fixture
def first_source(tmp_path):
    command = ["git", "-C", Path(__file__).resolve().parents[2], "archive", FIRST_RELEASE, "service"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        reason = f"needs git, and a clone that has commit {FIRST_RELEASE}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (target := tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(files.extractfile(member).read())
    return tmp_path / "service"


def test_its_client_works_against_this_server(first_source, service, tmp_path):
    bounds = {"lwage": {"bounds": [0, 4]}, "educ": {"bounds": [4, 20]}}
    service.load(survey(), columns=bounds, dp={"epsilon": 1, "delta": 1e-5})
    with on_loopback(service) as url:
        ran = subprocess.run(
            [
                sys.executable,
                "-c",
                PROGRAM,
                first_source,
                url,
                service.custodian.token,
                service.analyst.token,
            ],
            cwd=tmp_path,
            env=environment() | {"PYTHONPATH": str(first_source)},
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )
    assert ran.returncode == 0, ran.stderr
