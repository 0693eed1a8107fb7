"""From observations to scores: each statistic, each outcome, and two classifiers on all of them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from audit.experiment import Observation
from audit.separation import Scores
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.compiled.layout import Flags

_FOLDS = 3
_CLIP = 6.0
_LEAST_GROUP = 10
_CLASSIFIERS = {
    "logistic classifier": LogisticRegression(solver="newton-cholesky"),
    "boosted trees": HistGradientBoostingClassifier(
        max_iter=30, learning_rate=0.2, max_depth=3, max_bins=63, early_stopping=False, random_state=0
    ),
}


def splits_of(draws: Sequence[tuple[Observation, Observation]]) -> list[tuple[Scores, Scores]]:
    """Twice: the scores of half the keys, to choose a test by, and of the other half, to measure it on."""
    seen = [observation for table in zip(*draws, strict=True) for observation in table]
    flags = {
        f"{name} is {value}": _by_table([each.outcome.get(name) == value for each in seen])
        for name, value in dict.fromkeys(item for each in seen for item in each.outcome.items())
    }
    statistics = {
        name: _by_table([each.statistics.get(name, np.nan) for each in seen])
        for name in dict.fromkeys(name for each in seen for name in each.statistics)
    }
    outcomes = _by_table(np.unique([repr(each.outcome) for each in seen], return_inverse=True)[1])
    splits = []
    for half in (0, 1):
        chooses = np.arange(len(draws)) % 2 == half
        scores = flags | {name: _standardised(v, outcomes, chooses) for name, v in statistics.items()}
        choosing = {name: v[:, chooses] for name, v in scores.items() if np.ptp(v[:, chooses]) > 0}
        splits.append(_with_classifiers(choosing, {name: scores[name][:, ~chooses] for name in choosing}))
    return splits


def _by_table(values: ArrayLike) -> Floats:
    return np.asarray(values, float).reshape(2, -1)


def _standardised(values: Floats, outcomes: Floats, chooses: Flags) -> Floats:
    """Within each outcome, which sets a sketch's size and scale; 0 where that is unknown.

    Only the keys that choose set the centre. Otherwise a rare outcome would be centred between the two
    observations of one key, and its sign would give the table away.
    """
    result = np.zeros_like(values)
    for outcome in np.unique(outcomes):
        known = (outcomes == outcome) & np.isfinite(values)
        sample = values[known & chooses]
        if len(sample) >= _LEAST_GROUP:
            centre = np.median(sample)
            result[known] = (values[known] - centre) / (np.abs(sample - centre).mean() or 1)
    return result


def _with_classifiers(choosing: Scores, measuring: Scores) -> tuple[Scores, Scores]:
    if choosing:
        features = [
            np.stack(list(half.values()), axis=-1).clip(-_CLIP, _CLIP) for half in (choosing, measuring)
        ]
        for name, model in _CLASSIFIERS.items():
            own, other = _cross_fitted(model, *features)
            choosing, measuring = {**choosing, name: own}, {**measuring, name: other}
    return choosing, measuring


def _cross_fitted(model: Any, training: Floats, unseen: Floats) -> tuple[Floats, Floats]:
    """No key is scored by a model that saw either of its two observations."""
    _, keys, width = training.shape
    own, other = np.empty((2, keys)), np.zeros(unseen.shape[:2])
    for fold in range(_FOLDS):
        held_out = np.arange(keys) % _FOLDS == fold
        labels = np.repeat([0, 1], keys - held_out.sum())
        with warnings.catch_warnings(action="ignore"):  # a fit that has not converged is still a test
            score = clone(model).fit(training[:, ~held_out].reshape(-1, width), labels).decision_function
        own[:, held_out] = score(training[:, held_out].reshape(-1, width)).reshape(2, -1)
        other += score(unseen.reshape(-1, width)).reshape(2, -1) / _FOLDS
    return own, other
