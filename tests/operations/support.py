"""A small vault with one of everything, and ways to reopen it."""

from contextlib import contextmanager

from starlette.testclient import TestClient
from typer.testing import CliRunner

from sketchvault.cli.app import app as command_line
from sketchvault.server.app import create_app
from sketchvault.settings import Settings
from sketchvault.vault.context.installation import Vault
from tests.harness import UNTHROTTLED, Service, ok, survey

OLS = "lwage ~ educ + age"
POLICY = {
    "columns": {"lwage": {"bounds": [0, 4]}, "educ": {"bounds": [0, 20]}, "age": {"bounds": [20, 70]}},
    "dp": {"epsilon": 1, "delta": 1e-4},
}
REQUESTS = [
    {"formula": OLS, "size": 200},
    {"formula": "lwage ~ region + [educ ~ distance]", "size": 150, "method": "srht"},
    {"formula": OLS, "size": 120, "method": "countsketch", "where": "age > 30"},
    {"formula": OLS, "size": 100, "epsilon": 0.3},
]


def populate(service):
    """Returns the sketches of REQUESTS."""
    service.load(survey(5_000), **POLICY)
    sketches = [ok(service.analyst.sketch(**request), 201) for request in REQUESTS]
    ok(service.analyst.post("/v1/fits", {"sketch": sketches[0]["id"]}))
    return sketches


def tokens_of(service):
    return [service.custodian.token, service.analyst.token]


@contextmanager
def reopened(data_dir, tokens, **settings):
    """A `Service` on a vault that exists. Opening it adds nothing to the ledger."""
    with (
        Vault(Settings(data_dir=data_dir, **UNTHROTTLED | settings), create=False, upgrade=True) as vault,
        TestClient(create_app(vault), base_url="http://127.0.0.1") as http,
    ):
        service = Service(http, data_dir, tokens)
        service.vault = vault
        yield service


def command(*arguments, database_url=None, input=None):
    """Runs the command line in this process. A `SketchvaultError` is raised, not printed."""
    environment = {"SKETCHVAULT_DATABASE_URL": database_url}
    return CliRunner().invoke(
        command_line, list(map(str, arguments)), env=environment, input=input, catch_exceptions=False
    )


def scratch_files(data_dir):
    return [path.name for path in data_dir.glob("scratch/*/*") if path.name != "lock"]
