"""What can be known of the image without building it. `python -m tests.docker.rehearsal` builds it."""

import http.server
import subprocess
import sys
import threading

import pytest

from tests.docker.project import DOCKER, ROOT, tool


@pytest.fixture(scope="module")
def stages():
    return (DOCKER / "Dockerfile").read_text().split("\nFROM ")[1:]


def test_the_dockerfile_passes_hadolint():
    assert tool("hadolint", "--failure-threshold", "style", DOCKER / "Dockerfile") == ""


def test_both_stages_start_from_the_build_argument(stages):
    assert [stage.split()[0] for stage in stages] == ["${BASE_IMAGE}"] * 2


def test_versions_are_the_tested_ones(stages):
    assert "-c constraints.txt" in stages[0]


def test_the_image_runs_as_a_numbered_user_with_a_health_check(stages):
    lines = stages[-1].splitlines()
    assert [line for line in lines if line.startswith("USER")] == ["USER 10001:10001"]
    assert any(line.startswith("HEALTHCHECK") and "/readyz" in line for line in lines)


def test_no_secret_can_reach_the_builder():
    patterns = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] != "#"]
    allowed = [ROOT / pattern[1:] for pattern in patterns if pattern.startswith("!")]
    assert patterns[0] == "*"
    assert all(path.exists() for path in allowed)
    for private in (DOCKER / "secrets" / "master_key", DOCKER / ".env", ROOT / "sketchvault-data"):
        assert not any(private.is_relative_to(path) for path in allowed)


@pytest.mark.parametrize(("status", "exit_code"), [(200, 0), (503, 1)])
def test_the_health_check_follows_the_answer(status, exit_code):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(status if self.path == "/readyz" else 404)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        command = [sys.executable, DOCKER / "healthcheck.py", str(server.server_port), "/readyz"]
        assert subprocess.run(command, timeout=60).returncode == exit_code
