"""Covers the low bits of a sketch that was stored with its noise at full precision.

Both functions read only the stored matrix and what is published with it, so they cost no budget. A copy
is made anew by each process and must keep its digest, so they use only operations that IEEE 754 rounds in
one way: no BLAS, no sums over an axis and no transcendental functions. Changing them changes digests that
analysts hold.
"""

import math

import numpy as np

from sketchvault.sketching import keystream
from sketchvault.sketching.blocks import Floats

_BITS = 20
_SPARE_ROUNDS = 6
# Below this share of a diagonal entry of W, what is left after centring is rounding error.
_LEAST_VARIANCE_SHARE = 2.0**-48


def guarded_copy(sketch: Floats, key: bytes) -> Floats:
    """(S + 2^-20 TS) / sqrt(1 + 2^-40), where each row of TS is a secret mixture of many rows of S.

    TS has the second moments of S, and every linear relation among the columns survives.
    """
    size, width = sketch.shape
    noise = sketch * 2.0**-_BITS
    # Each round doubles the rows in a mixture, which ends with far more of them than there are columns.
    for step in range(width.bit_length() + _SPARE_ROUNDS):
        partners = np.argsort(keystream.words64(key, f"partners {step}", size), kind="stable")
        own, other = keystream.uniforms(key, f"shares {step}", 2 * size).reshape(2, size, 1) - 0.5
        length = np.sqrt(own * own + other * other)
        borrowed = noise[partners]
        borrowed *= other / length
        noise *= own / length
        noise += borrowed
    noise += sketch
    noise /= math.sqrt(1 + 2.0 ** (-2 * _BITS))
    return noise


def private_copy(sketch: Floats, noise_matrix: Floats) -> Floats:
    """Round to a grid near 2^-20 of the noise, in the coordinates where the noise is independent.

    Column j is s_j u_j + c_j a_0, with a_0 the intercept and u isotropic. So the published W gives
    c_j = W_0j / W_00, and leaves W_jj - c_j W_0j as the variance of the noise in s_j u_j.
    """
    centre = noise_matrix[0] / noise_matrix[0, 0]
    centre[0] = 0.0
    diagonal = noise_matrix.diagonal()
    variance = np.maximum(diagonal - centre * noise_matrix[0], _LEAST_VARIANCE_SHARE * diagonal)
    _, exponent = np.frexp(np.sqrt(variance / len(sketch)))
    grid = np.ldexp(1.0, exponent - _BITS)
    # Adding zero drops the sign of a zero, which rounding would keep.
    rounded: Floats = np.rint((sketch - sketch[:, :1] * centre) / grid) * grid + 0.0
    rounded += rounded[:, :1] * centre
    return rounded
