"""The warnings and notes that go with a fit. Each is a function of the sample alone."""

import math

import numpy as np

from sketchvault.inference.dropped import dropped_warnings
from sketchvault.inference.linalg import RANK_TOLERANCE, inverse
from sketchvault.inference.options import Covariance, Target
from sketchvault.inference.sample import Sample
from sketchvault.inference.solution import Solution
from sketchvault.inference.system import System

_NOTABLE_FRACTION = 0.05
LARGE_FRACTION = 0.5  # errors for the population are then 22% wider
_LARGE_CONDITION = 1e8
_LEAST_SIGNAL_TO_NOISE = 5.0


def caveats(
    system: System, solution: Solution, cov: Covariance, target: Target | None
) -> tuple[list[str], list[str]]:
    """The fit's warnings, and its notes. `target` is None if scores give the full data's error."""
    on_size = _large_fraction(system.sample, target) if target else None
    is_large = (system.sample.fraction or 0) > LARGE_FRACTION
    found = [
        *(dropped_warnings(system.sample, system.dropped) if system.dropped else ()),
        _ill_conditioned(solution),
        _perfect_fit(system, solution),
        _classical_on_sampling(system.sample, cov),
        on_size if is_large else None,
        _faint_signal(system),
    ]
    return [warning for warning in found if warning], [on_size] if on_size and not is_large else []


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
    if sample.fraction is None or sample.fraction <= _NOTABLE_FRACTION:
        return None
    opening = f"The sketch's size is about {sample.fraction:.2g} times the number of rows (m/n)."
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
