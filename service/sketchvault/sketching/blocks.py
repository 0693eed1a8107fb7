"""A design matrix as a stream of row blocks, and the passes that read it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Partial = TypeVar("Partial")


@dataclass(frozen=True, slots=True)
class Run:
    """Adjacent columns with at most one non-zero in a row: a numeric column, or a term's dummies.

    Row i holds `values[i]` (1 if None) in column `codes[i]` of the run (0 if None; nowhere if -1).
    The arrays are contiguous and may be read-only.
    """

    width: int = 1
    values: Floats | None = None
    codes: NDArray[np.int32] | None = None


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive rows of a design, the first of them at position `start` of the stored version.

    Row i is multiplied by `scale[i]` (1 if None): the root of its weight, or 0 if the row is masked.
    A masked row keeps its position; its values and codes may be anything, NaN included.
    `units` and `clusters` give each row a code from 0, where rows are protected or summed together.
    """

    start: int
    rows: int
    runs: tuple[Run, ...]
    scale: Floats | None = None
    units: NDArray[np.int32] | None = None
    clusters: NDArray[np.int32] | None = None


class Source(Protocol):
    """A design matrix whose rows can be read by position. Picklable."""

    @property
    def rows(self) -> int:
        """Stored rows, masked ones included."""
        ...

    @property
    def width(self) -> int: ...

    def blocks(self, start: int, stop: int) -> Iterator[Block]: ...


class Pass(Protocol[Partial]):
    """One read of a design, whose results over any partition of the rows can be merged. Picklable."""

    def run(self, blocks: Iterator[Block]) -> Partial: ...

    def merge(self, left: Partial, right: Partial) -> Partial: ...


class Scanner(Protocol):
    """Runs passes over a source, on local threads or on a cluster."""

    @property
    def source(self) -> Source: ...

    def scan(self, job: Pass[Partial]) -> Partial: ...


@dataclass(frozen=True, slots=True)
class MatrixBlock(Block):
    """A block cut from a row-major array. Its runs are strided views of the columns of `matrix`."""

    matrix: Floats | None = None
