"""Averages over several sketches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sketchvault.errors import InvalidInput
from sketchvault.inference import Model, pool
from tests.inference.support import IV, OLS, assert_rate, gaussian_sketch, rate_bounds, run, survey


def sketch_fits(full, count, rng, model=OLS, **options):
    gram = full.T @ full
    return [
        run(gaussian_sketch(gram, 100, rng), model, kind="projection", rows=len(full), **options)
        for _ in range(count)
    ]


def test_the_statistics_are_the_papers(data, rng):
    fits = sketch_fits(data, 5, rng)
    estimates, errors = np.array([(fit.params["x"], fit.std_errors["x"]) for fit in fits]).T
    row = pool(fits, level=0.9, null={"x": 0.7}).coefficients[2]
    error = np.sqrt((errors**2).sum() / 20)
    t1, t2 = (estimates.mean() - 0.7) / error, stats.ttest_1samp((estimates - 0.7) / errors, 0)
    assert_allclose([row.estimate, row.std_error], [estimates.mean(), error])
    assert_allclose([row.t1, row.t1_p_value], [t1, 2 * stats.norm.sf(abs(t1))])
    assert_allclose([row.t2, row.t2_p_value], [t2.statistic, t2.pvalue])
    assert_allclose([row.ci_low, row.ci_high], stats.norm.interval(0.9, row.estimate, error))


def test_the_full_datas_error_is_not_averaged_away(rng):
    rows = [
        pool(
            sketch_fits(survey(200, rng, endogeneity=0), 8, rng, target="population"), null={"x": 0.5}
        ).coefficients[2]
        for _ in range(250)
    ]
    assert_rate([row.ci_low <= 0.5 <= row.ci_high for row in rows], 0.95)
    assert np.mean([row.t2_p_value < 0.05 for row in rows]) <= rate_bounds(250, 0.05)[1]


def test_disjoint_samples_share_no_error(data):
    origin = {"kind": "sampling", "method": "uniform", "rows": 400, "target": "population"}
    fits = [run(part, OLS, **origin) for part in np.split(data, 4)]
    expected = np.sqrt(sum(fit.std_errors["x"] ** 2 for fit in fits) / 12)
    assert_allclose(pool(fits).std_errors["x"], expected)
    assert pool(fits, disjoint=False).std_errors["x"] > expected


def test_a_column_that_one_sample_lost_is_named(data):
    data[:200, 2] = 0
    result = pool([run(part, OLS, kind="sampling") for part in np.split(data, 2)])
    assert (result.dropped, list(result.params)) == (["w"], ["Intercept", "x"])
    assert "dropped different columns" in result.warnings[0]


def test_pooling_does_not_mend_weak_instruments(rng):
    assert "Weak instruments" in pool(sketch_fits(survey(400, rng, strength=0), 3, rng, IV)).warnings[0]


def test_fits_that_cannot_be_pooled(data, rng):
    first, second = sketch_fits(data, 2, rng)
    (other,) = sketch_fits(data, 1, rng, Model("y", ("Intercept", "x")))
    for fits, message in [
        ([first], "at least two"),
        ([first, first], "identical"),
        ([first, other], "differ"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            pool(fits)
    with pytest.raises(InvalidInput, match="Did you mean 'x'"):
        pool([first, second], null={"xx": 1})
