"""A cluster's sum must not magnify what one row does to the weights of others."""

import numpy as np

from audit.pairs.scores import cancelling_outliers
from sketchvault.privacy.guarding.weights import Weights
from tests.register import key


def shift_in_the_meat(keys=12):
    """In caps of 1/256, at which these scores are charged. A row may replace one sum, which is two."""
    pair = cancelling_outliers()
    logs = [
        pair.observe(key(number), with_row=present)["scores"].statistics["log of the scores' squares"]
        for number in range(keys)
        for present in (False, True)
    ]
    return 256 * np.abs(np.diff(logs)[::2]).mean()


def test_capped_rows_whose_scores_cancel(monkeypatch):
    assert shift_in_the_meat() < 2
    monkeypatch.setattr(Weights, "rounded", lambda weights, _uniforms: weights)
    assert shift_in_the_meat() > 6


def test_rounded_weights_keep_their_mean_logarithm_and_their_zeros():
    uniforms = (np.arange(1000) + 0.5) / 1000
    for weight in (0.999, 0.3, 0.004):
        rounded = Weights(np.arange(1000), np.full(1000, weight)).rounded(uniforms).values
        assert rounded.max() == 2 * rounded.min() <= 1
        assert abs(np.log2(rounded / weight).mean()) < 1e-3
    assert not Weights(np.arange(1000), np.zeros(1000)).rounded(uniforms).values.any()
