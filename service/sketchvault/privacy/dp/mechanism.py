"""The differentially private Gaussian sketch.

A design row a maps to u, with u_j = (a_j - centre_j a_0) / scale_j and |u|² <= C². The release is
drawn from N(0, (U'U + w²I)/m) and mapped back to the design's units.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchvault.privacy.dp.calibration import noise_ratio
from sketchvault.privacy.low_bits import snap
from sketchvault.sketching.blocks import Block, Floats, Run, Scanner
from sketchvault.sketching.factor import Factor, factorize, gaussian_from_factor
from sketchvault.sketching.mapping import mapped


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

    def to_unit(self, block: Block) -> Block:
        """The columns of a run share one centre and scale, and a run with codes has no centre."""
        runs, first = [], 0
        for run in block.runs:
            values = np.ones(block.rows) if run.values is None else run.values
            with np.errstate(all="ignore"):  # masked rows may hold anything
                runs.append(Run(run.width, (values - self.centre[first]) / self.scale[first], run.codes))
            first += run.width
        return Block(block.start, block.rows, tuple(runs), block.scale)

    def from_unit(self, rows: Floats) -> Floats:
        scaled = rows * self.scale
        return scaled + scaled[:, :1] * self.centre

    def noise_matrix(self) -> Floats:
        """W: what the ridge adds, in expectation, to the sketch's Gram matrix."""
        root = self.from_unit(np.eye(len(self.scale)))
        return self.variance * (root.T @ root)


def unit_factor(scanner: Scanner, ridge: Ridge) -> Factor:
    """R with R'R = U'U, from which nothing is truncated.

    Rows are mapped before they are summed. Centring the factor of A instead would leave rounding errors
    in proportion to the centre, through which one row could move U'U by far more than C².
    """
    return factorize(mapped(scanner, ridge.to_unit), exact=True)


def private_sketch(factor: Factor, ridge: Ridge, size: int, key: bytes) -> Floats:
    """`factor` comes from `unit_factor`."""
    stacked = np.vstack([factor.r, math.sqrt(ridge.variance) * np.eye(len(factor.r))])
    ridged = np.linalg.qr(stacked, mode="r")
    # With a positive diagonal this is the Cholesky factor, which depends on the rows only through U'U.
    ridged *= np.sign(np.diag(ridged))[:, None]
    return ridge.from_unit(snap(gaussian_from_factor(ridged, size, key), math.sqrt(ridge.variance / size)))
