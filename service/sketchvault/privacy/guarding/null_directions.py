"""Keeps out of a release whatever the guard took for exact collinearity.

The guard does not see a column's residual once it is below the null tolerance, so the release must
not show it either. Rebuilding the column from the others is not enough: beside `x`, the column
`x + 1e-12 * secret` would still give away the regression of `secret` on `x`, free of sketching noise.
So the coefficients get keyed noise a thousand times the tolerance. All that follows the noise is a
function of the noisy release: it restores zeros and round numbers, so that dummies still sum to one.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from sketchvault.privacy.guarding.rank import TOLERANCE, magnitudes
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.factor import NULL_TOLERANCE, column_norms
from sketchvault.sketching.keystream import derive_key, normals

_TOLERANCES = 1e3
_STANDARD_ERRORS = 6


def remove_null_directions(
    sketch: Floats, factor: Floats, independent: NDArray[np.bool_], key: bytes, *, tempered: bool = True
) -> None:
    """Rewrite each dependent column of `sketch`, in place, from the independent ones before it.

    Releases that were not `tempered` measured the tolerance, and so the noise, by the column's own norm.
    """
    if independent.all():
        return
    kept = np.flatnonzero(independent)
    basis = sketch[:, kept]
    basis_factor = np.asarray(np.linalg.qr(basis, mode="r"))
    share = _TOLERANCES * (TOLERANCE if tempered else NULL_TOLERANCE)
    sizes = magnitudes(factor) if tempered else column_norms(factor)
    for column in np.flatnonzero(~independent):
        count = int(np.searchsorted(kept, column))
        earlier = kept[:count]
        coordinates = factor[earlier, column]
        if not coordinates.any():
            sketch[:, column] = 0.0
            continue
        column_key = derive_key(key, "null-direction", str(column).encode())
        noise = share * sizes[column] * normals(column_key, "noise", count)
        weights = solve_triangular(factor[np.ix_(earlier, earlier)], coordinates + noise)
        released = basis_factor[:count, :count]
        cancelling = weights * column_norms(released) if tempered else []
        size = np.hypot.reduce(np.append(released @ weights, cancelling))
        sketch[:, column] = basis[:, :count] @ _simplest(weights, released, share * size)


def _simplest(weights: Floats, factor: Floats, noise: float) -> Floats:
    """The sparsest, roundest weights that give the same column to within the `noise`."""
    if not np.diag(factor).all():
        return weights
    target = factor @ weights
    support = np.abs(weights) > _STANDARD_ERRORS * noise * _row_norms_of_inverse(factor)
    if not support.any():
        return weights
    q, r = np.linalg.qr(factor[:, support])
    sparse, rounded = np.zeros_like(weights), np.zeros_like(weights)
    sparse[support] = solve_triangular(r, q.T @ target)
    places = -np.ceil(np.log10(2 * _STANDARD_ERRORS * noise * _row_norms_of_inverse(r)))
    rounded[support] = [round(float(w), int(p)) for w, p in zip(sparse[support], places, strict=True)]
    tolerance = noise * (np.sqrt(len(weights)) + _STANDARD_ERRORS)
    for candidate in (rounded, sparse):
        if np.hypot.reduce(factor @ candidate - target) <= tolerance:
            return candidate
    return weights


def _row_norms_of_inverse(factor: Floats) -> Floats:
    norms: Floats = np.hypot.reduce(np.abs(solve_triangular(factor, np.eye(len(factor)))), axis=1)
    return norms
