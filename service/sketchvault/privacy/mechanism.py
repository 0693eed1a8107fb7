"""The differentially private Gaussian sketch.

A design row a maps to u, with u_j = (a_j - centre_j a_0) / scale_j and |u|² <= C². The release is
drawn from N(0, (U'U + w²I)/m) and mapped back to the design's units.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchvault.privacy.calibration import noise_ratio
from sketchvault.sketching.blocks import Floats


@dataclass(frozen=True)
class Ridge:
    """The noise of one release. It depends on declared bounds only, so it is published."""

    centre: Floats
    scale: Floats
    variance: float
    """w², in the units of u."""

    @classmethod
    def calibrate(
        cls, centre: Floats, scale: Floats, norm_squared: float, *, epsilon: float, delta: float, size: int
    ) -> "Ridge":
        return cls(centre, scale, norm_squared * noise_ratio(epsilon, delta, size))

    def to_unit(self, rows: Floats) -> Floats:
        return (rows - rows[:, :1] * self.centre) / self.scale

    def from_unit(self, rows: Floats) -> Floats:
        scaled = rows * self.scale
        return scaled + scaled[:, :1] * self.centre

    def noise_matrix(self) -> Floats:
        """W: what the ridge adds, in expectation, to the sketch's Gram matrix."""
        root = self.from_unit(np.eye(len(self.scale)))
        return self.variance * (root.T @ root)


def private_sketch(factor: Floats, ridge: Ridge, size: int, key: bytes) -> Floats:
    """`factor` is any R with R'R = A'A from which nothing has been truncated."""
    from sketchvault.sketching.factor import gaussian_from_factor

    stacked = np.vstack([ridge.to_unit(factor), math.sqrt(ridge.variance) * np.eye(factor.shape[1])])
    ridged = np.linalg.qr(stacked, mode="r")
    # With a positive diagonal this is the Cholesky factor, which depends on the rows only through U'U.
    ridged *= np.sign(np.diag(ridged))[:, None]
    return ridge.from_unit(gaussian_from_factor(ridged, size, key))
