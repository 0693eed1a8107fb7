"""Estimates, errors and diagnostics equal those of statsmodels and linearmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVLIML
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sketchvault.inference import FitOptions, Model, Sample, fit
from tests.inference.support import COLUMNS, IV, IV_TWO, OLS, oracle, run, survey, table, take

COVARIANCES = {"classical": "nonrobust", "hc0": "HC0", "hc1": "HC1", "hc2": "HC2", "hc3": "HC3"}


@pytest.mark.parametrize("cov", COVARIANCES)
def test_ols_with_its_tests_and_predictions(data, cov):
    expected = sm.OLS(data[:, 0], take(data, *OLS.exogenous)).fit(cov_type=COVARIANCES[cov], use_t=True)
    tests = ["w = 2.1, x = 0.8", "w - 2*x = 0.5"]
    result = run(data, OLS, cov=cov, level=0.9, tests=tests, predict=[{"w": 1, "x": -2}])
    assert_allclose(table(result, "estimate"), expected.params, rtol=1e-11)
    assert_allclose(result.covariance, expected.cov_params(), rtol=1e-10)
    assert_allclose(table(result, "p_value"), expected.pvalues, rtol=1e-7)
    assert_allclose([table(result, "ci_low"), table(result, "ci_high")], expected.conf_int(0.1).T)
    assert_allclose(
        [result.r_squared, result.adjusted_r_squared, result.residual_std**2, result.df_resid],
        [expected.rsquared, expected.rsquared_adj, expected.mse_resid, expected.df_resid],
    )
    joint, single = expected.f_test(([[0, 1, 0], [0, 0, 1]], [2.1, 0.8])), expected.t_test(([0, 1, -2], 0.5))
    assert_allclose([result.tests[0].statistic, result.tests[0].p_value], [joint.fvalue, joint.pvalue])
    assert_allclose(result.tests[1].statistic, single.tvalue)
    assert_allclose(result.tests[1].p_value, single.pvalue)
    point = result.predictions[0]
    assert_allclose(
        [
            point.estimate,
            point.std_error,
            point.ci_low,
            point.ci_high,
            point.observation_low,
            point.observation_high,
        ],
        expected.get_prediction([[1, 1, -2]]).summary_frame(0.1).iloc[0],
    )


@pytest.mark.parametrize("model", [IV, IV_TWO, Model("y", (), ("x",), ("z1", "z2"))])
@pytest.mark.parametrize("estimator", ["2sls", "liml"])
@pytest.mark.parametrize("cov", ["classical", "hc0", "hc1"])
def test_iv(data, model, estimator, cov):
    expected = oracle(data, model, IVLIML if estimator == "liml" else IV2SLS).fit(
        cov_type="unadjusted" if cov == "classical" else "robust", debiased=cov != "hc0"
    )
    result = run(data, model, cov=cov, estimator=estimator)
    assert_allclose(table(result, "estimate"), expected.params, rtol=1e-9)
    assert_allclose(result.covariance, expected.cov, rtol=1e-8)
    assert_allclose([result.r_squared, result.diagnostics.kappa], [expected.rsquared, expected.kappa])
    assert_allclose(result.diagnostics.sargan.statistic, expected.sargan.stat)
    assert_allclose(result.diagnostics.sargan.p_value, expected.sargan.pval, atol=1e-12)


@pytest.mark.parametrize(("cov", "power"), [("hc2", 1), ("hc3", 2)])
def test_iv_leverage_is_the_second_stages(data, cov, power):
    x, z = take(data, "Intercept", "w", "x"), take(data, "Intercept", "w", *IV.instruments)
    fitted = z @ np.linalg.pinv(z) @ x
    influence = np.linalg.pinv(fitted)
    weights = (data[:, 0] - x @ influence @ data[:, 0]) ** 2 / (1 - np.diag(fitted @ influence)) ** power
    assert_allclose(run(data, IV, cov=cov).covariance, influence * weights @ influence.T)


@pytest.mark.parametrize("cov", ["hc0", "hc1", "hc2", "hc3"])
def test_first_stages(data, cov):
    z = take(data, *IV.exogenous, *IV.instruments)
    for stage in run(data, IV_TWO, cov=cov).diagnostics.first_stage:
        regression = sm.OLS(take(data, stage.term), z)
        plain = regression.fit().f_test(np.eye(5)[2:])
        robust = regression.fit(cov_type=COVARIANCES[cov]).f_test(np.eye(5)[2:])
        assert_allclose([stage.f.statistic, stage.f.p_value], [plain.fvalue, plain.pvalue])
        assert_allclose(stage.robust_f.statistic, robust.fvalue)
        assert stage.f.df == [3, 395]
        short = sm.OLS(take(data, stage.term), z[:, :2]).fit()
        assert_allclose(stage.partial_r_squared, 1 - regression.fit().ssr / short.ssr)


@pytest.mark.parametrize("model", [IV, IV_TWO])
def test_wu_hausman_and_cragg_donald(data, model):
    exog, endog = take(data, *model.exogenous), take(data, *model.endogenous)
    z, count = np.hstack([exog, take(data, *model.instruments)]), endog.shape[1]
    residual, partialled = (endog - on @ np.linalg.pinv(on) @ endog for on in (z, exog))
    augmented = sm.OLS(data[:, 0], np.hstack([exog, endog, residual])).fit()
    expected = augmented.f_test(np.eye(2 + 2 * count)[-count:])
    found = run(data, model).diagnostics
    assert_allclose(
        [found.wu_hausman.statistic, found.wu_hausman.p_value], [expected.fvalue, expected.pvalue]
    )
    assert found.wu_hausman.df == [expected.df_num, expected.df_denom]
    explained = partialled - residual
    least = linalg.eigvalsh(explained.T @ explained, residual.T @ residual / 395)[0]
    assert_allclose(found.cragg_donald_f, least / 3)
    assert_allclose(found.cragg_donald.p_value, stats.chi2.sf(least, 4 - count))


@pytest.mark.parametrize("model", [OLS, IV])
@pytest.mark.parametrize("cov", COVARIANCES)
def test_a_streamed_fit_reads_the_rows_once_and_only_for_robust_errors(rng, model, cov):
    data, passes = survey(9000, rng), []

    def chunks():
        passes.append(1)
        yield from np.split(data, [1, 1, 8500])

    sample = Sample.streamed(np.linalg.qr(data, mode="r"), COLUMNS, rows=9000, chunks=chunks)
    result = fit(sample, model, FitOptions(cov=cov))
    assert_allclose(result.covariance, run(data, model, cov=cov).covariance, rtol=1e-9)
    assert len(passes) == (cov != "classical")


def test_r_squared_projects_out_the_sketched_intercept(data, rng):
    data[:, 0] += 50
    sketch = rng.standard_normal((100, 400)) @ data / 10
    full, short = (
        sm.OLS(sketch[:, 0], take(sketch, *names)).fit() for names in (OLS.exogenous, ["Intercept"])
    )
    assert_allclose(run(sketch, OLS, kind="projection").r_squared, 1 - full.ssr / short.ssr)


def test_empty_buckets_are_ordinary_rows(data):
    data[::4] = 0
    expected = sm.OLS(data[:, 0], take(data, *OLS.exogenous)).fit()
    result = run(data, OLS, kind="projection", method="countsketch")
    assert result.df_resid == 397
    assert_allclose(table(result, "std_error"), expected.bse)
