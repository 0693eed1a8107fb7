import pytest

from tests.harness import in_process


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """A service that a module's tests share, with the open dataset `survey`."""
    with in_process(tmp_path_factory.mktemp("api") / "vault") as running:
        running.load(mode="open", columns={"perwt": {"weight": True}})
        yield running
