"""Computes the numbers of a planned release. Nothing is stored or charged here."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from sketchvault.contract.downloads import matrix_sha256
from sketchvault.contract.sketches import DP_WARNING, SketchInfo
from sketchvault.errors import InvalidInput
from sketchvault.privacy.blending import blend
from sketchvault.privacy.judging import MIN_BUCKET_ROWS
from sketchvault.privacy.mechanism import private_sketch
from sketchvault.privacy.null_directions import remove_null_directions
from sketchvault.releases.assessment import assess, factor_of
from sketchvault.releases.plans import Plan
from sketchvault.releases.vault import Vault
from sketchvault.sketching.blocks import Block, Floats, Partial, Pass, Scanner, Source
from sketchvault.sketching.methods import SAMPLING, memory_needed, passes
from sketchvault.sketching.operators import apply
from sketchvault.storage.models import now


def scans_needed(plan: Plan) -> int:
    method = plan.operator.method
    if plan.protection != "guarded":
        return passes(method)
    return {"gaussian": 2, "srht": 3, "countsketch": 4}[method]


def memory_for(vault: Vault, plan: Plan) -> int:
    threads = vault.settings.threads or os.cpu_count() or 1
    # From the published count, since the error for too much memory quotes this figure.
    rows = plan.published_rows
    width = len(plan.design.columns)
    block_bytes = 65_536 * 8 * 2 * (len(plan.design.terms) + 1)
    return memory_needed(plan.operator, rows, width, threads) + threads * block_bytes


def make_matrix(vault: Vault, plan: Plan, scanner: Scanner) -> tuple[Floats, int | None]:
    """The sketch and, in open mode only, the exact number of rows behind it."""
    operator = plan.operator
    if plan.ridge is not None:
        return private_sketch(factor_of(vault, plan, scanner), plan.ridge, operator.size, operator.key), None
    if plan.protection == "guarded":
        factor = factor_of(vault, plan, scanner)
        matrix = apply(operator, scanner, factor=factor, min_bucket_rows=MIN_BUCKET_ROWS)
        if operator.method != "gaussian":
            blend(matrix, factor.r, assess(vault, plan, scanner).rounded_leverage, operator.key)
        remove_null_directions(matrix, factor.r, factor.independent, operator.key)
        return matrix, None
    if operator.method == "gaussian":
        factor = factor_of(vault, plan, scanner)
        matrix, rows = apply(operator, scanner, factor=factor), factor.rows
    else:
        counter = _CountingScanner(scanner)
        matrix, rows = apply(operator, counter), counter.kept_rows
    if not rows:
        raise InvalidInput("No row passes the filter with every column present.", code="no_rows")
    if not np.isfinite(matrix).all():
        raise InvalidInput("The sketch overflows. Rescale the largest columns.", code="not_finite")
    return matrix, rows


def describe(plan: Plan, matrix: Floats, exact_rows: int | None) -> SketchInfo:
    request, design, privacy = plan.request, plan.design, plan.privacy()
    warnings = [*design.warnings, *([DP_WARNING] if privacy else [])]
    if request.method in SAMPLING:
        warnings.append("This sketch is a sample of real rows: use robust errors, and treat it as microdata.")
    if exact_rows is not None:
        rows = float(exact_rows)
    elif design.weighted:
        # The Intercept column gives the sum of the weights, not their number.
        rows = float(plan.published_rows)
        if design.filtered:
            warnings.append(
                "With both weights and a filter, `rows` is the whole dataset's count, so errors for "
                "target 'population' are too small."
            )
    else:
        squares = float(np.square(matrix[:, 0]).sum()) - (privacy.noise[0][0] if privacy else 0)
        rows = float(max(round(squares), 0))
    return SketchInfo(
        **request.model_dump(include={"dataset", "version", "method", "seed", "formula", "where", "weights"}),
        id=plan.id,
        protection=plan.protection,
        size=len(matrix),
        options=request.model_dump(
            include={"sparsity", "shrinkage", "rescale", "part"}, exclude_defaults=True
        ),
        columns=list(design.columns),
        terms={term: list(columns) for term, columns in design.terms.items()},
        model=design.model,
        rows=rows,
        privacy=privacy,
        warnings=warnings,
        sha256=matrix_sha256(matrix),
        created_at=now(),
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
