"""Designs on which floating point itself would tell something, so that the guard must refuse them."""

import numpy as np

from sketchvault.sketching.factor import NULL_TOLERANCE, Factor

# Within these, no later step overflows or underflows, so none fails in a way that depends on the rows.
_LEAST_NORM, _LARGEST_NORM = 1e-100, 1e100
# A sketch shows whether a column was taken as collinear. Were both sides of that line released, a
# bisection would read off an exact norm with no refusal on record. One row cannot jump this gap.
_GAP = 2


@np.errstate(over="ignore")
def out_of_range(factor: Factor) -> int | None:
    """The first column that is too large or too small to compute with."""
    norms = np.hypot.reduce(np.abs(factor.r), axis=0)
    usable = (norms == 0) | ((norms >= _LEAST_NORM) & (norms <= _LARGEST_NORM))
    return None if usable.all() else int(usable.argmin())


def barely_independent(factor: Factor) -> int | None:
    """The first column whose residual is only just above the null tolerance."""
    norms = np.hypot.reduce(np.abs(factor.r), axis=0)
    barely = factor.independent & (factor.r.diagonal() <= _GAP * NULL_TOLERANCE * norms)
    return int(barely.argmax()) if barely.any() else None
