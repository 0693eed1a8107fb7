import json
import os
import shlex
import socket
import threading
from contextlib import contextmanager

import uvicorn
from typer.testing import CliRunner

from sketchvault.cli.app import app
from tests.harness import wait_until


class Terminal:
    """Runs commands in this process, with no settings but the given ones."""

    def __init__(self, **settings):
        self.env = {name: None for name in os.environ if name.startswith("SKETCHVAULT_")}
        self.env |= {f"SKETCHVAULT_{name.upper()}": str(value) for name, value in settings.items()}

    def run(self, line, *more, code=0, input=None):
        words = [*shlex.split(line), *map(str, more)]
        result = CliRunner().invoke(app, words, env=self.env, input=input, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def text(self, line, *more, **options):
        """Standard output, with each run of white space as one space."""
        return " ".join(self.run(line, *more, **options).stdout.split())

    def json(self, line, *more, **options):
        return json.loads(self.run(line, *more, "--json", **options).stdout)


@contextmanager
def on_loopback(service):
    """The URL of a service that already runs in this process."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(
            uvicorn.Config(service.app, lifespan="off", log_config=None, loop="asyncio", ws="none")
        )
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_until(lambda: server.started, "the server to start")
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()
