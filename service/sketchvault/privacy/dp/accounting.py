"""The delta of a `PrivacyLoss`, by Google's dp-accounting. It is slow to import, so that waits for a use."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from sketchvault.privacy.dp.loss import PrivacyLoss
from sketchvault.sketching.blocks import Floats

_ORDERS = 1 + np.geomspace(0.02, 1e9, 400)
_LEAST_DIVERGENCE = 1e-15  # the library takes the logarithm of 1 - exp(-divergence)
_HALF_GRID = 400
# Loss distributions are convolved by FFT, whose rounding this covers. Smaller deltas rest on Rényi's bound.
_ROUNDING = 1e-13
_WIDEST_GRID = 200.0


@lru_cache(maxsize=1024)
def gaussian_mu(epsilon: float, delta: float) -> float:
    """Sensitivity over noise, for one Gaussian mechanism that spends exactly this."""
    from dp_accounting.gaussian_mechanism import get_sigma_gaussian

    with np.errstate(all="ignore"):
        return 1 / float(get_sigma_gaussian(epsilon, delta))


def delta_of(loss: PrivacyLoss, epsilon: float) -> float:
    """An upper bound. For a row it is exact but for a pessimistic grid."""
    from dp_accounting.rdp.rdp_privacy_accountant import compute_delta

    by_renyi = float(compute_delta(_ORDERS, loss.renyi(_ORDERS).clip(min=_LEAST_DIVERGENCE), epsilon)[0])
    if loss.unit:  # No single pair of distributions is the worst for every way of spreading over directions.
        return by_renyi
    mu = max(math.sqrt(each.gaussian + loss.size * math.log1p(each.t) ** 2 / 2) for each in loss.branches)
    reach = epsilon + 6 * mu + mu**2
    if reach > _WIDEST_GRID:
        return by_renyi
    exact = max(_composed(loss, epsilon, reach / _HALF_GRID, adding=adding) for adding in (True, False))
    return min(by_renyi, exact + _ROUNDING)


def _composed(loss: PrivacyLoss, epsilon: float, step: float, *, adding: bool) -> float:
    """The branch is chosen after seeing noise, so at each epsilon it is the worst branch that counts."""
    grid = step * np.arange(-_HALF_GRID, _HALF_GRID + 1, dtype=np.float64)
    shared = min(each.gaussian for each in loss.branches)
    curves = [
        _with_gaussian(
            _sketch_curve(grid, each.t, loss.size, adding), each.gaussian - shared, step
        ).get_delta_for_epsilon(grid)
        for each in loss.branches
    ]
    return float(_with_gaussian(np.max(curves, axis=0), shared, step).get_delta_for_epsilon(epsilon))


def _sketch_curve(epsilons: Floats, t: float, size: int, adding: bool) -> Floats:
    """The hockey-stick divergence of (1 + t) chi2 from chi2, or the reverse."""
    cut = np.maximum(size * math.log1p(t) + (2 if adding else -2) * epsilons, 0) * (1 + t) / t
    if adding:
        return np.asarray(chdtrc(size, cut / (1 + t)) - np.exp(epsilons) * chdtrc(size, cut))
    return np.asarray(chdtr(size, cut) - np.exp(epsilons) * chdtr(size, cut / (1 + t)))


def _with_gaussian(curve: Floats, mu_squared: float, step: float) -> Any:
    """The loss distribution that has this curve, composed with a Gaussian mechanism."""
    from dp_accounting.pld import pld_pmf
    from dp_accounting.pld import privacy_loss_distribution as pld

    falling = np.maximum.accumulate(curve.clip(0, 1)[::-1])[::-1]
    alone = pld.PrivacyLossDistribution(
        pld_pmf.create_pmf_pessimistic_connect_dots_fixed_gap(step, -_HALF_GRID, _HALF_GRID, falling)
    )
    if not mu_squared:
        return alone
    return alone.compose(pld.from_gaussian_mechanism(mu_squared**-0.5, value_discretization_interval=step))
