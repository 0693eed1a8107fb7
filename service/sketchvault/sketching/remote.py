"""A pass packed for another process."""

import pickle
from importlib.metadata import version
from typing import Generic

from sketchvault.sketching.blocks import Partial, Pass, Source
from sketchvault.sketching.methods import ALGORITHM_VERSION


class WorkerUnfit(Exception):
    """The other process is set up wrongly. The message quotes no data."""


def _edition() -> tuple[str, int]:
    return version("sketchvault"), ALGORITHM_VERSION


class RemotePass(Generic[Partial]):
    """Called with a range of rows, it reads them where it runs and returns the pass's result for them.

    The pass travels as bytes, so that only a process of the same version unpacks it, and so that no
    log of a task's arguments can show its key.
    """

    def __init__(self, source: Source, job: Pass[Partial]) -> None:
        self._edition = _edition()
        self._packed = pickle.dumps((source, job))

    def __call__(self, start: int, stop: int) -> Partial:
        from sketchvault.sketching.blas import serial_blas

        if self._edition != _edition():
            raise WorkerUnfit("A Dask worker runs another version of Sketchvault than the server.")
        source, job = pickle.loads(self._packed)
        try:
            with serial_blas():
                partial: Partial = job.run(block for block in source.blocks(start, stop) if block.rows)
        except OSError as error:
            raise WorkerUnfit(
                "A Dask worker cannot read the dataset: it needs the data folder at the server's own path."
            ) from error
        return partial
