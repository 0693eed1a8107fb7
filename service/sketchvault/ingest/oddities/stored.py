"""A second look at the values of a table that has just been written."""

import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa


def chunks(target: Path, name: str) -> Iterator[pa.Array]:
    """One column, batch by batch, without its missing values."""
    with pa.memory_map(str(target)) as file:
        reader = pa.ipc.open_file(file)
        for index in range(reader.num_record_batches):
            yield reader.get_batch(index).column(name).drop_null()


def words_of(name: str) -> list[str]:
    """The words of a name such as birthDate or hh_id2, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
