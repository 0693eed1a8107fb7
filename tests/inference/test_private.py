"""Fits on DP sketches, drawn directly from N(0, (A'A + W)/m)."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sketchvault.errors import InvalidInput
from sketchvault.inference import FitOptions, Model, Sample, fit
from tests.inference.support import (
    COLUMNS,
    IV,
    IV_TWO,
    OLS,
    assert_rate,
    assert_rate_below,
    covers,
    gaussian_sketch,
    rate_bounds,
    run,
    survey,
    table,
)

ROWS = 20_000
NOISE = ROWS * (0.3 * np.eye(8) + 0.05)
private = partial(run, kind="projection", rows=ROWS, noise=NOISE)


@pytest.fixture
def full(rng):
    return survey(ROWS, rng, heteroskedasticity=0.5)


@pytest.fixture
def sketch(full, rng):
    return gaussian_sketch(full.T @ full + NOISE, 2000, rng)


@pytest.mark.parametrize("model", [OLS, IV, IV_TWO])
def test_the_fit_is_the_documented_formula(sketch, model):
    x = [COLUMNS.index(name) for name in model.exogenous + model.endogenous]
    z = [COLUMNS.index(name) for name in model.exogenous + model.instruments]
    s = sketch.T @ sketch
    h = s - NOISE
    weighted = h[np.ix_(x, z)] @ np.linalg.inv(h[np.ix_(z, z)])
    b = np.linalg.inv(weighted @ h[np.ix_(z, x)]) @ weighted
    v = np.eye(8)[0]
    v[x] = -b @ h[z, 0]
    df = len(sketch) - len(x)
    variance = b @ (v @ s @ v * s[np.ix_(z, z)] + np.outer((s @ v)[z], (s @ v)[z])) @ b.T / df
    result = private(sketch, model)
    assert result.noise_corrected
    assert_allclose(table(result, "estimate"), -v[x])
    assert_allclose(result.covariance, variance)
    own = len(sketch) / ROWS * (v @ h @ v) * b @ h[np.ix_(z, z)] @ b.T / df
    assert_allclose(private(sketch, model, target="population").covariance, variance + own)


def test_intervals_cover_where_plain_ols_does_not(full, rng):
    gram, truth = full.T @ full + NOISE, [run(full, model).params["x"] for model in (OLS, IV)]
    hits = []
    for _ in range(600):
        sketch = gaussian_sketch(gram, 1500, rng)
        two_stage = private(sketch, IV)
        hits.append(
            [
                covers(private(sketch, OLS), "x", truth[0]),
                covers(two_stage, "x", truth[1]),
                truth[1] in two_stage.diagnostics.anderson_rubin,
                covers(private(sketch, OLS, noise=None), "x", truth[0]),
            ]
        )
    *corrected, plain = np.transpose(hits)
    for found in corrected:
        assert_rate(found, 0.95)
    assert_rate_below(plain, 0.95)


def test_only_valid_diagnostics_are_given(sketch):
    found = private(sketch, IV).diagnostics
    assert (found.sargan, found.wu_hausman, found.stock_yogo) == (None,) * 3
    first = private(
        sketch, Model("x", IV.exogenous + IV.instruments), tests="z1, z2, z3", target="population"
    )
    assert_allclose(found.first_stage[0].f.statistic, first.tests[0].statistic)
    assert_allclose(found.cragg_donald_f, found.first_stage[0].f.statistic)
    assert found.first_stage[0].effective_f == pytest.approx(found.cragg_donald_f, rel=0.2)


def test_cragg_donald_is_the_classical_one_as_the_noise_vanishes(sketch):
    faint, none = (private(sketch, IV_TWO, noise=each, rows=None) for each in (1e-9 * NOISE, None))
    assert faint.diagnostics.cragg_donald_f == pytest.approx(none.diagnostics.cragg_donald_f)


def large_sketch(full, noise, rng, size=1_000_000):
    """A sample with the Gram matrix that a sketch of this size has, by Bartlett's factor."""
    root = np.triu(rng.normal(size=(8, 8)), 1) + np.diag(np.sqrt(rng.chisquare(size - np.arange(8))))
    root = root @ np.linalg.cholesky(full.T @ full + noise).T / np.sqrt(size)
    sample = Sample(root, COLUMNS, kind="projection", rows=len(full), noise=noise)
    sample.size = size
    return sample


@pytest.mark.parametrize("ridge", [1, 15])
def test_irrelevant_instruments_keep_every_level_at_the_best_size(rng, ridge):
    """The ridges put the privacy noise far under the full data's own error, and near it."""
    outcomes = []
    for _ in range(300):
        sample = large_sketch(survey(2000, rng, strength=0.0), ridge * 2000 * np.eye(8), rng)
        found = fit(sample, IV, FitOptions(target="population")).diagnostics
        rank = fit(sample, IV_TWO).diagnostics.cragg_donald
        outcomes.append(
            [0.5 in found.anderson_rubin, found.first_stage[0].f.p_value > 0.05, rank.p_value > 0.05]
        )
        assert found.weak
    covered, first_stage, rank = np.transpose(outcomes)
    assert_rate(covered, 0.95)
    assert_rate(first_stage, 0.95)
    assert np.mean(rank) >= rate_bounds(len(rank), 0.95)[0]


def test_the_anderson_rubin_set_keeps_its_level_with_weak_instruments(rng):
    noise, covered, weak = 20 * 2000 * np.eye(8), [], []
    for _ in range(250):
        sample = large_sketch(survey(2000, rng, strength=0.05), noise, rng)
        found = fit(sample, IV, FitOptions(target="population")).diagnostics
        covered.append(0.5 in found.anderson_rubin)
        weak.append(found.weak)
    assert_rate(covered, 0.95)
    assert np.mean(weak) > 0.5


@pytest.mark.parametrize("options", [{"cov": "hc0"}, {"cov": "hc3"}, {"estimator": "liml"}])
def test_invalid_options_are_refused_with_the_reason(sketch, options):
    with pytest.raises(InvalidInput, match=r"not valid on a DP sketch: .*noise") as caught:
        private(sketch, IV, **options)
    assert caught.value.code == "not_valid_on_dp"


def test_pure_noise_is_never_fitted_in_silence(rng):
    outcomes = []
    for _ in range(200):
        try:
            outcomes.append(" ".join(private(gaussian_sketch(NOISE, 500, rng), OLS).warnings))
        except InvalidInput as error:
            outcomes.append(error.message)
    assert all("swamps the signal" in outcome for outcome in outcomes)


def test_a_zero_noise_matrix_is_no_noise(sketch):
    assert private(sketch, IV, noise=0 * NOISE) == private(sketch, IV, noise=None)
