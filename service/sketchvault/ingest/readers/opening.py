"""From a path to an opened table: one file, or the tables of an archive or folder without their notes."""

import os
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job, Source, count, listed, shown
from sketchvault.ingest.readers import columnar
from sketchvault.ingest.readers.archives import STREAMS, Member, Unpacker, folder_members
from sketchvault.ingest.readers.delimited import open_delimited
from sketchvault.ingest.readers.excel import open_excel
from sketchvault.ingest.readers.formats import identify, unsupported
from sketchvault.ingest.readers.stacking import Part, blaming, stack
from sketchvault.ingest.readers.statistical import open_statistical

_DOCUMENT = re.compile(
    r".*\.(md|rst|pdf|docx?|odt|rtf|pptx?|html?|tex|bib|png|jpe?g|gif|svg|json|xml|ya?ml|toml|ini|log|cff|"
    r"do|dct|sps|sas|sas7bcat|r|rmd|py|ipynb|sql|sh|md5|sha\d*|url)",
    re.IGNORECASE,
)
_NOTES = re.compile(
    r"read.?me|lies.?mich|lisez.?moi|l[eé]eme|licen[cs]e|copying|code.?book|dictionary|meta.?data|change.?log|"
    r"citation|manifest|checksum|documentation|(\b|_)(notes?|about|variables|layout|labels|description)(\b|_)",
    re.IGNORECASE,
)
_SENTENCE = re.compile(rb"[A-Z][a-z]+[,:]?( [^\s;|]+){2,} ?")
_MAX_CODEBOOK_BYTES = 2**18
_MAX_CODEBOOK_SEARCH = 50
_SHARD = re.compile(r"(.*/)?part[-.]\d.*")


def open_source(path: Path, job: Job) -> Source:
    unpacker = Unpacker(job)
    if path.is_dir():
        return _open_members(folder_members(path), "folder", unpacker, job)
    if not path.is_file() or not os.access(path, os.R_OK):
        raise InvalidInput(f"{job.filename!r} is not a file that can be read.", code="no_such_file")
    path, kind = _decompressed(path, unpacker, job)
    if kind in ("zip", "tar"):
        return _open_members(unpacker.members(path, kind), kind, unpacker, job)
    if job.options.member is not None:
        job.note("The option member applies only to an archive or a folder.")
    return _open_file(path, kind, job)


def _decompressed(path: Path, unpacker: Unpacker, job: Job) -> tuple[Path, str]:
    if (packing := identify(path, job)) not in STREAMS:
        return path, packing
    path = unpacker.decompress(path, packing)
    if (kind := identify(path, job)) not in ("rds", "rdata"):  # R compresses unasked
        job.note(f"Unpacked from {packing}.")
    return path, kind


def _open_file(path: Path, kind: str, job: Job) -> Source:
    match kind:
        case "text":
            return open_delimited(path, job)
        case "parquet":
            return columnar.open_parquet({path: ""}, job)
        case "arrow":
            return columnar.open_arrow(path, job)
        case "xlsx" | "xls":
            return open_excel(path, kind, job)
        case "dta" | "sav" | "zsav" | "por" | "sas7bdat" | "xpt":
            return open_statistical(path, kind, job)
        case "rds" | "rdata":
            from sketchvault.ingest.readers.r_data import open_r  # rdata loads pandas, which is slow

            return open_r(path, kind, job)
    raise unsupported("an archive inside an archive", job)


def _open_members(members: list[Member], holder: str, unpacker: Unpacker, job: Job) -> Source:
    if not members:
        raise InvalidInput(f"The {holder} {job.filename!r} holds no files.", code="empty_file")
    if job.options.member is not None:
        members = candidates = _chosen(members, job.options.member, holder)
    else:
        candidates = [each for each in members if not _DOCUMENT.fullmatch(each.name)] or members[:1]
    tables = [each for each in candidates if not _may_be_notes(each, candidates)] or candidates
    if _are_shards(tables, holder):
        kept = {each.path: each.name for each in candidates if _is_parquet(each)}
        job.note(f"Read {count(len(kept), 'Parquet file')} in the order of their names.")
        _note_left_out(members, set(kept.values()), job)
        return columnar.open_parquet(kept, job)

    def opened(member: Member) -> Part:
        own = job.for_member(member.name)
        with blaming(member.name):
            return Part(member, _open_file(*_decompressed(member.path, unpacker, own), own), own)

    tables = _without_codebooks(tables, opened)
    parts = {member: opened(member) for member in tables}
    names = sorted(parts[tables[0]].source.names)
    for member in candidates:
        # A name such as notes_2020.csv does not cost a like table its rows.
        if member not in parts and (part := _attempt(opened, member)) and sorted(part.source.names) == names:
            parts[member] = part
    _note_left_out(members, {member.name for member in parts}, job)
    if len(parts) == 1:
        job.note(f"{'Read' if holder == 'folder' else 'Unpacked'} {shown(tables[0].name)} from the {holder}.")
    return stack([parts[member] for member in candidates if member in parts], job)


def _without_codebooks(tables: list[Member], opened: Callable[[Member], Part]) -> list[Member]:
    """A small text whose lines start with the names of a table's columns describes that table."""
    if not 1 < len(tables) <= _MAX_CODEBOOK_SEARCH:
        return tables
    small = {each: _line_starts(each) for each in tables if each.path.stat().st_size < _MAX_CODEBOOK_BYTES}
    if not any(small.values()):
        return tables
    for table in sorted(tables, key=lambda each: -each.path.stat().st_size)[:2]:
        if part := _attempt(opened, table):
            names = {name.casefold() for name in part.source.names}
            books = [each for each in small if len(names & small[each]) >= max(0.8 * len(names), 2)]
            if books and table not in books:
                return [each for each in tables if each not in books]
    return tables


def _line_starts(member: Member) -> set[str]:
    if PurePosixPath(member.name).suffix.lower() not in ("", ".txt", ".csv", ".tsv"):
        return set()
    text = member.path.read_text("utf-8", "replace").casefold()
    return set(re.findall(r'^[-*" ]{0,8}([^,;:|="\t\n]{1,80}?)(?: ?[,;:|="\t]|  | - )', text, re.MULTILINE))


def _attempt(opened: Callable[[Member], Part], member: Member) -> Part | None:
    try:
        return opened(member)
    except InvalidInput:
        return None


def _chosen(members: list[Member], wanted: str, holder: str) -> list[Member]:
    chosen = (
        [each for each in members if each.name == wanted]
        or [each for each in members if PurePosixPath(each.name).name == wanted]
        or [
            each
            for each in members
            if fnmatchcase(each.name, wanted) or fnmatchcase(each.name, f"*/{wanted}")
        ]
    )
    if not chosen:
        raise InvalidInput(
            f"The option member is {shown(wanted)}, but the {holder} holds "
            f"{listed([each.name for each in members], 20)}.",
            code="bad_option",
        )
    return chosen


def _may_be_notes(member: Member, among: list[Member]) -> bool:
    path = PurePosixPath(member.name)
    if _NOTES.search(path.stem):
        return True
    if path.suffix.lower() not in ("", ".txt") or len(among) == 1:
        return False
    with member.path.open("rb") as file:
        head = file.read(4096)
    lines = [line for line in head.splitlines() if line.strip()]
    # Sentences, with no tab or run of spaces to make columns and no like count of separators.
    even = len(lines) > 1 and any(
        lines[0].count(mark) == lines[1].count(mark) > 0 for mark in (b",", b";", b"|", b"\t")
    )
    figures = 10 * sum(map(head.count, b"0123456789")) > len(head)
    ragged = len({len(line.split()) for line in lines[:-1] or lines}) > 1 or len(lines) < 3
    prose = ragged and 2 * sum(bool(_SENTENCE.fullmatch(line)) for line in lines) > len(lines)
    return b"\0" not in head and not even and (prose or not figures)


def _is_parquet(member: Member) -> bool:
    with member.path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _are_shards(members: list[Member], holder: str) -> bool:
    """Whether they are the pieces of one Parquet table, whose names say nothing about their rows."""
    if not all(map(_is_parquet, members)):
        return False
    named = all(columnar.partition(each.name) or _SHARD.fullmatch(each.name) for each in members)
    return holder == "folder" or (named and len(members) > 1)


def _note_left_out(members: list[Member], kept: set[str], job: Job) -> None:
    if others := [member.name for member in members if member.name not in kept]:
        job.note(
            f"Left out {listed(others, 20)} as notes. To read one instead, name it in the option member."
        )
