"""A design whose blocks are changed on the way to a pass, wherever that pass runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

from sketchvault.sketching.blocks import Block, Partial, Pass, Scanner, Source

Change = Callable[[Block], Block]
"""Picklable. It keeps a block's positions."""


@dataclass(frozen=True)
class MappedSource:
    inner: Source
    change: Change
    width: int

    @property
    def rows(self) -> int:
        return self.inner.rows

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        return map(self.change, self.inner.blocks(start, stop))


@dataclass(frozen=True)
class _MappedPass(Generic[Partial]):
    job: Pass[Partial]
    change: Change

    def run(self, blocks: Iterator[Block]) -> Partial:
        return self.job.run(map(self.change, blocks))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self.job.merge(left, right)


@dataclass(frozen=True)
class MappedScanner:
    inner: Scanner
    source: MappedSource
    by_position: bool

    def scan(self, job: Pass[Partial]) -> Partial:
        return self.inner.scan(_MappedPass(job, self.source.change))


def mapped(
    scanner: Scanner, change: Change, width: int | None = None, *, by_position: bool = True
) -> Scanner:
    """`width` is that of the changed blocks, if it is not the design's.

    Unless `by_position`, the change treats a row alike wherever it stands, and leaves its unit as it is.
    """
    source = scanner.source
    changed = MappedSource(source, change, source.width if width is None else width)
    return MappedScanner(scanner, changed, by_position)


def thinned(scanner: Scanner, thin: Change) -> Scanner:
    """`thin` drops rows by their unit. It comes before what changes it can, to spare them the work."""
    if not isinstance(scanner, MappedScanner) or scanner.by_position:
        return mapped(scanner, thin)
    source = scanner.source
    return mapped(thinned(scanner.inner, thin), source.change, source.width, by_position=False)
