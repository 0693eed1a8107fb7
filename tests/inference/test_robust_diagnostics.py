"""Under hc0 to hc3, the tests of an IV model do not assume homoskedasticity."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose

from sketchvault.inference import FitOptions, Model, Sample, fit
from tests.inference.support import (
    COLUMNS,
    IV,
    IV_TWO,
    assert_rate,
    oracle,
    rate_bounds,
    run,
    survey,
    take,
)

MODELS = [IV, IV_TWO, Model("y", (), ("x",), ("z1", "z2"))]


@pytest.mark.parametrize("model", MODELS)
def test_hansen_j_and_wu_hausman_are_those_of_linearmodels(data, model):
    expected = oracle(data, model).fit(cov_type="robust")
    found = run(data, model, cov="hc0").diagnostics
    for test in (expected.wooldridge_overid, oracle(data, model, IVGMM).fit().j_stat):
        assert_allclose(
            [found.hansen_j.statistic, found.hansen_j.p_value], [test.stat, test.pval], atol=1e-12
        )
        assert found.hansen_j.df == [test.df]
    assert_allclose(
        found.robust_wu_hausman.statistic * len(model.endogenous), expected.wooldridge_regression.stat
    )
    assert_allclose(found.sargan.statistic, expected.sargan.stat)


@pytest.mark.parametrize("cov", ["hc0", "hc1", "hc2", "hc3"])
@pytest.mark.parametrize("estimator", ["2sls", "liml"])
def test_wu_hausman_uses_the_fits_covariance(data, cov, estimator):
    z, endog = take(data, *IV_TWO.exogenous, *IV_TWO.instruments), take(data, *IV_TWO.endogenous)
    augmented = np.hstack([z[:, :2], endog, endog - z @ np.linalg.pinv(z) @ endog])
    expected = sm.OLS(data[:, 0], augmented).fit(cov_type=cov).f_test(np.eye(6)[4:])
    found = run(data, IV_TWO, cov=cov, estimator=estimator).diagnostics.robust_wu_hausman
    assert_allclose([found.statistic, found.p_value], [expected.fvalue, expected.pvalue])


def test_the_effective_f_is_montiel_olea_and_pfluegers(data):
    exog, z = take(data, *IV.exogenous), take(data, *IV.instruments)
    stage = sm.OLS(take(data, "x"), np.hstack([exog, z])).fit(cov_type="HC1")
    partialled = z - exog @ np.linalg.pinv(exog) @ z
    gram, slopes = partialled.T @ partialled, stage.params[2:]
    expected = slopes @ gram @ slopes / np.trace(stage.cov_params()[2:, 2:] @ gram)
    assert_allclose(run(data, IV, cov="hc1").diagnostics.first_stage[0].effective_f, expected)


def test_robust_tests_keep_their_size_where_classical_ones_do_not(rng):
    rejected = []
    for _ in range(400):
        data = survey(2000, rng, endogeneity=0)
        signal = data[:, 1:4] @ [1, 2, 0.5]
        data[:, 0] = signal + (data[:, 0] - signal) * np.abs(data[:, 7] * (data[:, 3] - 1 - data[:, 2] / 2))
        found = run(data, IV, cov="hc1").diagnostics
        rejected.append(
            [test.p_value < 0.05 for test in (found.hansen_j, found.robust_wu_hausman, found.sargan)]
        )
    hansen, wu_hausman, sargan = np.transpose(rejected)
    assert_rate(hansen, 0.05)
    assert_rate(wu_hausman, 0.05)
    assert sargan.mean() > rate_bounds(400, 0.05)[1]


def test_the_tests_add_up_over_blocks(rng):
    data = survey(9000, rng, heteroskedasticity=0.5)
    sample = Sample.streamed(
        np.linalg.qr(data, mode="r"), COLUMNS, rows=9000, chunks=lambda: iter(np.split(data, [1, 700]))
    )
    found, expected = fit(sample, IV, FitOptions(cov="hc0")).diagnostics, oracle(data, IV).fit()
    assert_allclose(
        [found.hansen_j.statistic, found.robust_wu_hausman.statistic],
        [expected.wooldridge_overid.stat, expected.wooldridge_regression.stat],
    )


def test_what_is_undefined_is_left_out(data):
    classical = run(data, IV).diagnostics
    assert classical.hansen_j is classical.robust_wu_hausman is classical.first_stage[0].effective_f is None
    assert run(data, Model("y", ("Intercept",), ("x",), ("z1",)), cov="hc1").diagnostics.hansen_j is None
    perfect = data.copy()
    perfect[:, 0] = perfect[:, 3]
    found = run(perfect, IV, cov="hc1").diagnostics
    assert found.hansen_j.statistic is found.robust_wu_hausman.statistic is None
    data[:, 3] = np.arange(len(data)) == 0
    assert run(data, IV, cov="hc3").diagnostics.robust_wu_hausman.statistic is None


def test_endogenous_columns_that_add_up_to_an_instrument_are_tested_once(data):
    data[:, 4] = data[:, 7] - data[:, 3]
    z = take(data, *IV_TWO.exogenous, *IV_TWO.instruments)
    residual = data[:, 3] - z @ np.linalg.pinv(z) @ data[:, 3]
    expected = sm.OLS(data[:, 0], np.column_stack([data[:, 1:5], residual])).fit(cov_type="HC1")
    found = run(data, IV_TWO, cov="hc1").diagnostics.robust_wu_hausman
    assert (found.df, found.statistic) == ([1, 395], pytest.approx(expected.tvalues[-1] ** 2))
