"""Triangular factors, and the choice of independent columns."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[np.float64]

# A unit column is dependent if a combination of it and those before it, with absolute weights that add
# to one, is shorter than this. Weighing the whole combination catches age = year - birth_year, whose
# rounding error is on the scale of the years. A sketch's own rounding stays about 100 times below it.
RANK_TOLERANCE = 1e-12


def triangular(matrix: Array) -> Array:
    """The square upper-triangular R with R'R = A'A, by Householder reflections."""
    factor = np.asarray(np.linalg.qr(matrix, mode="r"))
    missing = matrix.shape[1] - factor.shape[0]
    return np.pad(factor, ((0, missing), (0, 0))) if missing else factor


def inverse(upper: Array) -> Array:
    """The inverse of a triangular factor; infinite if it is exactly singular."""
    result: Array
    result, singular = lapack.dtrtri(upper)
    return np.full_like(upper, np.inf) if singular else result


def solve(upper: Array, right: Array) -> Array:
    """Back substitution."""
    result: Array = lapack.dtrtrs(upper, right)[0]
    return result


def column_scales(matrix: Array) -> Array:
    """Powers of two near the columns' lengths. Dividing by them rounds nothing."""
    lengths = np.hypot.reduce(matrix, axis=0, initial=0.0)
    scales: Array = np.ldexp(1.0, np.frexp(lengths)[1] - 1)
    return scales


def has_full_rank(upper_inverse: Array) -> bool:
    """Whether the scaled columns with this inverse factor are all independent."""
    return bool(np.abs(upper_inverse).sum(axis=0).max() * RANK_TOLERANCE < 1)


def independent_columns(matrix: Array) -> list[int]:
    """Positions of the scaled columns that are independent of those kept before them."""
    height, width = matrix.shape
    if width == 0 or has_full_rank(inverse(triangular(matrix))):
        return list(range(width))
    kept: list[int] = []
    basis, recipes = np.zeros((width, height)), np.zeros((width, width))
    for position, column in enumerate(matrix.T):
        rank = len(kept)
        rest, loadings = column, np.zeros(rank)
        for _ in range(2):  # The second Gram-Schmidt sweep restores orthogonality.
            step = basis[:rank] @ rest
            rest, loadings = rest - step @ basis[:rank], loadings + step
        recipe = np.append(-loadings @ recipes[:rank, :rank], 1.0)
        length = np.linalg.norm(rest)
        if length > RANK_TOLERANCE * np.abs(recipe).sum():
            basis[rank], recipes[rank, : rank + 1] = rest / length, recipe / length
            kept.append(position)
    return kept


def span(matrix: Array) -> Array:
    """An orthonormal basis of what is more than rounding error in parts of scaled columns."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    basis: Array = left[:, values > RANK_TOLERANCE]
    return basis


def smallest_correlation(columns: Array, leading: int) -> float:
    """The least squared canonical correlation of the columns with the first `leading` coordinates."""
    basis = span(columns)
    if basis.shape[1] < columns.shape[1] or leading < columns.shape[1]:
        return 0.0
    return min(float(np.linalg.svd(basis[:leading], compute_uv=False)[-1]) ** 2, 1.0)


def inverse_form(vector: Array, covariance: Array) -> float:
    """v'C^-1 v, or NaN where C is empty, undefined or singular."""
    if not len(vector) or not np.isfinite(covariance).all():
        return np.nan
    values, vectors = np.linalg.eigh(covariance)
    if not values[0] > RANK_TOLERANCE * values[-1]:
        return np.nan
    return float(((vector @ vectors) ** 2 / values).sum())
