"""The reduced form on a DP sketch, whose privacy noise and whose full data's own error do not scale alike."""

import math

import numpy as np
from scipy import linalg, optimize

from sketchvault.inference.linalg import Array, inverse_form
from sketchvault.inference.solution import Solution
from sketchvault.inference.system import System


def full_data_form(system: System, solution: Solution) -> Array:
    """What the full data's own error adds to `Errors.reduced_form`, under homoskedasticity.

    It is read from H, since it holds no privacy noise. It is zero if the number of rows is not known.
    """
    q = system.instrument_count
    residuals = np.column_stack([system.factor[q:, q:-1], system.factor[q:] @ solution.contrast])
    covariance = residuals.T @ residuals * system.sample.added_variance / system.df_instruments
    form: Array = np.einsum("jl,ab->jalb", covariance, np.eye(len(system.model.instruments)))
    return form


def least_first_stage_f(system: System, reduced_form: Array) -> float:
    """Cragg and Donald's minimum distance: the least first-stage F of any mix of the endogenous columns."""
    start, q = system.exogenous_count, system.instrument_count
    explained, covariance = system.factor[start:q, q:-1], reduced_form[:-1, :, :-1]

    def f_statistic(mix: Array) -> float:
        return inverse_form(explained @ mix, np.einsum("j,jalb,l->ab", mix, covariance, mix)) / len(explained)

    # This is the minimum if the covariance is a Kronecker product, which it nearly is.
    try:
        whitened = linalg.solve(np.einsum("jajb->ab", covariance), explained, assume_a="pos")
        mixes = linalg.eigh(explained.T @ whitened, np.einsum("jala->jl", covariance))[1]
    except (linalg.LinAlgError, ValueError):
        return math.nan
    first, others = mixes[:, 0], mixes[:, 1:]
    if not others.size:
        return f_statistic(first)
    found = optimize.minimize(lambda step: f_statistic(first + others @ step), np.zeros(others.shape[1]))
    return float(min(f_statistic(first), found.fun))


def full_data_f(system: System, own: Array, full: Array) -> float | None:
    """The least first-stage F that the full data would show, with the noise's share taken out."""
    start, q = system.exogenous_count, system.instrument_count
    if not full.any():
        return None
    noise, error = (np.einsum("jaja->j", form)[:-1] for form in (own, full))
    return float(((np.square(system.factor[start:q, q:-1]).sum(axis=0) - noise) / error).min())
