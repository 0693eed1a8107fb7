"""The guard's passes over a design, cached, and their reading for the custodian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from sketchvault.contract.oversight import GuardFindings
from sketchvault.errors import InvalidInput
from sketchvault.inference.model import INTERCEPT
from sketchvault.privacy.guard import Influence, Verdict, judge
from sketchvault.releases.plans import Plan
from sketchvault.releases.vault import Vault
from sketchvault.sketching.blocks import Floats, Scanner
from sketchvault.sketching.factor import Factor, factorize
from sketchvault.sketching.influence import column_support, dense_row, max_leverage

# A row whose leverage is within this many times the average is no outlier: the table is just small.
_ORDINARY_LEVERAGE = 8


@dataclass(frozen=True)
class _Exposed:
    """The most exposed row: its leverage, and the column that does most to expose it."""

    leverage: float
    column: int | None = None
    value: float = 0.0


def factor_of(vault: Vault, plan: Plan, scanner: Scanner) -> Factor:
    exact = plan.protection == "private"
    return vault.memo.get(
        ("factor", plan.version.file, plan.recipe["design"], exact),
        lambda: factorize(scanner, exact=exact),
        size=lambda factor: factor.r.nbytes,
    )


def assess(vault: Vault, plan: Plan, scanner: Scanner) -> GuardFindings:
    try:
        factor = factor_of(vault, plan, scanner)
    except InvalidInput:
        # An overflow depends on the rows, so it must read and count like any other refusal.
        width = len(plan.design.columns)
        findings = _assess(vault, plan, scanner, Factor(np.zeros((width, width)), 0, np.ones(width, bool)))
        return findings.model_copy(update={"cause": "A column overflows.", "mend": "Rescale or bound it."})
    return _assess(vault, plan, scanner, factor)


def _assess(vault: Vault, plan: Plan, scanner: Scanner, factor: Factor) -> GuardFindings:
    design_key = (plan.version.file, plan.recipe["design"])
    exposed = vault.memo.get(("exposed", *design_key), lambda: _most_exposed(scanner, factor))
    sparsest, nonzeros = None, None
    if plan.operator.method == "countsketch":
        support = vault.memo.get(("support", *design_key), lambda: column_support(scanner))
        counted = np.flatnonzero(~support.indicator & (support.nonzeros > 0))
        if len(counted):
            sparsest = int(counted[support.nonzeros[counted].argmin()])
            nonzeros = int(support.nonzeros[sparsest])
    verdict = judge(
        Influence(factor.rows, exposed.leverage, nonzeros),
        plan.operator.method,
        plan.operator.size,
        plan.policy.exposure.per_release,
    )
    columns = plan.design.columns
    if sparsest is not None and verdict.failed[:1] == ("nonzeros_per_bucket",):
        limiting: str | None = columns[sparsest]
        cause = f"{limiting!r} is not zero in only {nonzeros:,} rows, so some buckets would hold one value."
        mend = "Use method 'gaussian' or 'srht', or a smaller size."
    else:
        limiting, cause, mend = _explain(verdict, exposed, factor, columns)
    return GuardFindings(
        rows=factor.rows,
        max_leverage=exposed.leverage,
        rounded_leverage=verdict.leverage,
        exposure=verdict.exposure if math.isfinite(verdict.exposure) else None,
        passed=list(verdict.passed),
        failed=list(verdict.failed),
        max_size=verdict.max_size,
        collinear_columns=[name for name, kept in zip(columns, factor.independent, strict=True) if not kept],
        limiting_column=limiting,
        cause=cause,
        mend=mend,
    )


def _most_exposed(scanner: Scanner, factor: Factor) -> _Exposed:
    if not factor.rows:
        return _Exposed(1.0)
    leverage = max_leverage(scanner, factor)
    row = dense_row(scanner.source, leverage.row)
    kept = np.flatnonzero(factor.independent)
    column = int(kept[_leverage_lost_without(factor.r[np.ix_(kept, kept)], row[kept]).argmax()])
    return _Exposed(min(leverage.value, 1.0), column, float(row[column]))


def _leverage_lost_without(factor: Floats, row: Floats) -> Floats:
    """For each column j, with G = A'A: (G^-1 a)_j² / (G^-1)_jj."""
    norms = np.hypot.reduce(np.abs(factor), axis=0)
    inverse = solve_triangular(factor / norms, np.eye(len(factor)))
    lost: Floats = (inverse @ (inverse.T @ (row / norms))) ** 2 / (inverse**2).sum(axis=1)
    return lost


def _explain(
    verdict: Verdict, exposed: _Exposed, factor: Factor, columns: tuple[str, ...]
) -> tuple[str | None, str, str]:
    """The limiting column, the cause and the mend."""
    if exposed.column is None:
        return None, "No row passes the filter with every column present.", "Widen the filter."
    if verdict.failed[:1] == ("rows_per_bucket",):
        cause = f"CountSketch needs ten rows to a bucket, and the design has {factor.rows:,} rows."
        return None, cause, "Use method 'gaussian' or 'srht', or a smaller size."
    name, share = columns[exposed.column], f"a leverage of {exposed.leverage:.2g}"
    if exposed.leverage * factor.rows <= _ORDINARY_LEVERAGE * factor.independent.sum():
        cause = f"With {factor.rows:,} rows and {len(columns)} columns, even an ordinary row has {share}."
        return None, cause, "Use a smaller size, fewer columns or a wider filter."
    if name == INTERCEPT or "[" in name or exposed.value in (0.0, 1.0):
        where = "a category's reference level" if name == INTERCEPT else repr(name)
        return (
            name,
            f"A small group, or an extreme row within it, in {where} gives one row {share}.",
            "Pool rare levels (raise min_level_count or derive a coarser category), or drop the term.",
        )
    return (
        name,
        f"An extreme or unusual value of {name!r} gives one row {share}.",
        "Top-code the column with `bounds` in the policy, or take its log.",
    )
