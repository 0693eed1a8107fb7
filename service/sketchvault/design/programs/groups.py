"""Numbering the groups of rows that share a value: persons, clusters, or an absorbed category's levels."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchvault.design.programs.program import Evaluator, Step
from sketchvault.schema import Table

Codes = NDArray[np.int32]


class Groups:
    """The distinct values of a stored column, or of a program's step, numbered from 0 in their order.

    They are found on first use, so that planning a request reads no row. Memory grows with their number.
    """

    def __init__(
        self, table: Table, rows: int, column: str, steps: tuple[Step, ...] = (), step: int = 0
    ) -> None:
        self._table, self._rows, self._steps, self._step = table, rows, steps, step
        self.columns = Evaluator(steps).columns if steps else [column]
        self.canonical = [steps, step] if steps else column
        """Plain data: on one table, equal data is an equal numbering."""
        self._values: pa.Array | None = None
        self._finding = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_values": self._distinct(), "_finding": None}

    def __len__(self) -> int:
        return len(self._distinct())

    def codes(self, batch: pa.RecordBatch) -> Codes:
        """Each row's group, or -1 where the value is missing."""
        import pyarrow.compute as pc

        keys, values = self._keys(batch), self._distinct()
        if pa.types.is_integer(keys.type) or pa.types.is_floating(keys.type):
            found = pc.search_sorted(values, keys)
        else:  # comparing text is slow, and a block repeats its values
            keys = keys if pa.types.is_dictionary(keys.type) else keys.dictionary_encode()
            found = pc.search_sorted(values, keys.dictionary.cast(values.type)).take(keys.indices)
        codes: Codes = found.cast(pa.int32()).fill_null(-1).to_numpy()
        return codes

    def _keys(self, batch: pa.RecordBatch) -> pa.Array:
        if self._steps:
            with np.errstate(all="ignore"):
                values = Evaluator(self._steps)(batch)[self._step]
            missing = np.isnan(values) if values.dtype.kind == "f" else values < 0
            return pa.array(values + 0, mask=missing)
        # As stored, since float64 cannot tell long identifiers apart.
        column = batch.column(self.columns[0])
        if pa.types.is_floating(column.type):
            return pa.array(column.to_numpy(False) + 0.0, from_pandas=True)  # -0.0 is 0.0
        if pa.types.is_boolean(column.type):
            return column.cast(pa.int8())
        if pa.types.is_temporal(column.type):
            return column.view(pa.int32() if column.type.bit_width == 32 else pa.int64())
        return column

    def _distinct(self) -> pa.Array:
        if self._values is None:
            with self._finding:
                if self._values is None:
                    self._values = _union(self._batch_values())
        return self._values

    def _batch_values(self) -> Iterator[pa.Array]:
        for batch in self._table.batches(self.columns, 0, self._rows):
            values = self._keys(batch).unique().drop_null()
            if pa.types.is_dictionary(values.type):
                values = values.dictionary_decode().cast(pa.large_string())
            yield values


def _union(parts: Iterator[pa.Array]) -> pa.Array:
    """Merged whenever the new values outnumber the known ones, which bounds both time and memory."""
    held: list[pa.Array] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) > 2 * len(held[0]):
            held = [pa.chunked_array(held).unique()]
    return pa.chunked_array(held).unique().sort() if held else pa.array([], pa.int64())
