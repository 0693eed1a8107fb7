"""Fits on DP sketches, drawn directly from N(0, (A'A + W)/m)."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sketchvault.errors import InvalidInput
from sketchvault.inference import Model
from tests.inference.support import (
    COLUMNS,
    IV,
    IV_TWO,
    OLS,
    assert_rate,
    assert_rate_below,
    covers,
    gaussian_sketch,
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
    assert (found.sargan, found.wu_hausman, found.cragg_donald, found.cragg_donald_f) == (None,) * 4
    first = private(sketch, Model("x", IV.exogenous + IV.instruments), tests="z1, z2, z3")
    assert_allclose(found.first_stage[0].f.statistic, first.tests[0].statistic)
    assert any("Cragg-Donald is not valid" in warning for warning in private(sketch, IV_TWO).warnings)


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
