"""create-secrets.sh, and up.sh with a recorder in place of Docker."""

import os
import re
import ssl
import stat
import subprocess

import pytest

from tests.docker.project import DOCKER, fresh_copy, resolve, tool

SECRETS = ("database_password", "master_key", "dask_identity")


@pytest.fixture
def folder(tmp_path):
    return fresh_copy(tmp_path / "a path with spaces")


def run(script, **fakes):
    """`fakes` are the bodies of shell scripts that stand in for programs."""
    programs = script.parents[1] / "bin"
    programs.mkdir(exist_ok=True)
    for old in programs.iterdir():
        old.unlink()
    for name, body in fakes.items():
        (programs / name).write_text(f"#!/bin/sh\n{body}\n")
        (programs / name).chmod(0o755)
    environment = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run([script], env=environment, capture_output=True, text=True, umask=0o077)


def create(folder):
    done = run(folder / "create-secrets.sh")
    assert done.returncode == 0, done.stderr
    return {name: (folder / "secrets" / name).read_text() for name in SECRETS}


def test_the_scripts_pass_shellcheck():
    assert tool("shellcheck", *DOCKER.glob("*.sh")) == ""


def test_secrets_are_random_and_well_formed(folder, tmp_path):
    first, second = create(folder), create(fresh_copy(tmp_path))
    assert len({*first.values(), *second.values()}) == 2 * len(SECRETS)
    assert re.fullmatch("[0-9a-f]{64}\n", first["master_key"])
    assert re.fullmatch("[0-9a-f]{64}\n", first["database_password"])
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(folder / "secrets" / "dask_identity")


def test_containers_can_read_what_is_mounted_and_other_users_of_the_host_cannot(folder):
    (folder / "Caddyfile").chmod(0o600)
    create(folder)
    project = resolve(folder, COMPOSE_PROFILES="tls,dask")
    mounted = [secret["file"] for secret in project["secrets"].values()]
    mounted += [each["source"] for each in project["services"]["proxy"]["volumes"] if each["type"] == "bind"]
    assert all((folder / path).stat().st_mode & stat.S_IROTH for path in mounted)
    assert stat.S_IMODE((folder / "secrets").stat().st_mode) == 0o700


def test_a_secret_is_never_replaced(folder):
    assert create(folder) == create(folder)


def test_a_failure_leaves_no_half_made_secret(folder):
    assert run(folder / "create-secrets.sh", openssl="echo 12; exit 1").returncode != 0
    assert [path.name for path in (folder / "secrets").iterdir()] == ["tls"]


def test_up_creates_the_secrets_and_stops_the_old_server_before_it_migrates(folder):
    done = run(folder / "up.sh", docker='test -s secrets/master_key && echo "$*" >> calls')
    assert done.returncode == 0, done.stderr
    calls = (folder / "calls").read_text()
    assert re.search(r"compose build.*\n.* stop .*service.*\ncompose up .*--wait", calls)
    assert (folder / "secrets" / "master_key").read_text().strip() not in done.stdout + done.stderr


def test_a_failed_start_shows_the_logs_and_claims_no_success(folder):
    done = run(folder / "up.sh", docker='case $2 in up) exit 1;; logs) echo "the cause";; esac')
    assert (done.returncode, done.stdout) == (1, "")
    assert "the cause" in done.stderr


def test_git_ignores_secrets_and_settings():
    assert "/docker/secrets/" in (DOCKER.parent / ".gitignore").read_text().splitlines()
    assert "/.env" in (DOCKER / ".gitignore").read_text().splitlines()
