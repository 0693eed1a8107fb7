"""The triangular factor R of a design, R'R = A'A, and the Gaussian sketch that it stands for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sketchvault.sketching import keystream
from sketchvault.sketching.blas import serial_blas
from sketchvault.sketching.blocks import Block, Floats, Scanner
from sketchvault.sketching.compiled.layout import Flags, kept_rows, require_finite, take_rows
from sketchvault.sketching.moments import Moments, MomentsPass, ResidualPass
from sketchvault.sketching.threads import together

# A column is dependent if its residual on the earlier independent ones is at most this share of its norm.
NULL_TOLERANCE = 1e-11

# Cholesky's relative error, in the worst direction, is about 1e-15 over the least eigenvalue of the
# Gram matrix scaled to a unit diagonal.
_LEAST_EIGENVALUE = 1e-7
# A relation that Cholesky suggests must hold in the rows themselves to this share of the column's norm.
_EXACT_RELATION = 1e-12
# Sums of squares outside this range may have lost terms to underflow, or be about to overflow.
_SAFE_SQUARES = (1e-200, 1e200)
_QR_CHUNK_VALUES = 2**16
_NORMALS_AT_ONCE = 2**15
_LEAST_DRAWN_ROWS = 128


@dataclass(frozen=True)
class Factor:
    """`r` is upper triangular with r'r = A'A and no negative diagonal. `rows` counts unmasked rows."""

    r: Floats
    rows: int
    independent: Flags

    @property
    def rank(self) -> int:
        return int(self.independent.sum())


def factorize(scanner: Scanner, *, exact: bool = False, tolerance: float = NULL_TOLERANCE) -> Factor:
    """Factor a design. A dependent column loses its residual, and its row of `r` is zero.

    With `exact`, Householder QR is always used and `r` is left whole; `independent` is still set.
    """
    width = scanner.source.width
    with serial_blas():
        if not exact and (factor := _from_moments(scanner, tolerance)) is not None:
            return factor
        r, rows = scanner.scan(_HouseholderPass(width))
        truncated, independent = drop_residuals(require_finite(r), tolerance)
        return Factor(_positive_diagonal(r) if exact else truncated, rows, independent)


def gram(scanner: Scanner) -> Floats:
    """A'A, summed as it stands."""
    moments = scanner.scan(MomentsPass(scanner.source.width, shifted=False))
    return require_finite(moments.products[1:, 1:].copy())


def dense_block(block: Block) -> Floats:
    """A block's unmasked rows, scaled."""
    return take_rows(block, kept_rows(block))


def gaussian_from_factor(r: Floats, size: int, key: bytes) -> Floats:
    """Z r / sqrt(size), with Z standard normal: `size` independent rows from N(0, r'r / size)."""
    depth = len(r)
    sketch, scaled = np.empty((size, r.shape[1])), r / math.sqrt(size)
    step = max(_LEAST_DRAWN_ROWS, _NORMALS_AT_ONCE // max(depth, 1))
    firsts, errors = range(0, size, step), np.geterr()

    @np.errstate(**errors)  # another thread would not inherit them
    def fill(share: range) -> None:
        for first in share:
            count = min(step, size - first)
            draws = keystream.normals(key, "gaussian", count * depth, first * depth)
            np.matmul(draws.reshape(count, depth), scaled, out=sketch[first : first + count])

    # The normals are most of a small release's time, so a second thread draws half of them.
    with serial_blas():
        together(*(partial(fill, firsts[half::2]) for half in range(2 if len(firsts) > 1 else 1)))
    return sketch


def column_norms(matrix: Floats) -> Floats:
    """Euclidean norms that neither overflow nor underflow on the way."""
    peak = np.abs(matrix).max(axis=0, initial=0)
    norms: Floats = peak * np.linalg.norm(matrix / np.where(peak > 0, peak, 1), axis=0)
    return norms


def drop_residuals(r: Floats, tolerance: float = NULL_TOLERANCE) -> tuple[Floats, Flags]:
    """Decide in column order which columns of a triangular factor are independent; zero the others' rows."""
    truncated, _ = truncate(r, tolerance * column_norms(r))
    return truncated, truncated.diagonal() > 0


def truncate(r: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The factor without each residual that is within its column's limit, and the residuals taken out."""
    r, dropped = r.copy(), np.zeros(len(r))
    for j in range(len(r)):
        if abs(r[j, j]) <= limits[j]:
            dropped[j] = abs(r[j, j])
            drop_residual(r, j)
    return _positive_diagonal(r), dropped


def drop_residual(r: Floats, j: int) -> None:
    """Make column j of a triangular factor dependent on those before it, in place."""
    later = slice(j + 1, None)
    if r[j, later].any():
        # The rest of the row belongs to later columns: rotate it into their triangle.
        r[later, later] = lapack.dtpqrt(0, min(8, len(r) - j - 1), r[later, later], r[j : j + 1, later])[0]
    r[j] = 0


def _positive_diagonal(r: Floats) -> Floats:
    """Fixing the signs makes the factor unique, whichever path and partition produced it."""
    return np.triu(r * np.where(r.diagonal() < 0, -1.0, 1.0)[:, None])


def _from_moments(scanner: Scanner, tolerance: float) -> Factor | None:
    """The factor by Cholesky, or None where that cannot be shown to be accurate."""
    width = scanner.source.width
    moments = scanner.scan(MomentsPass(width))
    if moments.rows == 0:
        return Factor(np.zeros((width, width)), 0, np.zeros(width, bool))
    if (found := _cholesky(moments)) is None:
        return None
    shifted, pivots = found
    suspects = np.flatnonzero(moments.touched & ~pivots)
    misfit = np.zeros(width + 1)
    if len(suspects):
        # Squares cannot tell a residual of 1e-8 from none, so try each relation on the rows.
        relations = np.zeros((len(suspects), width + 1))
        relations[:, pivots] = solve_triangular(
            shifted[np.ix_(pivots, pivots)], shifted[np.ix_(pivots, suspects)]
        ).T
        relations[np.arange(len(suspects)), suspects] = -1
        misfit[suspects] = np.sqrt(scanner.scan(ResidualPass(relations, moments.shift)))
        if not (misfit <= _EXACT_RELATION * np.sqrt(moments.mass)).all():
            return None
    root = shifted[:, 1:] + np.outer(shifted[:, 0], moments.shift)
    # Placing the constant's row first leaves the others in their triangle, with empty columns' rows zero.
    triangle = lapack.dtpqrt(0, min(8, width), np.triu(root[1:]), root[:1])[0]
    r, independent = drop_residuals(triangle, tolerance)
    # What was left out of a column must be negligible beside what decides its fate.
    allowed = np.where(independent, 1e-9 * r.diagonal(), tolerance / 2 * column_norms(r))
    return Factor(r, moments.rows, independent) if (misfit[1:] <= allowed).all() else None


def _cholesky(moments: Moments) -> tuple[Floats, Flags] | None:
    """A factor of the shifted Gram matrix that skips tiny pivots, and the pivots that it kept."""
    live = np.flatnonzero(moments.touched)
    mass = moments.mass[live]
    least, most = _SAFE_SQUARES
    if not ((mass > least) & (mass < most)).all() or np.abs(moments.shift).max() > math.sqrt(most):
        return None
    norms = np.sqrt(mass)
    scaled = moments.products[np.ix_(live, live)] / np.outer(norms, norms)
    r, kept = np.zeros_like(scaled), np.zeros(len(live), bool)
    for j in range(len(live)):
        row = scaled[j, j:] - r[:j, j] @ r[:j, j:]
        if row[0] > _LEAST_EIGENVALUE:
            r[j, j:], kept[j] = row / math.sqrt(row[0]), True
    # Large pivots do not prove good conditioning. This factor exists only if every eigenvalue is large.
    margin = scaled[np.ix_(kept, kept)] - _LEAST_EIGENVALUE * np.eye(kept.sum())
    if lapack.dpotrf(margin)[1] != 0:
        return None
    factor, pivots = np.zeros_like(moments.products), np.zeros(len(moments.mass), bool)
    factor[np.ix_(live, live)], pivots[live] = r * norms, kept
    return factor, pivots


@dataclass(frozen=True)
class _HouseholderPass:
    """Streaming QR: stack the factor so far on the next rows, and factor that."""

    width: int

    def run(self, blocks: Iterator[Block]) -> tuple[Floats, int]:
        r, count = np.zeros((0, self.width)), 0
        step = max(4 * self.width, _QR_CHUNK_VALUES // self.width)
        for block in blocks:
            rows = kept_rows(block)
            count += len(rows)
            for first in range(0, len(rows), step):
                r = stacked_qr(r, take_rows(block, rows[first : first + step]))
        return np.pad(r, ((0, self.width - len(r)), (0, 0))), count

    def merge(self, left: tuple[Floats, int], right: tuple[Floats, int]) -> tuple[Floats, int]:
        if left[1] == 0 or right[1] == 0:
            return left if left[1] else right
        return stacked_qr(left[0], right[0]), left[1] + right[1]


def stacked_qr(top: Floats, bottom: Floats) -> Floats:
    stacked = np.empty((len(top) + len(bottom), top.shape[1]), order="F")
    stacked[: len(top)], stacked[len(top) :] = top, bottom
    reflected: Floats = lapack.dgeqrf(stacked, lwork=64 * top.shape[1], overwrite_a=True)[0]
    return np.triu(reflected[: top.shape[1]])
