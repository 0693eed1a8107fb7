"""Keeps noise from leaving at full precision.

Our normals lie on a grid. A number z * s, given to the last bit, goes back on that grid only when it is
divided by the true s, and s is made of exact sums over the rows.
"""

import math

import numpy as np

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.factor import gaussian_from_factor
from sketchvault.sketching.keystream import derive_key

_FINENESS = 2.0**-20


def snap(noisy: Floats, noise_scale: float) -> Floats:
    """Rounded to a power-of-two grid far below the noise. `noise_scale` must be public."""
    step = math.ldexp(_FINENESS, math.frexp(noise_scale)[1] - 1)
    return np.rint(noisy / step) * step + 0.0  # the sign of a zero is a low bit too


def cover(sketch: Floats, factor: Floats, key: bytes) -> None:
    """Mix in, in place, a faint independent sketch of the same design, which keeps its relations."""
    sketch += gaussian_from_factor(_FINENESS * factor, len(sketch), derive_key(key, "low-bits", b""))
    sketch /= math.hypot(1, _FINENESS)
