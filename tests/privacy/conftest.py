import hashlib

import pytest

from tests.harness import in_process
from tests.register import Dataset


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("privacy") / "vault") as running:
        yield running


@pytest.fixture
def dataset(shared_service, request):
    """Named after the test, so that its sketches do not depend on which other tests run."""
    return Dataset(shared_service, "d" + hashlib.sha256(request.node.name.encode()).hexdigest()[:12])
