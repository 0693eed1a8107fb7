"""The exact privacy curve of a Gaussian sketch with a ridge, and the ridge that a budget needs.

With m rows drawn from N(0, (A'A + w²I)/m) and rows of squared norm at most C², neighbouring tables
differ at worst as chi2_m does from (1 + t) chi2_m, where t = C²/w².
"""

import math
from functools import lru_cache

from scipy.special import chdtr, chdtrc

# These cover the rounding of a difference of two tail probabilities, and that of 1 + t for a tiny t.
_MARGIN = 1e-8
_LOST_FROM_T = 1e-15


def _hockey_stick(first: float, second: float, epsilon: float) -> float:
    """first - e^epsilon * second. An underflow of `second` overstates it, which is the safe side."""
    return first - math.exp(min(epsilon + math.log(second), 700)) if second > 0 else first


def delta_at(epsilon: float, t: float, size: int) -> float:
    """The least delta for which the release is (epsilon, delta)-differentially private."""
    log_determinant = size * math.log1p(t)
    upper = (log_determinant + 2 * epsilon) * (1 + t) / t
    lower = (log_determinant - 2 * epsilon) * (1 + t) / t
    adding = _hockey_stick(chdtrc(size, upper / (1 + t)), chdtrc(size, upper), epsilon)
    removing = _hockey_stick(chdtr(size, lower), chdtr(size, lower / (1 + t)), epsilon) if lower > 0 else 0.0
    return float(max(adding, removing))


@lru_cache(maxsize=1024)
def noise_ratio(epsilon: float, delta: float, size: int) -> float:
    """w²/C², rounded toward more noise."""
    enough, too_little = 1e-30, 1e12
    for _ in range(100):
        t = math.sqrt(enough * too_little)
        if delta_at(epsilon, t, size) <= delta:
            enough = t
        else:
            too_little = t
    return (1 + _MARGIN + _LOST_FROM_T / enough) / enough
