"""Stock and Yogo's critical values for the first-stage F of 2SLS with one endogenous column.

Under weak-instrument asymptotics kF is chi-squared on k with non-centrality mu^2, and the bias of 2SLS
and the size of its t test depend on k and mu^2 alone. So find the mu^2 at which the bias or the size is
just tolerable, and take the 95th percentile of F there.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from sketchvault.inference.records import StockYogo

_SIGNIFICANCE = 0.05
# Consecutive Fibonacci numbers give the most even lattice on the unit square.
_LATTICE_POINTS, _LATTICE_STEP = 28_657, 17_711


@cache
def stock_yogo(count: int) -> StockYogo:
    """The critical values for `count` excluded instruments."""
    size = _worst_size(count)

    def bias(strength: float) -> float:
        return float(special.hyp1f1(1, count / 2, -strength / 2))

    return StockYogo(
        # With fewer than three instruments the estimate has no variance, and with one no mean.
        bias_10=_critical_value(bias, 0.10, count) if count >= 3 else None,
        size_10=_critical_value(size, 0.10, count),
        size_15=_critical_value(size, 0.15, count),
    )


def _worst_size(count: int) -> Callable[[float], float]:
    """The size of the 5% Wald test when the two stages' errors are perfectly correlated.

    With a ~ N(mu, 1) and s = a^2 + chi2(k - 1), its statistic is s (s - mu a)^2 / (mu a)^2.
    """
    index = np.arange(_LATTICE_POINTS)
    normal = special.ndtri((index + 0.5) / _LATTICE_POINTS)
    shuffled = (index * _LATTICE_STEP % _LATTICE_POINTS + 0.5) / _LATTICE_POINTS
    others = special.chdtri(count - 1, shuffled) if count > 1 else 0.0
    limit = special.chdtri(1, _SIGNIFICANCE)

    def size(strength: float) -> float:
        mu = math.sqrt(strength)
        along = mu + normal
        total = along**2 + others
        return float(np.mean(total * (total - mu * along) ** 2 > limit * (mu * along) ** 2))

    return size


def _critical_value(fault: Callable[[float], float], tolerated: float, count: int) -> float:
    """Bisects on mu^2, since `fault` falls with it but may do so in steps."""
    low, high = 0.0, 10.0 * count * (count + 1)
    while high - low > 1e-4 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if fault(middle) > tolerated else (low, middle)
    return round(float(special.chndtrix(1 - _SIGNIFICANCE, count, high)) / count, 1)
