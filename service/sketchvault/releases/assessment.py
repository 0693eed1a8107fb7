"""The guard's passes over a design. They are cached, so that another seed or size reads no row."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sketchvault.contract.oversight import GuardFindings
from sketchvault.errors import InvalidInput
from sketchvault.privacy.conditioning import barely_independent, out_of_range
from sketchvault.privacy.judging import Influence, judge
from sketchvault.privacy.mechanism import unit_factor
from sketchvault.releases import causes
from sketchvault.releases.plans import Plan
from sketchvault.releases.vault import Vault
from sketchvault.sketching.blocks import Scanner
from sketchvault.sketching.factor import Factor, factorize
from sketchvault.sketching.influence import column_support, dense_row, max_leverage

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _Survey:
    """What the guard needs of a design, whatever the method and size."""

    rows: int
    max_leverage: float
    collinear: list[str]
    cause: causes.Cause
    computable: bool = True


def _cached(
    vault: Vault,
    plan: Plan,
    what: str,
    make: Callable[[], _Value],
    size: Callable[[_Value], int] | None = None,
) -> _Value:
    return vault.memo.get((what, plan.version.file, plan.recipe["design"]), make, size)


def factor_of(vault: Vault, plan: Plan, scanner: Scanner) -> Factor:
    """For a private release, the factor in unit scale."""
    ridge = plan.ridge
    return _cached(
        vault,
        plan,
        "factor" if ridge is None else "unit factor",
        lambda: factorize(scanner) if ridge is None else unit_factor(scanner, ridge),
        lambda factor: factor.r.nbytes,
    )


def assess(vault: Vault, plan: Plan, scanner: Scanner) -> GuardFindings:
    operator, columns = plan.operator, plan.design.columns
    survey = _cached(vault, plan, "survey", lambda: _survey(vault, plan, scanner))
    sparsest, nonzeros = "", None
    if operator.method == "countsketch" and survey.computable:
        support = _cached(vault, plan, "support", lambda: column_support(scanner))
        counted = np.flatnonzero(~support.indicator)
        if len(counted):
            position = counted[support.nonzeros[counted].argmin()]
            sparsest, nonzeros = columns[position], int(support.nonzeros[position])
    influence = Influence(survey.rows, survey.max_leverage, nonzeros, survey.computable)
    verdict = judge(influence, operator.method, operator.size, plan.policy.exposure.per_release)
    cause = survey.cause
    if verdict.failed[:1] == ("rows_per_bucket",):
        cause = causes.crowded_buckets(survey.rows)
    elif verdict.failed[:1] == ("nonzeros_per_bucket",):
        cause = causes.sparse_column(sparsest, nonzeros or 0)
    return GuardFindings(
        rows=survey.rows,
        max_leverage=survey.max_leverage,
        rounded_leverage=verdict.leverage,
        exposure=verdict.exposure if math.isfinite(verdict.exposure) else None,
        passed=list(verdict.passed),
        failed=list(verdict.failed),
        max_size=verdict.max_size,
        collinear_columns=survey.collinear,
        limiting_column=cause.column,
        cause=cause.text,
        mend=cause.mend,
    )


@np.errstate(all="ignore")
def _survey(vault: Vault, plan: Plan, scanner: Scanner) -> _Survey:
    try:
        return _measure(plan, scanner, factor_of(vault, plan, scanner))
    except (InvalidInput, np.linalg.LinAlgError):
        # Whether arithmetic fails depends on the rows, so it must read and count like any other refusal.
        return _Survey(0, 1.0, [], causes.out_of_range(None), computable=False)


def _measure(plan: Plan, scanner: Scanner, factor: Factor) -> _Survey:
    columns = plan.design.columns
    if not factor.rows:
        return _Survey(0, 1.0, [], causes.NO_ROWS)
    for find, cause in ((out_of_range, causes.out_of_range), (barely_independent, causes.nearly_collinear)):
        if (position := find(factor)) is not None:
            return _Survey(factor.rows, 1.0, [], cause(columns[position]), computable=False)
    leverage = max_leverage(scanner, factor)
    return _Survey(
        factor.rows,
        leverage.value,
        [name for name, kept in zip(columns, factor.independent, strict=True) if not kept],
        causes.exposed_row(plan.design, factor, dense_row(scanner.source, leverage.row), leverage.value),
    )
