"""Least squares that sketches only X'X, and takes X'y from the full data."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, qr

from sketchvault.errors import InvalidInput
from sketchvault.sketching.arrays import Seed, key_from_seed
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.layout import require_finite
from sketchvault.sketching.factor import NULL_TOLERANCE, column_norms, factorize
from sketchvault.sketching.keystream import derive_key
from sketchvault.sketching.methods import Method, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.scanning import ArraySource, ThreadScanner


def hessian_sketch(
    x: ArrayLike,
    y: ArrayLike,
    size: int,
    *,
    method: Method = "gaussian",
    seed: Seed = None,
    threads: int | None = None,
) -> Floats:
    """The coefficients ((PX)'PX)^-1 X'y, for the P that `sketch` applies with the same arguments."""
    x, y = _checked(x, y)
    sketched = apply(Operator(method, size, key_from_seed(seed)), ThreadScanner(ArraySource(x), threads))
    return _newton_step(sketched, x.T @ y)


def iterative_hessian_sketch(
    x: ArrayLike,
    y: ArrayLike,
    size: int,
    *,
    iterations: int = 10,
    method: Method = "gaussian",
    seed: Seed = None,
    line_search: bool = True,
    threads: int | None = None,
) -> Floats:
    """From b = 0, repeat b += t ((PX)'PX)^-1 X'(y - Xb) with a new P each time.

    b tends to the full-data estimate, by a factor of about sqrt(p / size) a step. With `line_search`,
    t minimises the residual sum of squares. Without it t is 1, which diverges if `size` is too near p.
    """
    if iterations < 1:
        raise InvalidInput("iterations must be 1 or more.", code="invalid_option")
    x, y = _checked(x, y)
    scanner = ThreadScanner(ArraySource(x), threads)
    key = Operator(method, size, key_from_seed(seed)).key
    factor = factorize(scanner) if method in ("gaussian", "leverage") else None
    coefficients, residuals = np.zeros(x.shape[1]), y
    for iteration in range(iterations):
        operator = Operator(method, size, derive_key(key, "hessian iteration", str(iteration).encode()))
        step = _newton_step(apply(operator, scanner, factor=factor), x.T @ residuals)
        change = x @ step
        length = (change @ residuals) / (change @ change) if line_search and change.any() else 1.0
        coefficients, residuals = coefficients + length * step, residuals - length * change
    return coefficients


def _checked(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    x, y = np.asarray(x), np.asarray(y)
    if y.shape != (ArraySource(x).rows,) or y.dtype.kind not in "biuf":
        raise InvalidInput("y must hold one real number for each row of x.", code="invalid_array")
    return x.astype(np.float64, copy=False), require_finite(y.astype(np.float64, copy=False))


def _newton_step(sketched: Floats, gradient: Floats) -> Floats:
    width, norms = sketched.shape[1], column_norms(sketched)
    if len(sketched) >= width and norms.all():
        r = qr(sketched / norms, mode="r")[0][:width]
        if (np.abs(r.diagonal()) > NULL_TOLERANCE).all():
            step: Floats = cho_solve((r, False), gradient / norms) / norms
            return step
    raise InvalidInput(
        "The sketch of x does not have full rank. Drop collinear columns, or use a larger size.",
        code="rank_deficient",
    )
