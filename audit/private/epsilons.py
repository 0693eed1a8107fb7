"""From an attack's scores to the epsilon that it shows."""

import math
from dataclasses import dataclass

from scipy.optimize import brentq
from scipy.special import betaincinv, log_ndtr, ndtr

from audit.findings import SURE_ERRORS
from audit.separation import by_area
from sketchvault.sketching.blocks import Floats

# For the logarithm of the likelihood ratio. They are fixed beforehand, and share the chance of a false alarm.
_THRESHOLDS = (0.0, 0.5, 1.0, 1.5, 2.0)
_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Shown:
    proven: float
    """A lower bound that assumes nothing, by Clopper and Pearson. It needs many more keys than 1/delta."""
    estimate: float
    """That of a Gaussian mechanism with the same separation."""
    least: float
    """The same, at a separation that is `SURE_ERRORS` standard errors lower."""

    def passes(self, epsilon: float) -> bool:
        return max(self.proven, self.least) <= epsilon


def shown_by(scores: Floats, delta: float) -> Shown:
    keys, separation, proven = scores.shape[1], by_area(scores), 0.0
    doubt = _FALSE_ALARM / (4 * len(_THRESHOLDS))
    for false, true in (scores, -scores[::-1]):  # a test for her presence, and one for her absence
        for threshold in _THRESHOLDS:
            hits, alarms = int((true > threshold).sum()), int((false > threshold).sum())
            if hits and alarms < keys:
                power = betaincinv(hits, keys - hits + 1, doubt)
                level = betaincinv(alarms + 1, keys - alarms, 1 - doubt)
                proven = max(proven, math.log(max((power - delta) / level, 1)))
    least = separation.estimate - SURE_ERRORS * separation.error
    return Shown(proven, _gaussian_epsilon(separation.estimate, delta), _gaussian_epsilon(least, delta))


def _gaussian_epsilon(mu: float, delta: float) -> float:
    def excess(epsilon: float) -> float:
        return float(
            ndtr(mu / 2 - epsilon / mu) - math.exp(epsilon + log_ndtr(-mu / 2 - epsilon / mu)) - delta
        )

    return float(brentq(excess, 0, 1e3)) if mu > 0 and excess(0) > 0 else 0.0
