"""The kept sign-in, which the command line, Python and R share."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from sketchvault import Client
from sketchvault.cli import signing
from sketchvault.client import _device_flow
from sketchvault.errors import Unauthenticated, Unavailable
from tests.cli.support import Terminal, on_loopback
from tests.harness import in_process
from tests.programs import program
from tests.sso.support import ADA

R_SOURCES = Path(__file__).resolve().parents[2] / "clients" / "r" / "R"


@pytest.fixture(scope="module")
def url(provider, tmp_path_factory):
    folder = tmp_path_factory.mktemp("login") / "vault"
    with (
        in_process(folder, oidc_client_id="terminal", **provider.settings) as service,
        on_loopback(service) as address,
    ):
        yield address


class Home:
    def __init__(self, folder, url):
        self.file, self.url, self.terminal = folder / "sketchvault" / "sign-ins.json", url, Terminal(url=url)
        self.account = "u1"

    def entry(self):
        return json.loads(self.file.read_text())[self.url]

    def change(self, **members):
        self.file.write_text(json.dumps({self.url: self.entry() | members}))

    def whoami(self):
        with Client(f"{self.url}/v1/", retry_seconds=0) as client:
            return client.whoami().name


@pytest.fixture
def home(provider, url, tmp_path, monkeypatch):
    """Its user answers the provider during the second wait of a login."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.delenv("SKETCHVAULT_TOKEN", raising=False)
    home, steps = Home(tmp_path, url), []

    def invite(_, invitation):
        steps[:] = [
            lambda: provider.approve(invitation.verification_uri_complete, home.account),
            lambda: None,
        ]

    clock = SimpleNamespace(time=time.time, monotonic=time.monotonic, sleep=lambda _: steps.pop()())
    monkeypatch.setattr(signing, "_invite", invite)
    monkeypatch.setattr(_device_flow, "time", clock)
    return home


def test_login_keeps_a_private_file_that_only_its_server_is_sent(home, provider):
    with pytest.raises(Unauthenticated, match="sketchvault login"):
        home.whoami()
    assert home.terminal.json("login") == home.terminal.json("whoami") == {"name": ADA, "role": "analyst"}
    assert home.file.stat().st_mode & 0o777 == 0o600
    assert list(home.file.parent.iterdir()) == [home.file]
    entry = home.entry()
    assert (entry["token_endpoint"], entry["client_id"]) == (f"{provider.issuer}/token", "terminal")
    assert time.time() < entry["expires_at"] < time.time() + 3601
    assert home.whoami() == ADA
    with pytest.raises(Unauthenticated, match="sketchvault login"):
        Client(f"{home.url}/neighbour")


@pytest.mark.parametrize(("account", "why"), [("", "access_denied"), ("u3", "email_unverified")])
def test_a_login_that_is_declined_keeps_nothing(home, account, why):
    home.account = account
    assert why in home.terminal.run("login", code=3).stderr
    assert not home.file.exists()


def test_a_token_is_renewed_once_however_many_need_it(home, provider):
    home.terminal.run("login")
    home.change(access_token="old", expires_at=0)
    before = provider.requests("/token")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: home.whoami(), range(4))) == [ADA] * 4
    assert provider.requests("/token") == before + 1


def test_a_replayed_refresh_token_or_device_code_is_refused(home, provider):
    home.terminal.run("login")
    used = home.entry()["refresh_token"]
    home.change(expires_at=0)
    assert home.whoami() == ADA
    home.change(expires_at=0, refresh_token=used)
    with pytest.raises(Unauthenticated, match="run out"):
        home.whoami()
    grant = provider.device_grant()
    assert [provider.http.post("/token", data=grant).status_code for _ in range(2)] == [200, 400]


def test_an_outage_of_the_provider_loses_no_sign_in(home, provider):
    home.terminal.run("login")
    with provider.changed(outage="drop"):
        home.change(expires_at=time.time() + 29)
        assert home.whoami() == ADA
        home.change(expires_at=0)
        with pytest.raises(Unavailable, match="identity provider"):
            home.whoami()
    (abandoned := home.file.with_suffix(".lock")).mkdir()
    os.utime(abandoned, (0, 0))
    assert home.whoami() == ADA


def test_logout_forgets_and_revokes(home):
    home.terminal.run("login")
    copy = home.file.read_text()
    assert "Signed out" in home.terminal.text("logout")
    assert json.loads(home.file.read_text()) == {}
    assert "not signed in" in home.terminal.text("logout")
    home.file.write_text(copy)
    home.change(expires_at=0)
    assert "run out" in home.terminal.run("whoami", code=3).stderr


def test_login_needs_a_server_and_https():
    assert "--url" in Terminal().run("login", code=2).stderr
    # Refused by its spelling, before anything is sent.
    assert "https://" in Terminal(url="http://vault.invalid").run("login", code=2).stderr


def test_r_finds_the_sign_in_and_renews_it_for_python(home):
    rscript = program("Rscript")
    home.terminal.run("login")
    first = home.entry()
    script = """
        for (file in list.files(commandArgs(TRUE)[1], full.names = TRUE)) source(file)
        cat(sv_connect(commandArgs(TRUE)[2])$identity$name, "")
        kept <- jsonlite::read_json(sign_in_file())
        kept[[1]][c("access_token", "expires_at")] <- list("old", 0)
        invisible(write_privately(kept, sign_in_file()))
        cat(sv_connect(commandArgs(TRUE)[2])$identity$name)
    """
    (source := home.file.parents[1] / "whoami.R").write_text(script)
    ran = subprocess.run([rscript, source, R_SOURCES, f"{home.url}/v1/"], capture_output=True, text=True)
    assert ran.stdout == f"{ADA} {ADA}", ran.stderr
    assert home.entry().keys() == first.keys()
    assert home.entry()["refresh_token"] != first["refresh_token"]
    assert home.file.stat().st_mode & 0o777 == 0o600
    home.change(expires_at=0)
    assert home.whoami() == ADA
