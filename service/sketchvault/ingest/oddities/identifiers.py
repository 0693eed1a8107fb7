"""Columns that look like the identifier of a person, household or firm with several rows."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.ingest.oddities.stored import chunks, words_of
from sketchvault.ingest.raw_table import Integers, Job, shown
from sketchvault.schema import ColumnSchema, TableSchema

_UNIT = (
    "person|pers|individual|indiv|household|hh|family|fam|firm|company|employer|employee|worker|patient|"
    "subject|respondent|resp|participant|student|pupil|child|mother|customer|client|user|member|account|"
    "case|unit|panel|plant|establishment|haushalt|kunden?|betrieb|menage|hogar|paciente"
)
_KEY = "id|ident|identifier|no|nr|num|nbr|number|code|key|name|ref|reference|uid"
_CLEAR = re.compile(
    rf"({_UNIT})({_KEY})?|({_KEY})({_UNIT})|[phfu]?id|idcode|identifier|nr|pidp|pnr|lopnr|ssn|mrn|uuid|guid|"
    r"gvkey|permno|cusip|cpsidp?|u?subjid|e?mail|(full)?name"
)
_POSSIBLE = re.compile(r"id|ident|identifier|key|serial|\w+(?<![aeiouv])(?<!val|.gr|ybr|.ac)id")
_NO_UNIT = re.compile("year|yr|month|week|day|date|time|period|wave|quarter|age|hours?|t")
_ROWS_IF_NAMED = 2**21
_ROWS_OTHERWISE = 2**17
_MOST_NOTES = 3


def note_repeated_identifiers(table: TableSchema, target: Path, job: Job) -> None:
    found = []
    for column in table.columns:
        if (evidence := _evidence(column, target)) is not None:
            found.append((*evidence, column.name))
    for _, most, name in sorted(found, key=lambda each: not each[0])[:_MOST_NOTES]:
        job.note(
            f"Column {shown(name)} looks like an identifier that repeats, one value on {most:,} rows. "
            "Each row is protected on its own. If it marks a person, household or firm, name it as the "
            "policy's `unit`, which protects all their rows together."
        )


def _evidence(column: ColumnSchema, target: Path) -> tuple[bool, int] | None:
    """Whether its name gave it away, and the most rows seen for one value. None if it is no identifier."""
    words = words_of(column.name)
    clear = _CLEAR.fullmatch("".join(words)) is not None
    named = clear or any(map(_POSSIBLE.fullmatch, words))
    if column.type not in ("integer", "text") and not (named and column.type == "float"):
        return None
    fewest = 3 if clear else 10 if named else 20
    if column.levels is not None and len(column.levels) < fewest:
        return None
    if not named and any(map(_NO_UNIT.fullmatch, words)):
        return None
    values = _head(column, target, _ROWS_IF_NAMED if named else _ROWS_OTHERWISE)
    counts = np.array(column.level_counts or pc.value_counts(values).field("counts"), np.int64)
    if len(counts) < fewest or counts.max() < 2:
        return None
    return (named, int(counts.max())) if named or _is_shaped_like_one(column, values, counts) else None


def _head(column: ColumnSchema, target: Path, rows: int) -> pa.ChunkedArray:
    pieces = []
    for chunk in chunks(target, column.name):
        pieces.append(chunk)
        if (rows := rows - len(chunk)) <= 0:
            break
    return pa.chunked_array(pieces)


def _is_shaped_like_one(column: ColumnSchema, values: pa.ChunkedArray, counts: Integers) -> bool:
    """Many values with a few rows each: equally many, or side by side, or spelt like serial numbers."""
    if np.median(counts) < 2 or counts.mean() > max(len(counts), 50):
        return False
    if np.unique(counts, return_counts=True)[1].max() >= 0.8 * len(counts):
        return True
    if len(counts) < 50 or counts.mean() > 50:
        return False
    if column.type == "text":
        return True
    numbers = values.to_numpy()
    side_by_side = np.count_nonzero(np.diff(numbers)) < 1.1 * len(np.unique(numbers))
    long = len(str(numbers.min())) == len(str(numbers.max())) >= 6 and (numbers % 10).any()
    return bool(side_by_side or long)
