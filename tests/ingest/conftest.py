import gzip
import itertools
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pytest

from sketchvault.errors import SketchvaultError
from sketchvault.ingest.options import ReadLimits, ReadOptions
from sketchvault.ingest.reading import Ingested, ingest


@dataclass
class Stored:
    result: Ingested
    path: Path

    @property
    def table(self):
        return pa.ipc.open_file(self.path.read_bytes()).read_all()

    @property
    def values(self):
        return self.table.to_pydict()

    @property
    def columns(self):
        return {column.name: column for column in self.result.table.columns}

    @property
    def types(self):
        return {name: column.type for name, column in self.columns.items()}

    @property
    def notes(self):
        return "\n".join(self.result.notes)


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Ingest a path, bytes or text. The file's name never gives its format away."""
    root, numbers = tmp_path_factory.mktemp("ingest"), itertools.count()

    def read(source, limits=None, **options):
        folder = root / str(next(numbers))
        folder.mkdir()
        if not isinstance(source, Path):
            (folder / "upload").write_bytes(source.encode() if isinstance(source, str) else source)
            source = folder / "upload"
        target = folder / "table.arrow"
        try:
            result = ingest(
                source,
                target,
                filename="upload",
                options=ReadOptions(**options),
                limits=limits or ReadLimits(),
                scratch=folder / "scratch",
            )
        except SketchvaultError:
            assert not target.exists()
            raise
        return Stored(result, target)

    return read


@pytest.fixture(scope="session")
def refusal(read):
    """The error that a file is refused with, as "code: message"."""

    def refusal(source, limits=None, **options):
        with pytest.raises(SketchvaultError) as caught:
            read(source, limits, **options)
        return f"{caught.value.code}: {caught.value.message}"

    return refusal


@pytest.fixture(scope="session")
def slow_file():
    """Takes many seconds and hundreds of megabytes, unless the reader is stopped."""
    return gzip.compress(b"a,b\n") + gzip.compress(b'1,"x\ny"\n' * 500_000) * 20
