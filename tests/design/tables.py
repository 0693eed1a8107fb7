"""In-memory tables, and designs read back as dense matrices."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchvault.design.resolve import resolve
from sketchvault.design.view import View
from sketchvault.policy import Policy
from sketchvault.schema import MAX_LEVELS, ColumnSchema, TableSchema

TYPES = {
    pa.int64(): "integer",
    pa.float64(): "float",
    pa.bool_(): "boolean",
    pa.string(): "text",
    pa.large_string(): "text",
    pa.date32(): "date",
    pa.timestamp("us"): "datetime",
    pa.time64("us"): "time",
}


@dataclass
class MemoryTable:
    data: pa.RecordBatch
    batch_rows: int = 97
    reads: int = 0

    def batches(self, columns, start, stop):
        self.reads += 1
        for offset in range(start, stop, self.batch_rows):
            yield self.data.select(list(columns)).slice(offset, min(self.batch_rows, stop - offset))


def store(name, values, value_labels):
    array = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
    kind = TYPES[array.type]
    counted = pc.value_counts(array.drop_null()).to_pylist()
    counts = dict(sorted((item["values"], item["counts"]) for item in counted))
    facts = {}
    if len(counts) <= MAX_LEVELS:
        levels = [level.isoformat() if hasattr(level, "isoformat") else level for level in counts]
        facts |= {"levels": levels, "level_counts": list(counts.values())}
    if kind in ("integer", "float") and counts:
        facts |= {"minimum": min(counts), "maximum": max(counts)}
    if kind == "text" and facts:
        dictionary = pa.array(list(counts), pa.string())
        array = pa.DictionaryArray.from_arrays(pc.index_in(array.cast(pa.string()), dictionary), dictionary)
    elif kind == "text":
        array = array.cast(pa.large_string())
    return array, ColumnSchema(
        name=name, type=kind, missing=array.null_count, value_labels=value_labels.get(name, {}), **facts
    )


def view_of(columns, policy=None, *, value_labels=None, batch_rows=97):
    """`policy` is a dict without `analysts`; None gives the custodian's raw view."""
    stored = {name: store(name, values, value_labels or {}) for name, values in columns.items()}
    data = pa.record_batch({name: array for name, (array, _) in stored.items()})
    schema = TableSchema(rows=data.num_rows, columns=[column for _, column in stored.values()])
    rules = None if policy is None else Policy(analysts=["ana"], **policy)
    return View(schema, rules, MemoryTable(data, batch_rows))


def dense(source, start=0, stop=None):
    """The rows as `Block` documents them, masked ones as zeros."""
    stop = source.rows if stop is None else stop
    matrix = np.zeros((stop - start, source.width))
    for block in source.blocks(start, stop):
        scale = np.ones(block.rows) if block.scale is None else block.scale
        first = 0
        for run in block.runs:
            for array, dtype in ((run.values, np.float64), (run.codes, np.int32), (block.scale, np.float64)):
                assert array is None or (array.dtype == dtype and array.flags.c_contiguous)
                assert array is None or array.shape == (block.rows,)
            codes = np.zeros(block.rows, int) if run.codes is None else run.codes
            values = np.ones(block.rows) if run.values is None else run.values
            assert -1 <= codes.min() <= codes.max() < run.width
            rows = np.flatnonzero((scale != 0) & (codes >= 0))
            matrix[block.start - start + rows, first + codes[rows]] = values[rows] * scale[rows]
            first += run.width
    return matrix


def columns_of(view, *terms, **request):
    """A `columns` request as a dict of lists."""
    design = resolve(view, columns=terms, **request)
    return dict(zip(design.columns, dense(design.source).T.tolist(), strict=True))


def survey(rows=400):
    random = np.random.default_rng(0)
    return {
        "y": random.normal(size=rows),
        "x": random.uniform(1, 5, rows),
        "z": random.normal(size=rows),
        "v": random.normal(size=rows),
        "w": random.uniform(0.5, 2, rows),
        "k": random.integers(1, 4, rows),
        "j": random.choice([-5, 0, 10, 1921], rows),
        "g": random.choice(["north", "south", "west"], rows).tolist(),
        "h": random.choice(["f", "m"], rows).tolist(),
        "b": random.random(rows) < 0.4,
    }
