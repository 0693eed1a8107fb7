"""What a first start does, what a start refuses, and how the server stops."""

import json
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from sqlalchemy import text

from sketchvault.errors import Misconfigured
from sketchvault.settings import Settings
from sketchvault.storage import migrate
from sketchvault.vault.context.installation import Vault
from tests.harness import environment, free_port, ok, wait_until
from tests.operations.support import command


def refused(words, **settings):
    with pytest.raises(Misconfigured, match=words) as caught:
        Vault(Settings(**settings))
    return caught.value.message


def test_a_first_start_makes_private_files_and_says_what_to_do_next(servers, tmp_path):
    folder = tmp_path / "my vault"
    with servers.server(folder) as service:
        told = service.log.read_text()
    assert f"sketchvault keys create NAME --role custodian --data-dir '{folder}'" in told
    assert f"A new master key is in {folder / 'master.key'}" in told
    assert (folder / "master.key").read_text().strip() not in told
    modes = [(folder / name).stat().st_mode & 0o777 for name in (".", "master.key", "sketchvault.db")]
    assert modes == [0o700, 0o600, 0o600]


def test_processes_that_start_together_agree_on_one_vault(tmp_path, database_url):
    settings = Settings(data_dir=tmp_path / "vault", database_url=database_url)

    def start(_):
        with Vault(settings) as vault:
            return vault.store.master_key

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(start, range(4)))) == 1


def test_an_unknown_schema_is_refused_and_an_older_one_waits_for_migrate(tmp_path, database_url, monkeypatch):
    settings = {"data_dir": tmp_path / "vault", "database_url": database_url}
    with Vault(Settings(**settings)) as vault:
        with monkeypatch.context() as later_release:
            later_release.setattr(migrate, "SCHEMA_REVISIONS", (*migrate.SCHEMA_REVISIONS, "next"))
            refused("run `sketchvault migrate`", **settings)
        with vault.database.write() as session:
            session.execute(text("UPDATE alembic_version SET version_num = 'next'"))
    refused("Install the newer Sketchvault", **settings)


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("master.key", "02" * 32, "Put back the original key"),
        ("master.key", "short", "64 hexadecimal digits"),
        ("master.key", None, "Put back the key"),
        ("sketchvault.db", None, "would reset its budgets"),
        ("sketchvault.db", "not a database" * 100, "database cannot be opened"),
        ("vault.json", None, "belongs to another data folder"),
        ("vault.json", "{", "damaged"),
        ("vault.json", json.dumps({"format": 99, "id": ""}), "Install the newer Sketchvault"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_a_part_that_is_missing_or_foreign_is_refused_and_nothing_is_lost(stored, file, content, words):
    path = stored.folder / file
    original = shutil.move(path, stored.folder.parent)
    if content is not None:
        path.write_text(content)
    refused(words, data_dir=stored.folder)
    shutil.copy(original, path)
    assert command("verify", "--data-dir", stored.folder).exit_code == 0


def test_a_bad_database_url_is_explained_without_its_password(tmp_path):
    refused("must look like", data_dir=tmp_path, database_url="mysql://x")
    refused("names no file", data_dir=tmp_path, database_url="sqlite://")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"postgresql://me:hunter2@127.0.0.1:{silent.getsockname()[1]}/x"
        assert "hunter2" not in refused("Check that it runs", data_dir=tmp_path, database_url=url)


def test_a_port_in_use_is_told_in_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", port := free_port())):
        arguments = [sys.executable, "-m", "sketchvault", "serve", "--port", str(port)]
        result = subprocess.run(arguments, env=environment(data_dir=tmp_path), capture_output=True, text=True)
    assert result.returncode == 1
    assert "Choose another --host or --port" in result.stderr
    assert "Traceback" not in result.stderr


def test_sigterm_lets_a_request_finish_and_leaves_nothing_behind(servers, stored):
    with servers.server(stored.folder, stored.tokens, shutdown_seconds=170) as service:

        def refuses_connections():
            try:
                httpx.get(service.http.base_url.join("/healthz"), trust_env=False)
            except httpx.TransportError:
                return True

        def body():
            yield b"y,x\n1,2\n"
            wait_until(lambda: list(stored.folder.glob("scratch/*/*/*")), "the upload to begin")
            service.process.send_signal(signal.SIGTERM)
            wait_until(refuses_connections, "the shutdown to begin")
            yield b"3,4\n"

        assert ok(service.custodian.post("/v1/datasets/late/versions", content=body()))["rows"] == 2
        assert service.wait() == 0
    assert list((stored.folder / "scratch").iterdir()) == []
