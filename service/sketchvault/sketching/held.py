"""Chosen rows of a design, kept in memory as sparsely as blocks are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sketchvault.sketching.blocks import Block, Floats, Partial, Pass, Run
from sketchvault.sketching.compiled import images
from sketchvault.sketching.compiled.layout import PITCH, Integers, Layout
from sketchvault.sketching.compiled.loops import aligned_zeros, padded
from sketchvault.sketching.moments import Workspace


@dataclass(frozen=True)
class HeldRows:
    """Unmasked rows and their positions in the design. It is a source, and its own scanner."""

    positions: Integers
    runs: tuple[Run, ...]
    scale: Floats

    @classmethod
    def of(cls, block: Block, rows: Integers) -> Self:
        scale = np.ones(len(rows)) if block.scale is None else block.scale[rows]
        return cls(block.start + rows, _take(block.runs, rows), scale)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        runs = tuple(
            Run(
                alike[0].width,
                None if alike[0].values is None else np.concatenate([run.values for run in alike]),
                None if alike[0].codes is None else np.concatenate([run.codes for run in alike]),
            )
            for alike in zip(*(part.runs for part in parts), strict=True)
        )
        positions, scale = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("positions", "scale")
        )
        return cls(positions, runs, scale)

    def take(self, rows: Integers) -> Self:
        return type(self)(self.positions[rows], _take(self.runs, rows), self.scale[rows])

    def weighted(self, weights: Floats) -> Self:
        return replace(self, scale=self.scale * np.sqrt(weights))

    @property
    def block(self) -> Block:
        return Block(0, self.rows, self.runs, self.scale)

    @property
    def rows(self) -> int:
        return len(self.positions)

    @property
    def width(self) -> int:
        return sum(run.width for run in self.runs)

    @property
    def source(self) -> Self:
        return self

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        yield replace(self.take(np.arange(start, stop)).block, start=start)

    def scan(self, job: Pass[Partial]) -> Partial:
        return job.run(iter([self.block]))


def some_rows(block: Block, rows: Integers) -> Block:
    """A block of those rows alone. They no longer stand at their positions."""
    scale = None if block.scale is None else block.scale[rows]
    units, clusters = (None if codes is None else codes[rows] for codes in (block.units, block.clusters))
    return Block(block.start, len(rows), _take(block.runs, rows), scale, units, clusters)


def _take(runs: Sequence[Run], rows: Integers) -> tuple[Run, ...]:
    return tuple(
        Run(
            run.width,
            None if run.values is None else run.values[rows],
            None if run.codes is None else run.codes[rows],
        )
        for run in runs
    )


def times(block: Block, matrix: Floats) -> Floats:
    """The block's scaled rows times `matrix`, at a cost that follows their non-zeros. Masked rows give 0."""
    layout = Layout(block)
    product = np.empty((matrix.shape[1], block.rows))
    images.multiply(
        *(layout.columns[layout.plain], layout.runs, layout.scale_address),
        *Workspace(len(layout.plain), len(layout.runs)).arrays(len(layout.runs)),
        *(padded_map(matrix[layout.plain]), np.array(matrix.T, np.float64, order="C")),
        *(aligned_zeros(4, PITCH), product),
    )
    return product.T


def padded_map(matrix: Floats) -> Floats:
    """The transpose, filled up with zeros as kernels take it."""
    filled = np.zeros((padded(matrix.shape[1]), padded(len(matrix))))
    filled[: matrix.shape[1], : len(matrix)] = matrix.T
    return filled
