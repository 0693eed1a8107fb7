"""Heteroskedasticity-robust weights, and the two specification tests that need their own scores."""

import math

import numpy as np

from sketchvault.errors import InvalidInput
from sketchvault.inference.linalg import RANK_TOLERANCE, Array, inverse_form
from sketchvault.inference.options import Covariance
from sketchvault.inference.sample import Sample
from sketchvault.inference.solution import Solution
from sketchvault.inference.system import System

_LEAST_RESIDUAL_SHARE = 1e-9


def residual_weights(orthonormal: Array, cov: Covariance, sample: Sample) -> Array:
    """What `cov` multiplies each residual by, given these rows of the regressors' orthonormal basis."""
    count, width = orthonormal.shape
    if cov in ("hc0", "hc1"):
        return np.full(count, np.sqrt(sample.size / (sample.spare_rows - width)) if cov == "hc1" else 1.0)
    share: Array = 1 - np.einsum("ij,ij->i", orthonormal, orthonormal)
    if share.min() < _LEAST_RESIDUAL_SHARE:
        raise InvalidInput(
            f"{cov} is undefined here: a row is fitted exactly by a column of its own. "
            "Use hc1, or pool the rare levels.",
            code="covariance_undefined",
        )
    return 1 / (np.sqrt(share) if cov == "hc2" else share)


def _complement(columns: Array) -> Array:
    """An orthonormal basis of what is orthogonal to the independent `columns`."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


class Overidentification:
    """Hansen's J at the fit's residuals, which for 2SLS is Wooldridge's score test.

    It tests the moments in the directions of Z that the estimate leaves free.
    """

    def __init__(self, system: System, solution: Solution) -> None:
        self._surplus = _complement(solution.basis)
        residual = system.factor @ solution.contrast
        self._moments = residual[: system.instrument_count] @ self._surplus
        self._is_exact = np.linalg.norm(residual) <= RANK_TOLERANCE
        self._meat = np.zeros((len(self._moments),) * 2)

    def add(self, instruments: Array, residuals: Array) -> None:
        """Take in some rows of Z's orthonormal basis, with their residuals."""
        scores = instruments @ self._surplus * residuals[:, None]
        self._meat += scores.T @ scores

    def statistic(self) -> float:
        return math.nan if self._is_exact else inverse_form(self._moments, self._meat)


class Exogeneity:
    """The robust Wald test of the first-stage residuals V, added to the OLS regression.

    [X, V] spans what [PX, V] does, and those two parts are orthogonal. The test is of the part of that
    span which X leaves out.
    """

    def __init__(self, system: System, solution: Solution, cov: Covariance) -> None:
        factor, q = system.factor, system.instrument_count
        left, values, right = np.linalg.svd(factor[q:, q:-1], full_matrices=False)
        kept = values > RANK_TOLERANCE
        self._whitener = right[kept].T / values[kept]
        coordinates = np.vstack([solution.basis.T @ factor[:q], left[:, kept].T @ factor[q:]])
        self._coefficients = coordinates[:, -1]
        self._tested = _complement(coordinates[:, system.regressors])
        self._cov, self._sample = cov, system.sample
        self._meat, self._residual_squares = np.zeros((kept.sum(),) * 2), 0.0

    def add(self, fitted: Array, first_stage_residuals: Array, outcome: Array) -> None:
        """Take in some rows of PX's orthonormal basis, of V and of y."""
        basis = np.hstack([fitted, first_stage_residuals @ self._whitener])
        if basis.shape[1] >= self._sample.spare_rows:
            return
        residuals = outcome - basis @ self._coefficients
        try:
            weights = residual_weights(basis, self._cov, self._sample)
        except InvalidInput:
            # The fit's own covariance may still be defined, so only this test is given up.
            self._meat.fill(math.nan)
            return
        scores = basis @ self._tested * (residuals * weights)[:, None]
        self._meat += scores.T @ scores
        self._residual_squares += float(residuals @ residuals)

    def statistic(self) -> float:
        """In F form."""
        if self._residual_squares <= RANK_TOLERANCE**2 or not len(self._meat):
            return math.nan
        return inverse_form(self._coefficients @ self._tested, self._meat) / len(self._meat)
