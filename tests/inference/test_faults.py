"""Faults that users of other regression tools have reported, and their neighbours."""

import json
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sketchvault.errors import InvalidInput
from sketchvault.inference import FitOptions, Model, Sample, fit, ols
from tests.inference.support import COLUMNS, IV, IV_TWO, OLS, run, table, take


def run_with(data, model, extra, **options):
    return run(np.column_stack([data, *extra.values()]), model, columns=(*COLUMNS, *extra), **options)


def test_a_collinear_instrument_is_dropped_once_and_diagnostics_adjust(data):
    model = replace(IV, instruments=("z1", "z2", "sum", "z3"))
    result = run_with(data, model, {"sum": data[:, 5] + data[:, 6] + data[:, 2]})
    expected = run(data, IV)
    assert result.dropped == ["sum"]
    assert "'sum'" in result.warnings[0]
    for name in ("sargan", "wu_hausman", "cragg_donald"):
        ours, theirs = getattr(result.diagnostics, name), getattr(expected.diagnostics, name)
        assert (ours.df, ours.statistic) == (theirs.df, pytest.approx(theirs.statistic))


def test_identification_is_rechecked_after_a_drop(data):
    with pytest.raises(InvalidInput, match=r"under-identified.*'copy'"):
        run_with(data, replace(IV, instruments=("copy",)), {"copy": 3 * data[:, 2]})


def test_collinear_columns_go_in_formula_order(data):
    extra = {"zero": np.zeros(400), "both": data[:, 2] - data[:, 3]}
    result = run_with(data, Model("y", ("zero", "Intercept", "both", "w", "x", "z1")), extra)
    assert (result.dropped, result.df_resid) == (["zero", "x"], 396)
    assert_allclose(result.r_squared, run(data, Model("y", ("Intercept", "w", "x", "z1"))).r_squared)


def test_a_small_difference_of_large_columns_is_collinear(data, rng):
    start, length = 1.7e9 + rng.integers(10**6, size=400), rng.integers(60, size=400)
    columns = np.column_stack([data[:, :2], start, start + length, length])
    names = ("y", "Intercept", "start", "end", "length")
    sketch = rng.standard_normal((100, 400)) @ columns
    assert run(sketch, Model("y", names[1:]), columns=names, kind="projection").dropped == ["length"]


def test_iv_never_quietly_becomes_ols(data):
    extra = {"copy": 2 * data[:, 2]}
    for model in (
        replace(IV, instruments=()),
        replace(IV, instruments=("w",)),
        replace(IV, endogenous=("copy",)),
    ):
        with pytest.raises(InvalidInput) as caught:
            run_with(data, model, extra)
        assert caught.value.code == "under_identified"
    with pytest.raises(InvalidInput, match="one role only"):
        run(data, replace(IV, instruments=("x", "z1")))


def test_an_instrument_orthogonal_to_the_regressor_does_not_identify(data):
    x = take(data, "Intercept", "w", "x")
    useless = data[:, 5] - x @ np.linalg.pinv(x) @ data[:, 5]
    with pytest.raises(InvalidInput, match="under-identified"):
        run_with(data, replace(IV, instruments=("useless",)), {"useless": useless})


def test_no_intercept_is_added_to_either_stage(data):
    result = run(data, replace(IV, exogenous=("w",)))
    expected = sm.OLS(data[:, 3], take(data, "w", *IV.instruments)).fit().f_test(np.eye(4)[1:])
    assert list(result.params) == ["w", "x"]
    assert_allclose(result.diagnostics.first_stage[0].f.statistic, expected.fvalue)


def test_cragg_donald_catches_what_each_first_stage_misses(data, rng):
    data[:, 4] = data[:, 3] + rng.standard_normal(400)
    result = run(data, IV_TWO)
    assert all(stage.f.statistic > 30 for stage in result.diagnostics.first_stage)
    assert "Weak instruments: the Cragg-Donald F" in result.warnings[0]


def test_endogenous_columns_that_add_up_to_an_instrument(data):
    """As schooling and experience add up to age."""
    data[:, 4] = data[:, 7] - data[:, 3]
    found = run(data, IV_TWO, estimator="liml").diagnostics
    assert found.wu_hausman.df == [1, 395]
    assert found.cragg_donald_f > 10


@pytest.mark.parametrize(("cov", "divisor"), [("classical", "m - p"), ("hc0", "m"), ("hc1", "m - p")])
def test_the_result_names_its_covariance_and_divisor(data, cov, divisor):
    result = run(data, OLS, kind="projection", cov=cov)
    assert (result.cov, result.divisor) == (cov, divisor)


def test_rows_of_zero_weight_are_not_observations(data):
    weighted = np.vstack([data, np.zeros((100, 8))])
    sample = Sample.streamed(
        np.linalg.qr(weighted, mode="r"), COLUMNS, rows=400, chunks=lambda: iter([weighted])
    )
    assert_allclose(fit(sample, OLS, FitOptions(cov="hc1")).covariance, run(data, OLS, cov="hc1").covariance)


def test_float32_input_is_fitted_in_float64(data):
    narrow = data.astype(np.float32)
    assert run(narrow, IV, cov="hc1") == run(narrow.astype(np.float64), IV, cov="hc1")


@pytest.mark.parametrize("scale", [1e14, 1e-14, 1e100])
def test_a_huge_regressor_keeps_the_intercept(data, scale):
    expected = run(data, OLS)
    data[:, 3] *= scale
    result = run(data, OLS)
    assert result.warnings == []
    for field in ("estimate", "std_error"):
        assert_allclose(table(result, field) * [1, 1, scale], table(expected, field), rtol=1e-12)


@pytest.mark.parametrize("offset", [1e9, 1e11, 1e14, 1e17])
def test_an_ill_conditioned_design_says_so(data, offset):
    data[:, 3] += offset
    assert "ill-conditioned" in run(data, OLS).warnings[0]


@pytest.mark.parametrize(("y_scale", "x_scale"), [(1e200, 1), (1, 1e200), (1e-200, 1e200)])
def test_a_result_that_floats_cannot_hold_is_refused(data, y_scale, x_scale):
    with pytest.raises(InvalidInput, match="Rescale"):
        ols(data[:, 0] * y_scale, data[:, 3] * x_scale)


@pytest.mark.parametrize("outcome", [lambda data: 0, lambda data: 7, lambda data: data[:, 3]])
@pytest.mark.parametrize("cov", ["classical", "hc1"])
@pytest.mark.parametrize(("model", "estimator"), [(OLS, "ols"), (IV, "2sls"), (IV, "liml")])
def test_a_perfect_fit_is_still_strict_json(data, outcome, cov, model, estimator):
    data[:, 0] = outcome(data)
    result = run(
        data, model, cov=cov, estimator=estimator, tests=["x = 1", "w, x"], predict=[{"w": 1, "x": 1}]
    )
    assert any("exactly" in warning for warning in result.warnings)
    assert type(result).model_validate_json(json.dumps(result.model_dump(), allow_nan=False)) == result


@pytest.mark.parametrize("cov", ["classical", "hc1"])
def test_a_perfect_first_stage_gives_ols(data, cov):
    data[:, 3] = data[:, 5] + data[:, 6]
    result = run(data, IV, cov=cov)
    assert_allclose(result.covariance, run(data, OLS, cov=cov).covariance)
    assert (result.diagnostics.weak, result.diagnostics.wu_hausman) == (False, None)
