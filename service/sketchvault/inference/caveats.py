"""The warnings that go with a fit. Each is a function of the sample alone."""

import math

import numpy as np

from sketchvault.inference.linalg import RANK_TOLERANCE, inverse
from sketchvault.inference.names import listed
from sketchvault.inference.options import Covariance, Target
from sketchvault.inference.sample import Sample
from sketchvault.inference.solution import Solution
from sketchvault.inference.system import System

LARGE_FRACTION = 0.05
_LARGE_CONDITION = 1e8
_LEAST_SIGNAL_TO_NOISE = 5.0


def caveats(system: System, solution: Solution, cov: Covariance, target: Target | None) -> list[str]:
    """What the reader of this fit should know. `target` is None if scores give the full data's error."""
    found = [
        _collinear(system),
        _ill_conditioned(solution),
        _perfect_fit(system, solution),
        _classical_on_sampling(system.sample, cov),
        _large_fraction(system.sample, target) if target else None,
        _faint_signal(system),
    ]
    return [warning for warning in found if warning]


def _collinear(system: System) -> str | None:
    if not system.dropped:
        return None
    warning = (
        f"Dropped {listed(system.dropped)}: zero, or collinear with earlier columns to working precision. "
        "If a column is only nearly collinear, the design is too ill-conditioned: centre it."
    )
    if system.sample.kind == "sampling":
        warning += " Row sampling can miss a rare level that a projection would keep."
    return warning


def _ill_conditioned(solution: Solution) -> str | None:
    if solution.condition < _LARGE_CONDITION:
        return None
    digits = max(int(-math.log10(solution.condition * np.finfo(float).eps)), 0)
    return (
        f"The design is ill-conditioned (condition number {solution.condition:.0e} after scaling), so as few "
        f"as {digits} digits of the estimates may be right. Centre columns before taking powers or products."
    )


def _perfect_fit(system: System, solution: Solution) -> str | None:
    if np.linalg.norm(system.factor @ solution.contrast) > RANK_TOLERANCE:
        return None
    return "The regressors give the outcome exactly, so the errors and tests are only rounding noise."


def _classical_on_sampling(sample: Sample, cov: Covariance) -> str | None:
    if sample.kind != "sampling" or cov != "classical":
        return None
    return (
        "Row sampling keeps the data's heteroskedasticity, so classical errors can be far too small. "
        "Use hc1, or a projection."
    )


def _large_fraction(sample: Sample, target: Target) -> str | None:
    if sample.fraction is None or sample.fraction <= LARGE_FRACTION:
        return None
    opening = f"The sketch is large for its data (m/n is about {sample.fraction:.2g})."
    if sample.is_subsample:
        if target == "population":
            return None
        return (
            f"{opening} These errors suit the population coefficient; for the full-data estimate their "
            "variance is too large by about 1/(1 - m/n)."
        )
    if target == "full_sample":
        return (
            f"{opening} These intervals are for the full-data estimate. For the population coefficient, "
            'set target to "population".'
        )
    if sample.method == "uniform_replace":
        return None
    return f"{opening} The allowance for the full data's own error is exact only under homoskedasticity."


def _faint_signal(system: System) -> str | None:
    """Noise that makes up a share s of a direction of S leaves an error of s sqrt(2/m) in H's 1 - s."""
    if system.sample.noise is None:
        return None
    q = system.instrument_count
    whitened = system.factor[:q, :q] @ inverse(system.observed[:q, :q])
    signal = np.linalg.svd(whitened, compute_uv=False)[-1] ** 2
    if signal >= _LEAST_SIGNAL_TO_NOISE * (1 - signal) * math.sqrt(2 / system.sample.size):
        return None
    return (
        "The privacy noise nearly swamps the signal in some combination of the columns, so the intervals "
        "may be unreliable. Leave out rare levels and collinear terms, or ask for a larger epsilon or size."
    )
