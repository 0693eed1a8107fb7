"""A sketch as a file, in six formats."""

import csv
import hashlib
import io
import json
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from sketchvault.contract.sketches import Format, SketchInfo
from sketchvault.sketching.blocks import Floats

METADATA_KEY = "sketchvault"
_CSV_BLOCK_ROWS = 2048

MEDIA_TYPES: dict[Format, str] = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "arrow": "application/vnd.apache.arrow.file",
    "json": "application/json",
    "npz": "application/x-npz",
    "dta": "application/x-stata-dta",
}

_STATA_RESERVED = re.compile(
    r"aggregate|array|boolean|break|byte|case|catch|class|colvector|complex|const|continue|default|delegate"
    r"|delete|do|double|else|eltypedef|end|enum|explicit|export|external|float|for|friend|function|global"
    r"|goto|if|in|inline|int|local|long|NULL|pragma|protected|quad|rowvector|short|str\d+|strL|typedef"
    r"|typename|using|virtual|with"
)


def matrix_sha256(matrix: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(matrix, dtype="<f8").ravel().data).hexdigest()


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def stata_names(columns: Iterable[str]) -> list[str]:
    """Valid, distinct Stata variable names, in order. Format 118 allows the letters of any script."""
    names: dict[str, None] = {}
    for column in columns:
        letters = (
            c if c.isalpha() or c in "0123456789_" else " " for c in unicodedata.normalize("NFKC", column)
        )
        stem = "_".join("".join(letters).split()).strip("_")
        if not stem[:1].isalpha() or _STATA_RESERVED.fullmatch(stem):
            stem = f"v_{stem}"
        name, copy = stem[:32], 1
        while name in names:
            copy += 1
            name = f"{stem[: 31 - len(str(copy))]}_{copy}"
        names[name] = None
    return list(names)


def file_name(info: SketchInfo, format: Format) -> str:
    # A bare CSV cannot hold the warning, so the name does.
    caution = "-dp-needs-correction" if info.privacy else ""
    return f"{info.dataset}-{info.id[:12]}{caution}.{format}"


def encode(matrix: Floats, info: SketchInfo, format: Format) -> bytes:
    buffer = io.BytesIO()
    _WRITERS[format](matrix, info, buffer)
    return buffer.getvalue()


def _write_csv(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    import pyarrow as pa
    from pyarrow import compute
    from pyarrow.csv import WriteOptions, write_csv

    def as_text(column: Floats) -> pa.Array:
        text = pa.array(column).cast(pa.string())
        # Arrow writes 1.0 as 1, and a reader that guesses from the first rows would then expect integers.
        has_whole = (column == np.trunc(column)).any()
        return compute.replace_substring_regex(text, r"^-?\d+$", r"\0.0") if has_whole else text

    header = io.StringIO()
    csv.writer(header).writerow(map(spreadsheet_safe, info.columns))
    buffer.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    for start in range(0, len(matrix), _CSV_BLOCK_ROWS):
        block = pa.table(list(map(as_text, matrix[start : start + _CSV_BLOCK_ROWS].T)), names=info.columns)
        write_csv(block, buffer, WriteOptions(include_header=False, quoting_style="none"))


def _write_json(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    buffer.write(info.model_dump_json().removesuffix("}").encode() + b',"data":[')
    for start in range(0, len(matrix), 1024):  # a list of all the numbers would be four times their size
        rows = json.dumps(matrix[start : start + 1024].tolist(), separators=(",", ":"))[1:-1]
        buffer.write((b"," if start else b"") + rows.encode())
    buffer.write(b"]}")


def _write_npz(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    arrays = {"data": matrix, "columns": np.array(info.columns), "metadata": np.array(info.model_dump_json())}
    if info.privacy:
        arrays["noise"] = np.array(info.privacy.noise)
    np.savez(buffer, allow_pickle=False, **arrays)


def _arrow_table(matrix: Floats, info: SketchInfo) -> "object":
    import pyarrow as pa

    return pa.table(list(matrix.T), names=info.columns, metadata={METADATA_KEY: info.model_dump_json()})


def _write_parquet(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    from pyarrow import parquet

    parquet.write_table(_arrow_table(matrix, info), buffer, compression="none", use_dictionary=False)


def _write_arrow(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    from pyarrow import feather

    feather.write_feather(_arrow_table(matrix, info), buffer, compression="uncompressed")


def _write_dta(matrix: Floats, info: SketchInfo, buffer: io.BytesIO) -> None:
    import pandas as pd

    *names, note = stata_names([*info.columns, "sketch_metadata"])
    frame = pd.DataFrame(matrix, columns=names)
    labels = {name: column[:80] for name, column in zip(names, info.columns, strict=True)}
    advice = "add no constant"
    if info.privacy:
        advice = "private: plain OLS is biased"
        frame[note] = [info.model_dump_json()] + [""] * (len(frame) - 1)
        labels[note] = "Row 1: JSON with the noise matrix W and the warnings"
    frame.to_stata(
        buffer,
        version=118,
        write_index=False,
        variable_labels=labels,
        data_label=f"Sketch {info.id}; {advice}",
        time_stamp=info.created_at,
        convert_strl=[note] if info.privacy else None,
    )


_WRITERS: dict[Format, Callable[[Floats, SketchInfo, io.BytesIO], None]] = {
    "csv": _write_csv,
    "parquet": _write_parquet,
    "arrow": _write_arrow,
    "json": _write_json,
    "npz": _write_npz,
    "dta": _write_dta,
}
