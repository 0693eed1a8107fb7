"""Point estimates: OLS, 2SLS and LIML as one k-class estimator on a system's factor."""

from dataclasses import dataclass

import numpy as np

from sketchvault.errors import InvalidInput
from sketchvault.inference.linalg import (
    RANK_TOLERANCE,
    Array,
    has_full_rank,
    inverse,
    smallest_correlation,
    solve,
)
from sketchvault.inference.system import System

# Factoring twice (all columns, then the model's) can cost a digit. On a table this small, reading the
# rows again to win it back costs next to nothing.
_MOST_REFINED_ROWS = 256


@dataclass(frozen=True)
class Solution:
    """An estimate in scaled units. QR is the projection of X on Z, in the factor's first q rows."""

    estimate: Array
    kappa: float
    contrast: Array
    """v: one on the outcome and minus the estimate on X, so that the columns times v are the residuals."""
    basis: Array
    """Q."""
    bread: Array
    """What turns Q'e into the estimate's error: R^-1, for all but LIML."""
    classical_root: Array
    """F with FF' = (X'(I - kappa M_Z)X)^-1."""
    condition: float


def solve_system(system: System, *, liml: bool) -> Solution:
    """Solve X'(I - kappa M_Z)(y - Xb) = 0."""
    factor, q, regressors = system.factor, system.instrument_count, system.regressors
    if system.model.endogenous:
        basis, upper = np.linalg.qr(factor[:q, regressors])
        outcome = basis.T @ factor[:q, -1]
    else:
        basis, upper, outcome = np.eye(q), factor[:q, :q], factor[:q, -1]
    bread = root = inverse(upper)
    if system.model.endogenous and not has_full_rank(bread):
        raise _unidentified()
    condition = float(np.abs(upper).sum(axis=0).max() * np.abs(bread).sum(axis=0).max())
    kappa = _liml_kappa(system) if liml else 1.0
    if kappa > 1:
        unexplained = factor[q:, regressors] @ bread
        values, vectors = np.linalg.eigh(np.eye(len(upper)) - (kappa - 1) * unexplained.T @ unexplained)
        if values[0] < RANK_TOLERANCE:
            raise _unidentified()
        half = vectors / np.sqrt(values)
        outcome = half @ (half.T @ (outcome - (kappa - 1) * unexplained.T @ factor[q:, -1]))
        root = bread @ half
        bread = root @ half.T
    estimate = solve(upper, outcome)
    sample = system.sample
    if sample.size <= _MOST_REFINED_ROWS and sample.noise is None and not system.model.endogenous:
        estimate = _refined(system, estimate, bread)
    contrast = np.zeros(len(factor))
    contrast[regressors], contrast[-1] = -estimate, 1.0
    return Solution(estimate, kappa, contrast, basis, bread, root, condition)


def _refined(system: System, estimate: Array, upper_inverse: Array) -> Array:
    """One step on the normal equations, with residuals in the platform's extended precision."""
    gradient = np.zeros(len(estimate), dtype=np.longdouble)
    for block in system.sample.blocks():
        rows = (block[:, system.positions] / system.scales).astype(np.longdouble)
        gradient += (rows[:, -1] - rows[:, :-1] @ estimate) @ rows[:, :-1]
    refined: Array = estimate + upper_inverse @ (gradient.astype(np.float64) @ upper_inverse)
    return refined


def _liml_kappa(system: System) -> float:
    partialled = system.factor[system.exogenous_count :, system.instrument_count :]
    correlation = smallest_correlation(partialled, len(system.model.instruments))
    # With nothing left outside Z's span, every kappa gives the same estimate.
    return 1 / (1 - correlation) if correlation < 1 - RANK_TOLERANCE else 1.0


def _unidentified() -> InvalidInput:
    return InvalidInput(
        "The model is under-identified: the instruments do not move each endogenous column separately. "
        "Add instruments that do.",
        code="under_identified",
    )
