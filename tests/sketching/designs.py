"""Small designs with every feature of a block, beside the dense matrices that they stand for."""

from dataclasses import dataclass

import numpy as np

from sketchvault.sketching.blocks import Block, Run
from sketchvault.sketching.scanning import ThreadScanner

KEY = bytes(range(32))


def key(number):
    return number.to_bytes(32, "big")


def _cut(array, first, last):
    if array is None:
        return None
    view = array[first:last]
    view.flags.writeable = False
    return view


@dataclass
class RunSource:
    rows: int
    runs: tuple
    scale: np.ndarray | None = None
    block_rows: int = 65_536

    @property
    def width(self):
        return sum(run.width for run in self.runs)

    @property
    def kept(self):
        return np.ones(self.rows, bool) if self.scale is None else self.scale != 0

    def blocks(self, start, stop):
        for first in range(start, stop, self.block_rows):
            last = min(first + self.block_rows, stop)
            runs = tuple(
                Run(r.width, _cut(r.values, first, last), _cut(r.codes, first, last)) for r in self.runs
            )
            yield Block(first, last - first, runs, _cut(self.scale, first, last))

    def dense(self):
        """Every stored row, scaled; masked rows are zeros."""
        columns = []
        for run in self.runs:
            values = np.ones(self.rows) if run.values is None else run.values
            codes = np.zeros(self.rows) if run.codes is None else run.codes
            columns += [np.where((codes == level) & self.kept, values, 0) for level in range(run.width)]
        matrix = np.column_stack(columns)
        return matrix if self.scale is None else matrix * self.scale[:, None]


def columns(*arrays, scale=None):
    return RunSource(len(arrays[0]), tuple(Run(values=np.array(a, float)) for a in arrays), scale)


def survey(rows, *, block_rows=65_536, masked=True, seed=0):
    """An intercept, numbers, dummies and an interaction; weighted, with rubbish in the masked rows."""
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(40, 10, rows), rng.normal(size=rows), rng.exponential(size=rows)
    region, sector = rng.integers(-1, 4, rows, np.int32), rng.integers(-1, 2, rows, np.int32)
    scale = None
    if masked:
        scale = np.sqrt(rng.uniform(0.5, 3, rows)) * (rng.random(rows) > 0.25)
        x[scale == 0], z[scale == 0], region[scale == 0] = np.nan, np.inf, 2**30
    runs = (Run(), Run(values=x), Run(4, codes=region), Run(2, z, sector), Run(values=y))
    return RunSource(rows, runs, scale, block_rows)


def scan(source, threads=1, on_rows=None):
    return ThreadScanner(source, threads, on_rows, grain=1)
