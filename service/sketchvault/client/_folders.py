"""A folder travels as an archive."""

import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sketchvault.folders import files_under


@contextmanager
def packed(folder: Path) -> Iterator[Path]:
    files = files_under(folder)
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch, "folder.tar")
        with tarfile.open(target, "w", dereference=True) as archive:
            for file in files:
                archive.add(file, file.relative_to(folder).as_posix())
        yield target
