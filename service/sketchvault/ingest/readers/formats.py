"""Tell formats apart by content, and unpack compressed files."""

import bz2
import gzip
import lzma
import os
import zipfile
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job, Source, listed, shown
from sketchvault.ingest.readers import columnar
from sketchvault.ingest.readers.delimited import open_delimited
from sketchvault.ingest.readers.excel import open_excel
from sketchvault.ingest.readers.statistical import open_statistical

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "zsav",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xpt",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "xz",
}
_FOREIGN = {
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"SQLite format 3": "an SQLite database",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"RDX": "an R data file",
    b"X\n\0\0\0": "an R data file",
    b"\x89HDF": "an HDF5 file",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"<?xml": "an XML document",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b'{"': "JSON",
    b"{\n": "JSON",
    b"[{": "JSON",
    b"[\n": "JSON",
}
_STREAMS: dict[str, Callable[[Path], BufferedIOBase]] = {
    "gzip": gzip.GzipFile,
    "bzip2": bz2.BZ2File,
    "xz": lzma.LZMAFile,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin"}


def open_source(path: Path, job: Job) -> Source:
    if path.is_dir():
        return columnar.open_folder(path, job)
    if not path.is_file() or not os.access(path, os.R_OK):
        raise InvalidInput(f"{job.filename!r} is not a file that can be read.", code="no_such_file")
    kind = _identify(path, job)
    if kind == "zip" or kind in _STREAMS:
        path = _unpack(path, kind, job)
        kind = _identify(path, job)
    match kind:
        case "text":
            return open_delimited(path, job)
        case "parquet":
            return columnar.open_parquet([path], job)
        case "arrow":
            return columnar.open_arrow(path, job)
        case "xlsx" | "xls":
            return open_excel(path, kind, job)
        case "dta" | "sav" | "zsav" | "sas7bdat" | "xpt":
            return open_statistical(path, kind, job)
    raise _unsupported("an archive inside an archive", job)


def _unsupported(what: str, job: Job) -> InvalidInput:
    return InvalidInput(
        f"{job.filename!r} is {what}. Save the table as CSV, Parquet, Arrow, Excel, Stata, SPSS or SAS.",
        code="unsupported_format",
    )


def _identify(path: Path, job: Job) -> str:
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise InvalidInput(f"{job.filename!r} is empty. Export it again.", code="empty_file")
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            job.check_unpacked(sum(member.file_size for member in archive.infolist()))
            if {"mimetype", "content.xml"} <= set(archive.namelist()):
                raise _unsupported("an OpenDocument file", job)
            return "xlsx" if _WORKBOOK_PARTS & set(archive.namelist()) else "zip"
    if kind is not None:
        return kind
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return "bzip2"
    # Before Stata 13: a release number, a byte order, and a 1.
    if 104 <= head[0] <= 115 and head[1:3] in (b"\1\1", b"\2\1"):
        return "dta"
    if head[257:263] == b"ustar\0" or head[257:265] == b"ustar  \0":
        raise _unsupported("a tar archive", job)
    for start, what in _FOREIGN.items():
        if head.startswith(start) and (start != b"RDX" or head[4:5] == b"\n"):
            raise _unsupported(what, job)
    return "text"


def _unpack(path: Path, kind: str, job: Job) -> Path:
    if kind != "zip":
        job.note(f"Unpacked from {kind}.")
        with _STREAMS[kind](path) as stream:
            return _copy(stream, job)
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if _is_content(member)]
        if len(members) != 1:
            held = listed([member.filename for member in members]) or "nothing"
            raise InvalidInput(f"The zip must hold one file, but holds {held}.", code="ambiguous_archive")
        if members[0].flag_bits & 1:
            raise _unsupported("a zip with a password", job)
        job.note(f"Unpacked {shown(members[0].filename)} from the zip.")
        try:
            with archive.open(members[0]) as member:
                return _copy(member, job)
        except NotImplementedError:
            raise _unsupported("a zip packed by an uncommon method (gzip works at any size)", job) from None


def _is_content(member: zipfile.ZipInfo) -> bool:
    """False for folders, and for what macOS and Windows add to an archive."""
    name = PurePosixPath(member.filename).name
    return not (member.is_dir() or name.startswith("._") or name in (".DS_Store", "Thumbs.db"))


def _copy(stream: BufferedIOBase | IO[bytes], job: Job) -> Path:
    path = job.scratch / "unpacked"
    with path.open("wb") as file:
        while block := stream.read(2**20):
            job.check_unpacked(file.tell() + len(block))
            file.write(block)
    return path
