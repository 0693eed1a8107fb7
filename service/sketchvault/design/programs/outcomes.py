"""The values that a step can take, from what is known of some columns. No row is read."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from sketchvault.design.language.tree import DATE_PARTS
from sketchvault.design.programs.intervals import INDICATORS, Range, ranges
from sketchvault.design.programs.program import Array, Step, prepare
from sketchvault.schema import MAX_LEVELS

_MAX_COMBINATIONS = 100_000
_WHOLE = (*INDICATORS, *DATE_PARTS, "floor", "ceil", "round", "trunc", "sign")


class Outcomes:
    """`columns` has a function for each step that is a column, which gives its values or codes, or None.

    Inputs are combined as if they were unrelated, so the answer may hold values that cannot occur.
    """

    def __init__(self, steps: Sequence[Step], columns: Mapping[int, Callable[[], Array | None]]) -> None:
        self._steps, self._columns = steps, columns
        self._found: dict[int, Array | None] = {}

    def of(self, position: int) -> Array | None:
        """In ascending order, with NaN if a missing value can come out. None if they cannot be listed."""
        if position not in self._found:
            with np.errstate(all="ignore"):
                values = self._columns[position]() if position in self._columns else self._compute(position)
            self._found[position] = None if values is None else np.unique(values)
        return self._found[position]

    @cached_property
    def ranges(self) -> list[Range]:
        return ranges(self._steps)

    def _compute(self, position: int) -> Array | None:
        step = self._steps[position]
        if step.operation == "constant":
            return np.array(step.settings)
        if step.operation == "text_codes":
            _, values, rest = step.settings
            return np.arange(-1, len(values) + (rest >= 0), dtype=np.int32)
        inputs = [values for each in step.inputs if (values := self.of(each)) is not None]
        if inputs and len(inputs) == len(step.inputs) and math.prod(map(len, inputs)) <= _MAX_COMBINATIONS:
            return prepare(step)(*(grid.ravel() for grid in np.meshgrid(*inputs)))
        return self._by_range(position)

    def _by_range(self, position: int) -> Array | None:
        """The whole numbers in the step's range, if it gives no others."""
        low, high = self.ranges[position]
        if self._steps[position].operation in _WHOLE and high - low < MAX_LEVELS:
            return np.append(np.arange(math.ceil(low), math.floor(high) + 1, dtype=float), np.nan)
        return None
