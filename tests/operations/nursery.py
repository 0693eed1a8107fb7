"""Real servers that start in a moment: each is forked from one process that has done the importing."""

import importlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from tests.harness import UNTHROTTLED, Service, answers, environment, free_port, wait_until

_STEPS = {"os.mkdir", "os.rename", "os.remove", "shutil.rmtree", "open"}


class Nursery:
    def __init__(self, parent):
        self._parent = parent

    def _ask(self, **order):
        print(json.dumps(order), file=self._parent.stdin, flush=True)
        return int(self._parent.stdout.readline())

    @contextmanager
    def server(self, data_dir, tokens=("", ""), *, die_at_step=None, **settings):
        """A `Service` that also has `process`, `log` (a path), and `wait()`, which gives the exit code."""
        port, log = free_port(), data_dir.parent / "server.log"
        settings = environment(data_dir=data_dir, **UNTHROTTLED | settings)
        process = psutil.Process(self._ask(port=port, log=str(log), step=die_at_step, environment=settings))
        try:
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=180, trust_env=False) as http:
                service = Service(http, data_dir, tokens)
                service.process, service.log = process, log
                service.wait = lambda: self._ask(wait=process.pid)
                wait_until(lambda: answers(http) or process.status() == "zombie", "the server to start")
                assert process.status() != "zombie", log.read_text()
                yield service
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
                self._ask(wait=process.pid)


@contextmanager
def nursery():
    command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, text=True, cwd=Path(__file__).parents[2]
    ) as parent:
        yield Nursery(parent)


def _die_at_step(fatal):
    """Store some files of a kind, then die so many steps into the next. A step uses a file or commits.

    A timer alone would seldom land in those few milliseconds, which are the ones that matter.
    """
    from sqlalchemy import Engine, event
    from sqlalchemy.orm import Session

    kind, spared, number = fatal
    steps, published = itertools.count(), 0

    def step(*_):
        if published > spared and next(steps) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    def on_file(name, arguments):
        nonlocal published
        if name in _STEPS:
            published += name == "open" and f"/{kind}+" in str(arguments[0])  # its marker
            step()

    sys.addaudithook(on_file)
    event.listen(Engine, "commit", step)
    event.listen(Session, "after_commit", step)


def _die_in_group(spared, number):
    """Commit some groups of several fits, then die before (0) or after (1) the commit of the next."""
    from sqlalchemy import event
    from sqlalchemy.orm import Session

    from sketchvault.storage.group_commit import GroupCommit

    groups, lead = itertools.count(), GroupCommit._lead

    def lead_with_company(self):
        deadline = time.monotonic() + 1
        while len(self._waiting) < 3 and time.monotonic() < deadline:
            time.sleep(0.001)
        if len(self._waiting) >= 3 and next(groups) == spared:
            moment = "after_commit" if number else "before_commit"
            event.listen(Session, moment, lambda _: os.kill(os.getpid(), signal.SIGKILL))
        lead(self)

    GroupCommit._lead = lead_with_company


def _be_server(order):
    from sketchvault.server.run import serve
    from sketchvault.settings import Settings

    log = os.open(order["log"], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for descriptor in (1, 2):
        os.dup2(log, descriptor)
    os.environ.clear()
    os.environ.update(order["environment"])
    if order["step"] is not None and order["step"][0] == "fits":
        _die_in_group(*order["step"][1:])
    elif order["step"] is not None:
        _die_at_step(order["step"])
    serve(Settings(), host="127.0.0.1", port=order["port"])


def _main():
    from sketchvault.sketching.kernels import warm_up

    warm_up()
    for module in (
        "formulaic.parser",
        "polars",
        "psycopg",
        "sketchvault.server.app",
        "sketchvault.server.run",
    ):
        importlib.import_module(module)
    for line in sys.stdin:
        order = json.loads(line)
        if "wait" in order:
            print(os.waitstatus_to_exitcode(os.waitpid(order["wait"], 0)[1]), flush=True)
        elif child := os.fork():
            print(child, flush=True)
        else:
            try:
                _be_server(order)
            except BaseException:
                traceback.print_exc()
            os._exit(1)


if __name__ == "__main__":
    _main()
