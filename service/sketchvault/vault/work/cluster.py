"""Running a pass on a Dask cluster whose workers see the data folder at the server's own path."""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.util import find_spec
from itertools import islice
from pkgutil import resolve_name
from typing import Any

from sketchvault.errors import Misconfigured, Unavailable
from sketchvault.sketching.blocks import Partial, Pass, Source
from sketchvault.sketching.remote import RemotePass, WorkerUnfit, edition

# How long a scan bears with a scheduler that does not answer.
PATIENCE_SECONDS = 10.0
_POLL_SECONDS = 0.2
# Long enough for a supervisor to restart the last worker.
_WORKER_POLLS = 50
# A task cannot be interrupted and is redone whole if its worker dies, so none is long.
_MAX_TASK_ROWS = 2**24
_TASKS_PER_THREAD = 2

log = logging.getLogger(__name__)


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise Misconfigured(
            "SKETCHVAULT_DASK_SCHEDULER is set, and Dask is not installed. Install 'sketchvault[dask]'."
        )
    edition()  # now, while the files are those that this process runs


def _unavailable(cause: str) -> Unavailable:
    log.warning("cluster unavailable", extra={"cause": cause})
    return Unavailable(
        f"{cause} Try again later, or tell the custodian. Nothing is charged twice.",
        code="cluster_unavailable",
        retry_after=30,
    )


async def _check_installed(client: Any) -> None:
    """Without the package, the scheduler cannot unpack a task, and a worker dies of it."""
    module = f"{RemotePass.__module__}:__name__"
    try:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await client.run_on_scheduler(resolve_name, module)
    except ImportError:
        raise _unavailable("The Dask scheduler needs Sketchvault installed, as the workers do.") from None
    with suppress(TimeoutError):  # a worker that has just died is the scheduler's affair
        async with asyncio.timeout(PATIENCE_SECONDS):
            answers = await client.run(resolve_name, module, on_error="return")
        if any(isinstance(answer, ImportError) for answer in answers.values()):
            raise _unavailable("A Dask worker needs Sketchvault installed.")


class ClusterScanner:
    """Runs a pass as one task for each range of rows, and merges the results in row order.

    Each scan has a connection of its own: closing it drops the scan's tasks, and a restarted scheduler
    needs no repair. `on_rows` is told the rows of each merged task, and 0 while waiting. If it raises,
    `scan` raises that error.
    """

    def __init__(self, scheduler: str, source: Source, on_rows: Callable[[int], None] | None = None) -> None:
        self._scheduler, self._source = scheduler, source
        self._on_rows = on_rows or (lambda rows: None)

    @property
    def source(self) -> Source:
        return self._source

    def scan(self, job: Pass[Partial]) -> Partial:
        from distributed import KilledWorker

        try:
            return asyncio.run(self._scan(job))
        except WorkerUnfit as error:
            raise _unavailable(str(error)) from error
        except KilledWorker as error:
            raise _unavailable("The Dask workers died each time they ran this request.") from error
        except (OSError, CancelledError) as error:
            raise _unavailable("The Dask scheduler cannot be reached.") from error

    async def _scan(self, job: Pass[Partial]) -> Partial:
        from distributed import Client

        client = Client(self._scheduler, asynchronous=True, set_as_default=False, timeout=PATIENCE_SECONDS)
        try:
            async with asyncio.timeout(2 * PATIENCE_SECONDS):
                await client
            return await self._run_tasks(client, job)
        finally:
            await client.close(timeout=PATIENCE_SECONDS)

    async def _run_tasks(self, client: Any, job: Pass[Partial]) -> Partial:
        from sketchvault.sketching.blas import serial_blas
        from sketchvault.sketching.scanning import partition

        rows, window = self._source.rows, _TASKS_PER_THREAD * await self._worker_threads(client)
        await _check_installed(client)
        task, name = RemotePass(self._source, job), f"scan-{secrets.token_hex(16)}"
        submitted = (
            (stop - start, client.submit(task, start, stop, key=(name, index)))
            for index, (start, stop) in enumerate(partition(rows, max(window, -(-rows // _MAX_TASK_ROWS))))
        )
        # Results wait on the workers until their turn, so this process holds two at a time.
        pending = deque(islice(submitted, window))
        merged: list[Partial] = []
        with serial_blas():
            while pending:
                count, future = pending.popleft()
                partial: Partial = await self._watch(client, future)
                future.release()
                pending.extend(islice(submitted, 1))
                merged = [job.merge(merged[0], partial) if merged else partial]
                self._on_rows(count)
        return merged[0]

    async def _watch(self, client: Any, result: Awaitable[Partial]) -> Partial:
        """Dask itself would wait for ever for a worker."""
        fetching = asyncio.ensure_future(result)
        try:
            while not (await asyncio.wait([fetching], timeout=_POLL_SECONDS))[0]:
                await self._worker_threads(client)
            return fetching.result()
        finally:
            fetching.cancel()

    async def _worker_threads(self, client: Any) -> int:
        for _ in range(_WORKER_POLLS):
            self._on_rows(0)
            async with asyncio.timeout(PATIENCE_SECONDS):
                if threads := sum((await client.nthreads()).values()):
                    return int(threads)
            await asyncio.sleep(_POLL_SECONDS)
        raise _unavailable("The Dask cluster has no worker.")
