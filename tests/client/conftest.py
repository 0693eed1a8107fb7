import pytest

from tests.client.support import client_of
from tests.harness import in_process, survey

BOUNDS = {
    "lwage": {"bounds": [0, 4]},
    "educ": {"bounds": [4, 20]},
    "distance": {"bounds": [-1, 1]},
    "region": {"levels": ["east", "north", "south", "west"]},
}


@pytest.fixture(scope="package")
def served(tmp_path_factory):
    """The open dataset `survey`, which also takes private requests."""
    with in_process(tmp_path_factory.mktemp("client") / "vault") as service:
        service.load(survey(), mode="open", columns=BOUNDS, dp={"epsilon": 1000, "delta": 0.1})
        yield service


@pytest.fixture(scope="package")
def client(served):
    return client_of(served.analyst)


@pytest.fixture(scope="package")
def custodian(served):
    return client_of(served.custodian).custodian
