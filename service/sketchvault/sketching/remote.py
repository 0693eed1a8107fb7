"""A pass packed for another process."""

import hashlib
import pickle
from functools import cache
from pathlib import Path
from typing import Generic

from sketchvault.sketching.blocks import Partial, Pass, Source

_PACKAGE = Path(__file__).parents[1]


class WorkerUnfit(Exception):
    """The other process is set up wrongly. The message quotes no data."""


@cache
def edition(package: Path = _PACKAGE) -> str:
    """A digest of the source code, since many commits share one version number."""
    digest = hashlib.sha256()
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py")):
        if not name.startswith("storage/migrations/"):  # a wheel has them there, and a checkout does not
            digest.update(f"{name}\0{(package / name).read_text(encoding='utf-8')}\0".encode())
    return digest.hexdigest()


class RemotePass(Generic[Partial]):
    """Called with a range of rows, it reads them where it runs and returns the pass's result for them.

    The pass travels as bytes, so that only a process of the same version unpacks it, and so that no
    log of a task's arguments can show its key.
    """

    def __init__(self, source: Source, job: Pass[Partial]) -> None:
        self._edition = edition()
        self._packed = pickle.dumps((source, job))

    def __call__(self, start: int, stop: int) -> Partial:
        from sketchvault.sketching.blas import serial_blas

        if self._edition != edition():
            raise WorkerUnfit(
                "A Dask worker runs another version of Sketchvault: it needs the server's own commit."
            )
        source, job = pickle.loads(self._packed)
        try:
            with serial_blas():
                partial: Partial = job.run(block for block in source.blocks(start, stop) if block.rows)
        except OSError as error:
            raise WorkerUnfit(
                "A Dask worker cannot read the dataset: it needs the data folder at the server's own path."
            ) from error
        return partial
