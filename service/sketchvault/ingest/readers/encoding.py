"""Work out a text file's encoding."""

import codecs
import re
import unicodedata
from itertools import islice
from pathlib import Path

from sketchvault.errors import InvalidInput
from sketchvault.ingest.raw_table import Job, shown

_BLOCK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
_OLD_WESTERN = ("cp850", "mac_roman")  # Excel still offers "CSV (MS-DOS)" and "CSV (Macintosh)"
_FOREIGN_CELL = re.compile(rb'[^\x00-\x1f,;"\x80-\xff]{0,20}[\x80-\xff][^\x00-\x1f,;"]{0,40}')
# Text in another code page, read as cp1252, mixes letters that no Western language uses together.
# Icelandic is left out, since Turkish would pass for it, and so are š and ž, a Mac's ö and é.
_WESTERN_ALPHABETS = (
    "äöüßé",
    "àâæçéèêëîïôœùûüÿ",
    "áéíñóúüªº",
    "áàâãçéêíóôõúüªº",
    "àèéìíîòóùúçïü",
    "åäöæøéü",
)
_WESTERN_SIGNS = set("€£¥¢§©®°±²³µ·×÷½¼¾«»¡¿…™‰•\xa0\xb4\u2018\u2019\u201a“”„\u2013—")  # noqa: RUF001
# What stands inside or at the end of a word only when it is another code page's letter.
_MISPLACED = re.compile(
    r"[^\W\d][£¥§±³¿½¼¾“”‰™][^\W\d]|[a-z]{2}[³¿¾]|[£³][a-zó]|[^\W\d][\u201a„]|[^\W\d]Ÿ[a-z]"
)


def choose_encoding(path: Path, job: Job) -> str:
    """An encoding in which the whole file decodes."""
    with path.open("rb") as file:
        head = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    given = job.options.encoding
    if marked and given and not codecs.lookup(given).name.startswith(marked):
        job.note(f"Encoding: read as {marked}, as the file's byte-order mark says, and not as {given}.")
    known = marked or given
    if known is None and (known := _unmarked_utf16(head)):
        job.note(f"Encoding: read as {known}, from the pattern of its zero bytes.")
    if known is None and sum(byte < 9 or 13 < byte < 26 for byte in head) > 2 + len(head) // 10:
        raise InvalidInput(
            f"{job.filename!r} is neither text nor a known format. Save the table as CSV, Parquet, Arrow, "
            "Excel, Stata, SPSS, SAS or R data.",
            code="unsupported_format",
        )
    encoding = known or "utf-8"
    fault = _first_fault(path, encoding)
    if fault is not None and known is None:
        encoding = _code_page(path, fault, job)
        fault = _first_fault(path, encoding)
    if fault is not None:
        raise InvalidInput(
            f"{_describe(path, encoding, fault)} is not {encoding} text. Mend the line if the file is "
            "damaged or cut short; otherwise set the option encoding, such as cp1252.",
            code="bad_encoding",
        )
    return encoding


def encoding_of_cells(cells: list[bytes], job: Job) -> str | None:
    """For a file that names no encoding, judged by its texts that are not ASCII. None for Western."""
    if not cells:
        return None
    whole = [text for cell in cells if (text := _decode(cell, "utf-8")) is not None]
    # A field of fixed length may end inside a character.
    if whole and all(map(_starts_as_utf8, cells)):
        job.note(f"Encoding: read as utf-8. If {shown(whole[0])} looks wrong, set the option encoding.")
        return "utf-8"
    mixed = [cell for cell in cells if _is_utf8_latin(cell)]
    if mixed or not _reads_as_western(cells, "cp1252"):
        example = shown((mixed or cells)[0].decode("cp1252", "replace"))
        cause = "Some of the text is UTF-8 and some is not" if mixed else "The text may not be Western"
        job.note(f"Encoding: read as cp1252. {cause}: if {example} looks wrong, set the option encoding.")
    return None


def _starts_as_utf8(cell: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(cell)
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) <= max(even, odd) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_fault(path: Path, encoding: str) -> int | None:
    """The offset of the first byte that does not decode."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                    decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return max(file.tell() - len(error.object) + error.start, 0)
        except UnicodeError:  # UTF-16 without the mark that gives its byte order
            return 0
    return None


def _describe(path: Path, encoding: str, offset: int) -> str:
    line, near = 1, ""
    with path.open("rb") as file:
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        while block := file.read(min(_BLOCK, offset - file.tell())):
            near = decoder.decode(block)
            line += near.count("\n") or near.count("\r")
        near = re.split("[\r\n]", near[-20:])[-1] + file.read(20).decode(encoding, "replace")
    near = re.split("[\r\n]", near)[0]
    return f"Line {line:,}, near {shown(near)},"


def _code_page(path: Path, fault: int, job: Job) -> str:
    """The code page of a file that is not UTF-8, judged by its cells that are not ASCII."""
    found: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(found) < 2000 and (block := file.read(_BLOCK) + file.readline(_BLOCK)):
            if not block.isascii():
                found.update(dict.fromkeys(cell[0] for cell in islice(_FOREIGN_CELL.finditer(block), 5000)))
    cells = list(found)
    in_utf8 = sum(_decode(cell, "utf-8") is not None for cell in cells)
    if fault >= path.stat().st_size - 3 and _is_cut_character(path, fault):
        return "utf-8"
    if in_utf8 * 2 >= len(cells) or (in_utf8 and any(map(_is_utf8_latin, cells))):
        return "utf-8"  # with stray bytes, which the caller reports
    if _reads_as_western(cells, "cp1252"):
        encoding = "cp1252"
    else:
        encoding = _likeliest(cells, _describe(path, "utf-8", fault))
    examples = ", ".join(shown(cell.decode(encoding, "replace")) for cell in cells[:3])
    job.note(
        f"Encoding: not UTF-8, so read as {encoding}. If {examples} looks wrong, set the option encoding."
    )
    return encoding


def _is_cut_character(path: Path, fault: int) -> bool:
    """Whether UTF-8 text ends inside a character, as opposed to a code page's only accent coming last."""
    with path.open("rb") as file:
        file.seek(max(fault - _BLOCK, 0))
        return not file.read(min(fault, _BLOCK)).isascii()


def _is_utf8_latin(cell: bytes) -> bool:
    return (
        _decode(cell, "utf-8") is not None and re.search(rb"[a-z][\xc3\xc4\xc5][\x80-\xbf]", cell) is not None
    )


def _decode(cell: bytes, encoding: str) -> str | None:
    try:
        return cell.decode(encoding)
    except UnicodeDecodeError:
        return None


def _reads_as_western(cells: list[bytes], encoding: str) -> bool:
    texts = (_decode(cell, encoding) for cell in cells)
    return sum(text is not None and _is_western(text) for text in texts) >= 0.98 * len(cells)


def _is_western(text: str) -> bool:
    for word in re.findall(r"[^\W\d_²³½¼¾]+", text):
        accents = [letter for letter in word.replace("µ", "u").lower() if not letter.isascii()]
        if len(accents) > max(2, len(word) * 0.6) or (len(accents) == len(word) > 1):
            return False
        if not any(set(accents) <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
            return False
    signs = {sign for sign in text if not sign.isascii() and unicodedata.category(sign)[0] != "L"}
    return signs <= _WESTERN_SIGNS and _MISPLACED.search(text) is None


def _likeliest(cells: list[bytes], where: str) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(cell for cell in cells if len(cell) < 40)[: 2**16] or cells[0]
    ranked = list(from_bytes(sample, cp_isolation=_CODE_PAGES, preemptive_behaviour=False))
    enough = sum(byte > 127 for byte in sample) >= 100
    if enough and ranked and ranked[0].coherence >= 0.3:
        best = ranked[0]
        if all(
            other.coherence < best.coherence - 0.1 or other.chaos > best.chaos + 0.05 for other in ranked[1:]
        ):
            return best.encoding
    readings: dict[str, str] = {}
    plausible = [encoding for encoding in _OLD_WESTERN if _reads_as_western(cells, encoding)]
    for encoding in [*plausible, "cp1252", "cp1250", "cp1251", *(match.encoding for match in ranked[:3])]:
        if (text := _decode(cells[0], encoding)) is not None:
            readings.setdefault(text, encoding)
    choices = ", ".join(f"{encoding} gives {shown(text)}" for text, encoding in readings.items())
    raise InvalidInput(
        f"{where} is not UTF-8, and the code page is unclear. Set the option encoding. {choices}".strip(),
        code="ambiguous_encoding",
    )
