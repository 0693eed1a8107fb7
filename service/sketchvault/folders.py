"""The files of a folder that holds one table, found alike by the server and by the client that packs it."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from sketchvault.errors import InvalidInput

_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def refuse_table_log(part: str, name: str) -> None:
    if part in _TABLE_LOGS:
        raise InvalidInput(
            f"{name!r} marks a {_TABLE_LOGS[part]} table, whose files may hold deleted and replaced rows. "
            "Export the table as plain Parquet.",
            code="unsupported_format",
        )


def files_under(folder: Path) -> list[Path]:
    """In sorted order. Names starting with . or _ are markers."""
    try:
        return sorted(_walk(folder, folder, set()))
    except OSError as error:
        name = os.path.relpath(error.filename or folder, folder)
        raise InvalidInput(f"{name!r} cannot be read: {error.strerror}.", code="no_such_file") from None


def _walk(folder: Path, top: Path, seen: set[Path]) -> Iterator[Path]:
    """Not `rglob`, which passes over links and locked folders and so would lose their rows unnoticed."""
    for path in folder.iterdir():
        name = str(path.relative_to(top))
        refuse_table_log(path.name, name)
        if path.name[0] in "._":
            continue
        if (real := path.resolve()) in seen:
            raise InvalidInput(f"A link leads to {name!r} twice. Remove the link.", code="mismatched_files")
        seen.add(real)
        if path.is_dir():
            yield from _walk(path, top, seen)
        elif stat.S_ISREG(path.stat().st_mode):
            path.open("rb").close()
            yield path
        else:
            raise InvalidInput(f"{name!r} is not a file that can be read.", code="no_such_file")
