import shutil
from types import SimpleNamespace

import pytest

from tests.harness import in_process
from tests.operations.nursery import nursery
from tests.operations.support import populate, tokens_of


@pytest.fixture(scope="session")
def _original(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("original") / "vault") as service:
        return SimpleNamespace(folder=service.data_dir, sketches=populate(service), tokens=tokens_of(service))


@pytest.fixture
def stored(_original, tmp_path):
    """A closed SQLite vault of this test's own: its `folder`, `sketches` and `tokens`."""
    return SimpleNamespace(
        **vars(_original) | {"folder": shutil.copytree(_original.folder, tmp_path / "vault")}
    )


@pytest.fixture(scope="session")
def servers():
    with nursery() as parent:
        yield parent
