"""How well a score tells two tables apart, in the units of exposure.

A test that raises a false alarm with probability p, and detects the row with probability q, has a
separation of ndtri(q) - ndtri(p). For two unit normals a distance d apart that is d at every threshold,
and so is sqrt(2) ndtri(AUC). Thresholds in the tails catch rare outcomes that a mean would miss.

Scores have the shape (2, keys): without the row, then with it. The two of one key are not independent.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from sketchvault.sketching.blocks import Floats

Scores = Mapping[str, Floats]

_QUANTILES = (0.005, 0.02, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.98, 0.995)
# Among hundreds of tests, the largest estimate is usually a lucky one far out in a tail.
_ERRORS_OF_CAUTION = 3.0


@dataclass(frozen=True)
class Separation:
    estimate: float
    error: float
    """The standard error over keys."""
    score: str = ""


def above(threshold: float, scores: Floats) -> Separation:
    """Of the test that says "present" above the threshold."""
    alarms = scores > threshold
    keys = scores.shape[1]
    points = ndtri((alarms.sum(axis=1) + 0.5) / (keys + 1))
    slopes = _probit_slope(points)
    influence = alarms[1] * slopes[1] - alarms[0] * slopes[0]
    return Separation(float(points[1] - points[0]), _error(influence, float(slopes.max())))


def by_area(scores: Floats) -> Separation:
    """From the area under the ROC curve, with DeLong's error."""
    keys = scores.shape[1]
    beaten, beating = _share_below(scores[1], scores[0]), _share_below(scores[0], scores[1])
    point = ndtri((beating.sum() + 0.5) / (keys + 1))
    slope = math.sqrt(2) * float(_probit_slope(point))
    return Separation(math.sqrt(2) * float(point), _error(slope * (beating - beaten), slope))


def best_separation(splits: Sequence[tuple[Scores, Scores]]) -> Separation:
    """In each split, some keys choose a score, a threshold and a sign, and the others measure them."""
    found = [_choose_and_measure(*split) for split in splits]
    return Separation(
        sum(each.estimate for each in found) / len(found),
        math.hypot(*(each.error for each in found)) / len(found),
        max(found, key=lambda each: each.estimate).score,
    )


def _choose_and_measure(choosing: Scores, measuring: Scores) -> Separation:
    tried = [(name, test, test(values)) for name, values in choosing.items() for test in _tests(values)]
    if not tried:
        return Separation(0.0, 0.0)
    name, test, found = max(tried, key=lambda t: abs(t[2].estimate) - _ERRORS_OF_CAUTION * t[2].error)
    measured = test(measuring[name])
    return Separation(math.copysign(1, found.estimate) * measured.estimate, measured.error, name)


def _tests(scores: Floats) -> Iterator[Callable[[Floats], Separation]]:
    if scores.min() < scores.max():
        yield by_area
        for threshold in np.unique(np.quantile(scores, _QUANTILES, method="lower")):
            if threshold < scores.max():
                yield partial(above, threshold)


def _share_below(sample: Floats, points: Floats) -> Floats:
    """For each point, with ties as halves."""
    ordered = np.sort(sample)
    return (ordered.searchsorted(points, "left") + ordered.searchsorted(points, "right")) / (2 * len(sample))


def _probit_slope(points: Floats) -> Floats:
    return math.sqrt(2 * math.pi) * np.exp(np.square(points) / 2)


def _error(influence: Floats, of_one_key: float) -> float:
    """No less than one key's worth, since a sample in which all keys agree has no variance."""
    return math.sqrt(influence.var() * len(influence) + of_one_key**2) / len(influence)
