"""A real Dask scheduler and workers on loopback. Workers also load this file, to hold tasks up."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def dask_setup(worker):
    """While `hold` exists, a task says where it runs after its first block, and waits."""
    from sketchvault.storage.tables import StoredTable

    folder, batches = Path(os.environ["CLUSTER_FOLDER"]), StoredTable.batches

    def held(*arguments):
        for batch in batches(*arguments):
            yield batch
            with (folder / "reads").open("a") as reads:
                print(os.getpid(), batch.num_rows, file=reads)
            while (folder / "hold").exists() and int((folder / "hold").read_text() or 0) < rows_read(folder):
                (folder / f"held-{os.getpid()}").touch()
                time.sleep(0.02)

    StoredTable.batches = held


def reads(folder):
    """The process and the number of rows of each block read so far."""
    return [tuple(map(int, line.split())) for line in (folder / "reads").read_text().splitlines()]


def rows_read(folder):
    return sum(rows for _, rows in reads(folder))


class Cluster:
    def __init__(self, folder, stack):
        from tests.harness import free_port

        self.folder, self._stack, self.port, self.workers = folder, stack, free_port(), {}
        self.address = f"tcp://127.0.0.1:{self.port}"
        (folder / "reads").touch()

    def _start(self, command, *arguments):
        from tests.harness import environment

        # Dask's own profiler would only use up time.
        quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false", "CLUSTER_FOLDER": str(self.folder)}
        log = self._stack.enter_context((self.folder / f"{command}.log").open("ab"))
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{command}", *LOOPBACK, *arguments],
            env=environment() | quiet,
            cwd=self.folder,
            stdout=log,
            stderr=log,
        )
        self._stack.callback(kill, process)
        return process

    def start_scheduler(self):
        self.scheduler = self._start("scheduler", "--port", str(self.port))

    def start_worker(self):
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", self.folder, "--preload", __file__)
        process = self._start("worker", *options, self.address)
        self.workers[process.pid] = process

    def kill_worker(self, pid):
        kill(self.workers.pop(pid))

    def connect(self):
        from distributed import Client

        return Client(self.address, set_as_default=False, timeout=120)

    def staff(self, count=2):
        """Returns once this many workers have joined."""
        while len(self.workers) < count:
            self.start_worker()
        with self.connect() as client:
            client.wait_for_workers(count, timeout=120)

    def held(self):
        return [int(path.name.partition("-")[2]) for path in self.folder.glob("held-*")]

    @contextmanager
    def holding(self, after_rows=0):
        """Tasks wait once this many more rows have been read."""
        for path in self.folder.glob("held-*"):
            path.unlink()
        (self.folder / "hold").write_text(str(rows_read(self.folder) + after_rows))
        try:
            yield
        finally:
            (self.folder / "hold").write_text(str(2**62))


def kill(process):
    process.kill()
    process.wait()


@contextmanager
def running_cluster(folder):
    with ExitStack() as stack:
        cluster = Cluster(folder, stack)
        cluster.start_scheduler()
        yield cluster
