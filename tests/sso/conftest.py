import os
import shutil

import pytest

from sketchvault.openid import calls
from tests.console.conftest import browser  # noqa: F401
from tests.harness import in_process
from tests.sso.support import FOLDER, running_provider


@pytest.fixture(scope="session")
def provider(tmp_path_factory):
    if shutil.which("node") is None or not (FOLDER / "node_modules").is_dir():
        reason = "the identity provider needs Node.js, and `npm ci` in tests/sso/provider"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with running_provider(tmp_path_factory.mktemp("provider") / "log") as running:
        yield running


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """A busy test machine is no outage."""
    monkeypatch.setattr(calls, "TIMEOUT_SECONDS", 60)


@pytest.fixture
def served(provider, tmp_path):
    """Opens the application on this test's one data folder, with the provider and any other settings."""
    return lambda **more: in_process(tmp_path / "vault", **provider.settings | more)
