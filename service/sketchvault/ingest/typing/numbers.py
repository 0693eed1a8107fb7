"""Numbers as people write them."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.ingest.cells import blank_out, matches
from sketchvault.ingest.raw_table import Mask, as_mask

_SIGN = r"[-+\x{2212}]?"
_SPACE = r"[ '\x{2009}\x{2019}]"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_AMOUNT = r"\d[\d.,' ]*"
_NO_AMOUNT = r"\p{Sc} *-|- *\p{Sc}"  # zero, in Excel's accounting format
_FULL_WIDTH = r"[\x{ff0b}-\x{ff0e}]*[\x{ff10}-\x{ff19}][\x{ff0c}\x{ff0e}\x{ff10}-\x{ff19}]*"

INTEGER = rf"{_SIGN}\d+"
ZERO_PADDED = r"0\d+(?:[.,]\d+)?"
GROUPED = rf".*\d{_SPACE}\d.*"
LONG = rf"{_SIGN}(?:\d{{16,}}(?:[.,]0*)?|\d+(?:\D\d{{3}}){{5,}})"
PRICE = rf"{_SIGN}\p{{Sc}} *{_SIGN}{_AMOUNT}|{_SIGN}{_AMOUNT}\p{{Sc}}|{_NO_AMOUNT}"
MARKED = rf"{_SIGN}{_AMOUNT}%|(?:\p{{Sc}} *)?\(\p{{Sc}}?{_AMOUNT}\p{{Sc}}?\)|{_AMOUNT}-"
"""Open to two readings: 5% may be 5 or 0.05, and (5) a loss or an uncertain figure."""
DECORATED = f"{PRICE}|{MARKED}|{_FULL_WIDTH}"
"""What `undecorated` can turn into a number."""


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{thousands}]\d{{3}})+|(?:{_SPACE}\d{{3}})+)"
    if thousands == ",":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    return rf"{_SIGN}(?:(?:(?:{whole})(?:{fraction})?|[{decimal}]\d+){_EXPONENT}|(?i:inf|infinity))"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""By decimal mark."""


def plain_numbers(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """`text` as `kind`, if all of it is written as a program would write it."""
    try:
        text[:32].cast(kind)  # a failing cast is slow, so find out early
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


def has_leading_zero(text: pa.Array) -> bool:
    """Whether some value starts like 007 or 0x1F. Reads the bytes, since this runs on every cell."""
    _, offsets, data = text.buffers()
    if data is None or not data.size:
        return False
    edges = np.frombuffer(offsets, np.int64, len(text) + 1, text.offset * 8)
    characters = np.frombuffer(data, np.uint8)
    starts = edges[:-1]
    zeros = np.flatnonzero((characters.take(starts, mode="clip") == ord("0")) & (edges[1:] - starts > 1))
    return bool((characters[starts[zeros] + 1] >= ord("0")).any())


def beyond(integers: pa.Array, limit: int) -> Mask:
    """Which integers, given as text, lie outside [-limit, limit)."""
    outside = as_mask(pc.greater_equal(pc.binary_length(integers), len(str(limit))))
    if outside.any():
        long = _ascii_sign(integers.filter(outside)).to_pylist()
        outside[outside] = [len(digits) > 99 or not -limit <= int(digits) < limit for digits in long]
    return outside


def _ascii_sign(text: pa.Array) -> pa.Array:
    return pc.ascii_ltrim(pc.replace_substring(text, "\u2212", "-"), "+")


def parse_numbers(text: pa.Array, decimal: str, kind: pa.DataType) -> pa.Array:
    """`text` as float64 or int64, null where it is no such number."""
    valid = matches(text, NUMBER[decimal])
    if (~valid & as_mask(text.is_valid())).any():
        decorated = matches(text, DECORATED)
        text = pc.replace_with_mask(text, decorated, undecorated(text.filter(decorated)))
        valid = matches(text, NUMBER[decimal])
    text = _ascii_sign(blank_out(text, ~valid))
    text = pc.replace_substring(pc.replace_substring(text, "," if decimal == "." else ".", ""), ",", ".")
    if (numbers := plain_numbers(text, kind)) is not None:
        return numbers
    text = pc.replace_substring_regex(text, _SPACE, "")
    if kind == pa.float64():
        return text.cast(kind)
    text = pc.replace_substring_regex(text, r"\.0*$", "")
    exponent = blank_out(text, ~matches(text, r".*[eE].*")).cast(pa.float64())
    whole = as_mask(pc.and_(pc.equal(exponent, pc.floor(exponent)), pc.less(pc.abs(exponent), 2.0**63)))
    digits = blank_out(text, ~matches(text, INTEGER))
    digits = blank_out(digits, beyond(digits, 2**63))
    return pc.coalesce(digits.cast(kind), blank_out(exponent, ~whole).cast(kind, safe=False))


def undecorated(text: pa.Array) -> pa.Array:
    """`DECORATED` values as bare numbers, with their decimal and thousands marks as they were."""
    if matches(text, _FULL_WIDTH).any():
        text = pa.array([unicodedata.normalize("NFKC", value) for value in text.to_pylist()], text.type)
    text = pc.replace_substring_regex(text, f"^(?:{_NO_AMOUNT})$", "0")
    text = pc.replace_substring_regex(text, r" *[\p{Sc}%] *", "")
    return pc.replace_substring_regex(text, r"^\((.*)\)$|^(.*)-$", r"-\1\2")


def currency_signs(prices: pa.Array) -> list[str]:
    return list(pc.replace_substring_regex(prices, r"\P{Sc}", "").unique().to_pylist())
