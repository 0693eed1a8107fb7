"""Fits that are given the full data's scores."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from pydantic import ValidationError

from sketchvault.errors import InvalidInput
from sketchvault.inference import FitOptions, Model, Sample, fit, pool
from sketchvault.inference.population.score_design import Scores, score_design

COLUMNS = ["Intercept", "x", "z1", "z2", "e", "y"]
OLS = Model("y", ("Intercept", "x", "e"))
IV = Model("y", ("Intercept", "x"), ("e",), ("z1", "z2"))
ROBUST, CLUSTER = FitOptions(robust=True), FitOptions(cluster="g")


def table(rng, rows=3000, clusters=40):
    groups = rng.integers(clusters, size=rows)
    x, z1, z2, v, u = rng.normal(size=(5, rows)) + rng.normal(size=(5, clusters))[:, groups] / 2
    e = z1 + z2 / 2 + v
    y = 1 + x + 1000 * e + 500 * (v + u) * (0.5 + np.abs(x))
    return np.column_stack([np.ones(rows), x, z1, z2, e, y]), groups


def rows_of_scores(data, design):
    products = (data @ design.residuals)[:, :, None] * (data @ design.instruments)[:, None]
    return products.reshape(len(data), -1)


def summed(scores, groups):
    return np.column_stack([np.bincount(groups, column) for column in scores.T])


def exact_scores(sample, data, model, groups=None, widest=100):
    design = score_design(sample, model, ROBUST, widest=widest)
    scores = rows_of_scores(data, design)
    if groups is None:
        return Scores(design, scores)
    return Scores(design, summed(scores, groups), clusters=len(set(groups)))


def sketch_of(data, size, rng):
    rows = rng.normal(size=(size, data.shape[1])) @ np.linalg.qr(data, mode="r") / np.sqrt(size)
    return Sample(rows, COLUMNS, kind="projection", rows=len(data))


def test_clustered_ols_equals_statsmodels_with_its_tests():
    data, groups = table(np.random.default_rng(0))
    sample = Sample(data, COLUMNS, kind="full")
    options = FitOptions(cluster="g", tests=["x = 1, Intercept = 1"])
    ours = fit(sample, OLS, options, exact_scores(sample, data, OLS, groups))
    theirs = sm.OLS(data[:, 5], data[:, [0, 1, 4]]).fit(
        cov_type="cluster", cov_kwds={"groups": groups}, use_t=True
    )
    np.testing.assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-9)
    np.testing.assert_allclose([row.ci_low for row in ours.coefficients], theirs.conf_int()[:, 0], rtol=1e-9)
    assert ours.tests[0].p_value == pytest.approx(theirs.f_test("x1 = 1, const = 1").pvalue, rel=1e-9)
    assert (ours.errors, ours.clusters, ours.target) == ("clustered by g", 40, "population")


@pytest.mark.parametrize("widest", [1, 100])
def test_clustered_2sls_equals_linearmodels_with_or_without_first_stage_scores(widest):
    data, groups = table(np.random.default_rng(1))
    sample = Sample(data, COLUMNS, kind="full")
    ours = fit(sample, IV, CLUSTER, exact_scores(sample, data, IV, groups, widest))
    theirs = IV2SLS(data[:, 5], data[:, :2], data[:, 4], data[:, 2:4]).fit(
        cov_type="clustered", clusters=groups, debiased=True
    )
    np.testing.assert_allclose(ours.covariance, theirs.cov, rtol=1e-9)
    if widest == 1:
        assert ours.diagnostics.anderson_rubin is None
        assert "too many coefficients for scores" in ours.warnings[0]
        return
    first = sm.OLS(data[:, 4], data[:, :4]).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    expected, found = first.f_test("x2 = 0, x3 = 0"), ours.diagnostics.first_stage[0].robust_f
    assert (found.statistic, found.p_value) == pytest.approx((expected.fvalue, expected.pvalue), rel=1e-8)


def test_the_anderson_rubin_set_ends_where_the_clustered_test_rejects():
    data, groups = table(np.random.default_rng(2))
    sample, model = Sample(data, COLUMNS, kind="full"), Model("y", ("Intercept", "x"), ("e",), ("z1",))
    ours = fit(sample, model, CLUSTER, exact_scores(sample, data, model, groups))
    (interval,) = ours.diagnostics.anderson_rubin.intervals
    for end in (interval.low, interval.high):
        reduced = sm.OLS(data[:, 5] - end * data[:, 4], data[:, :3]).fit(
            cov_type="cluster", cov_kwds={"groups": groups}, use_t=True
        )
        assert reduced.pvalues[2] == pytest.approx(0.05, rel=1e-6)


def test_on_a_sketch_the_variance_is_its_own_plus_the_sandwich():
    rng = np.random.default_rng(3)
    data, _ = table(rng)
    sample, regressors = sketch_of(data, 500, rng), data[:, [0, 1, 4]]
    own, ours = fit(sample, OLS), fit(sample, OLS, ROBUST, exact_scores(sample, data, OLS))
    sketched = next(sample.blocks())[:, [0, 1, 4]]
    scores = regressors * (data[:, 5] - regressors @ list(own.params.values()))[:, None]
    bread = np.linalg.inv(sketched.T @ sketched)
    expected = np.array(own.covariance) + bread @ scores.T @ scores @ bread * 3000 / 2997
    np.testing.assert_allclose(ours.covariance, expected, rtol=1e-8)
    assert ours.params == own.params


def test_scores_serve_the_same_model_in_another_order():
    rng = np.random.default_rng(4)
    data, groups = table(rng)
    sample = sketch_of(data, 500, rng)
    scores = exact_scores(sample, data, IV, groups)
    first = fit(sample, IV, CLUSTER, scores)
    second = fit(sample, Model("y", ("x", "Intercept"), ("e",), ("z2", "z1")), CLUSTER, scores)
    assert second.std_errors == pytest.approx(first.std_errors, rel=1e-9)
    assert second.diagnostics.hansen_j.p_value == pytest.approx(first.diagnostics.hansen_j.p_value, rel=1e-8)


def test_noise_on_cluster_sums_is_taken_out_and_costs_degrees_of_freedom():
    rng = np.random.default_rng(5)
    data, groups = table(rng, rows=20_000, clusters=100)
    sample = sketch_of(data, 200_000, rng)
    exact = exact_scores(sample, data, OLS, groups)
    root, noise = np.linalg.qr(rows_of_scores(data, exact.design), mode="r"), 0.1
    fits = []
    for _ in range(200):
        sums = exact.root + np.sqrt(noise) * rng.normal(size=exact.root.shape) @ root
        fits.append(fit(sample, OLS, CLUSTER, Scores(exact.design, root, 400.0, 100, sums, noise)))
    variances = np.array([each.std_errors["e"] ** 2 for each in fits])
    # Five errors of the mean: a false alarm has a probability under 1e-6.
    reach = 5 * variances.std() / np.sqrt(len(fits))
    assert variances.mean() == pytest.approx(fit(sample, OLS, CLUSTER, exact).std_errors["e"] ** 2, abs=reach)
    assert max(each.coefficients[2].df for each in fits) < 80


def test_a_direction_that_a_release_left_out_is_not_taken_for_certain():
    rng = np.random.default_rng(6)
    data, _ = table(rng)
    data[:, 1] = np.arange(len(data)) < 150
    sample = sketch_of(data, 30_000, rng)
    exact = exact_scores(sample, data, OLS)
    released = fit(sample, OLS, ROBUST, Scores(exact.design, exact.root[150:], df=400.0))
    assert released.std_errors["x"] > 0.9 * fit(sample, OLS, FitOptions(target="population")).std_errors["x"]
    assert "Too few rows bear on 'x'" in released.warnings[-1]


def test_robust_on_the_full_data_is_hc1():
    sample = Sample(table(np.random.default_rng(7))[0], COLUMNS, kind="full")
    assert fit(sample, IV, ROBUST).covariance == fit(sample, IV, FitOptions(cov="HC1")).covariance


def test_what_cannot_be_had_says_so():
    rng = np.random.default_rng(8)
    data, _ = table(rng)
    samples = [sketch_of(data, 200, rng) for _ in range(2)]
    with pytest.raises(InvalidInput, match="Ask the server"):
        fit(samples[0], OLS, ROBUST)
    with pytest.raises(InvalidInput, match="cannot be pooled"):
        pool([fit(each, OLS, ROBUST, exact_scores(each, data, OLS)) for each in samples])
    with pytest.raises(InvalidInput, match="at least two clusters"):
        fit(samples[0], OLS, CLUSTER, exact_scores(samples[0], data, OLS, np.zeros(len(data), int)))
    with pytest.raises(ValidationError, match="in `cluster`"):
        FitOptions(cov="Cluster")
    with pytest.raises(ValidationError, match="leave out `target`"):
        FitOptions(robust=True, target="full_sample")
