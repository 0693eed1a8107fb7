"""No protection: any method, on the rows as they are, free of charge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic

import numpy as np

from sketchvault.errors import InvalidInput
from sketchvault.policy import Mode
from sketchvault.sketching.blocks import Block, Partial, Pass, Scanner, Source
from sketchvault.sketching.factor import Factor, factorize
from sketchvault.sketching.methods import METHODS, SAMPLING, check_cost, passes
from sketchvault.sketching.operators import apply
from sketchvault.vault.context.installation import Vault
from sketchvault.vault.releasing.plans import Made, Order, Plan, Protection, Reader, Reference, Surveys, Terms

_MICRODATA = "This sketch is a sample of real rows: use robust errors, and treat it as microdata."


class Open(Protection):
    mode: ClassVar[Mode] = "open"
    methods = METHODS

    def check(self, orders: Sequence[Order]) -> None:
        for order in orders:
            check_cost(order.operator, order.plan.version.rows, order.plan.width)

    def price(self, plan: Plan, surveys: Surveys, *, available: float) -> Terms:
        return Terms(plan.size)

    def rows_shown(self, plan: Plan) -> int:
        return plan.version.rows * passes(plan.request.method)

    def make(self, vault: Vault, order: Order, surveys: Surveys, read: Reader) -> Made:
        operator, scanner = order.operator, read(order.plan.design.source)
        if operator.method == "gaussian":
            factor = plain_factor(vault, order.plan, read)
            matrix, rows = apply(operator, scanner, factor=factor), factor.rows
        else:
            counter = _CountingScanner(scanner)
            matrix, rows = apply(operator, counter), counter.kept_rows
        if not rows:
            raise InvalidInput("No row passes the filter with every column present.", code="no_rows")
        if not np.isfinite(matrix).all():
            raise InvalidInput("The sketch overflows. Rescale the largest columns.", code="not_finite")
        return Made(matrix, rows, warnings=[_MICRODATA] if operator.method in SAMPLING else [])

    def reference(self, vault: Vault, order: Order, surveys: Surveys, read: Reader) -> Reference:
        return Reference(order.operator, order.plan.design.source, range(order.plan.width))


def plain_factor(vault: Vault, plan: Plan, read: Reader) -> Factor:
    """Of the design as it stands. It is cached, so that another seed or size reads no row."""
    return vault.memo.get(
        ("factor", plan.version.file, plan.design.canonical),
        lambda: factorize(read(plan.design.source)),
        lambda factor: factor.r.nbytes + len(plan.design.canonical),
    )


@dataclass(frozen=True)
class _Counted(Generic[Partial]):
    """A pass that also counts unmasked rows, which spares a second read."""

    job: Pass[Partial]

    def run(self, blocks: Iterator[Block]) -> tuple[Partial, int]:
        kept = 0

        def counted() -> Iterator[Block]:
            nonlocal kept
            for block in blocks:
                kept += block.rows if block.scale is None else int(np.count_nonzero(block.scale))
                yield block

        return self.job.run(counted()), kept

    def merge(self, left: tuple[Partial, int], right: tuple[Partial, int]) -> tuple[Partial, int]:
        return self.job.merge(left[0], right[0]), left[1] + right[1]


@dataclass
class _CountingScanner:
    inner: Scanner
    kept_rows: int = 0

    @property
    def source(self) -> Source:
        return self.inner.source

    def scan(self, job: Pass[Partial]) -> Partial:
        result, self.kept_rows = self.inner.scan(_Counted(job))
        return result
