"""A real server on loopback, with a data folder of its own, for the benchmarks that go over HTTP."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx
import psutil

_START_SECONDS = 120


@dataclass
class Deployment:
    folder: Path
    settings: Mapping[str, str] = field(default_factory=dict)
    """Environment variables, without their prefix."""
    source: Path | None = None
    """Where to import the package from, if it is not the installed one."""
    url: str = ""
    tokens: dict[str, str] = field(default_factory=dict)
    seconds_to_ready: float = 0

    def start(self, *arguments: str, **options: Any) -> "subprocess.Popen[str]":
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("SKETCHVAULT_")
        }
        settings = {"DATA_DIR": str(self.folder / "vault"), **self.settings}
        environment |= {f"SKETCHVAULT_{name}": value for name, value in settings.items()}
        if self.source is not None:
            environment["PYTHONPATH"] = str(self.source)
        command = [sys.executable, "-m", "sketchvault", *arguments]
        return subprocess.Popen(command, env=environment, text=True, **options)

    def run(self, *arguments: str) -> tuple[int, str]:
        with self.start(*arguments, stdout=subprocess.PIPE) as process:
            output = process.communicate()[0]
        return process.returncode, output.strip()

    def client(self, name: str) -> httpx.Client:
        headers = {"Authorization": f"Bearer {self.tokens[name]}"}
        # Idle connections are dropped before the server would, so that none is reused as it closes.
        limits = httpx.Limits(keepalive_expiry=2)
        return httpx.Client(base_url=self.url, headers=headers, timeout=900, limits=limits, trust_env=False)

    @contextmanager
    def serving(self, workers: int = 1) -> Iterator[psutil.Process]:
        if "cus" not in self.tokens:
            self.tokens["cus"] = self.run("keys", "create", "cus", "--role", "custodian")[1]
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        arguments = ("serve", "--port", str(port), "--workers", str(workers))
        with self.client("cus") as http, (self.folder / "server.log").open("w") as log:
            started = time.monotonic()
            with self.start(*arguments, stdout=log, stderr=log) as server:
                try:
                    while not _is_ready(http):
                        if server.poll() is not None or time.monotonic() > started + _START_SECONDS:
                            raise RuntimeError((self.folder / "server.log").read_text())
                        time.sleep(0.02)
                    self.seconds_to_ready = time.monotonic() - started
                    yield psutil.Process(server.pid)
                finally:
                    server.terminate()

    def add(self, name: str, file: Iterable[bytes] | bytes, policy: Mapping[str, Any]) -> None:
        """Upload a file, set its policy, and issue keys to the analysts that it names."""
        with self.client("cus") as http:
            http.post(f"/v1/datasets/{name}/versions", content=file).raise_for_status()
            http.put(f"/v1/datasets/{name}/policy", json=policy).raise_for_status()
            for analyst in set(policy["analysts"]) - set(self.tokens):
                issued = http.post("/v1/keys", json={"name": analyst, "role": "analyst"})
                self.tokens[analyst] = issued.json()["token"]


def _is_ready(http: httpx.Client) -> bool:
    try:
        return http.get("/readyz").is_success
    except httpx.TransportError:
        return False


def chunks_of(file: Path) -> Iterator[bytes]:
    with file.open("rb") as stream:
        while chunk := stream.read(2**20):
            yield chunk


def memory_mib(server: psutil.Process) -> float:
    """Resident memory that no file backs, over the server's processes. Mapped tables are left out."""
    total = 0
    for process in (server, *server.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_info()
            total += memory.rss - getattr(memory, "shared", 0)
    return total / 2**20
