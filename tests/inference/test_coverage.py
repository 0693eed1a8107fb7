"""Seeded simulations: intervals cover what they claim to."""

import numpy as np
import pytest

from sketchvault import sketching
from sketchvault.inference import Sample, fit
from tests.inference.support import (
    COLUMNS,
    IV,
    OLS,
    assert_rate,
    assert_rate_below,
    covers,
    gaussian_sketch,
    run,
    survey,
)


@pytest.mark.parametrize("method", ["gaussian", "countsketch", "srht"])
def test_classical_intervals_cover_under_strong_heteroskedasticity(rng, method):
    full = survey(8000, rng, heteroskedasticity=0.8)
    truths = {model: run(full, model).params["x"] for model in (OLS, IV)}
    hits = []
    for seed in range(600):
        sample = Sample(sketching.sketch(full, 300, method=method, seed=seed), COLUMNS, kind="projection")
        hits.append([covers(fit(sample, model), "x", truth) for model, truth in truths.items()])
    print(method, np.mean(hits, axis=0))
    for found in np.transpose(hits):
        assert_rate(found, 0.95)


def test_row_sampling_keeps_the_heteroskedasticity(rng):
    full = survey(8000, rng, heteroskedasticity=0.8)
    truth = run(full, OLS).params["x"]
    samples = [full[rng.integers(8000, size=1000)] for _ in range(300)]
    assert_rate([covers(run(rows, OLS, kind="sampling"), "x", truth) for rows in samples], 0.95)
    classical = [covers(run(rows, OLS, kind="sampling", cov="classical"), "x", truth) for rows in samples]
    assert_rate_below(classical, 0.95)


def test_the_gaussian_t_test_is_exact_at_a_tiny_size(data, rng):
    gram, truth = data.T @ data, run(data, OLS).params["x"]
    fits = [run(gaussian_sketch(gram, 5, rng), OLS, kind="projection") for _ in range(1000)]
    assert_rate([covers(result, "x", truth) for result in fits], 0.95)


@pytest.mark.parametrize("method", ["gaussian", "uniform", "uniform_replace"])
def test_the_population_target_covers_the_population(rng, method):
    """At level 0.68 and m/n = 3/4, a wrong factor moves coverage by more than 0.12."""
    hits = []
    for _ in range(700):
        full = survey(400, rng, endogeneity=0)
        if method == "gaussian":
            rows, kind = gaussian_sketch(full.T @ full, 300, rng), "projection"
        else:
            rows, kind = full[rng.choice(400, 300, replace=method != "uniform")], "sampling"
        result = run(rows, OLS, kind=kind, method=method, rows=400, target="population", level=0.68)
        hits.append(covers(result, "x", 0.5))
    assert_rate(hits, 0.68)


def test_sargan_and_anderson_rubin_allow_for_the_full_datas_noise(rng):
    rejected, hits = [], []
    for _ in range(700):
        full = survey(600, rng)
        sketch = gaussian_sketch(full.T @ full, 450, rng)
        found = run(sketch, IV, kind="projection", rows=600, target="population").diagnostics
        rejected.append(found.sargan.p_value < 0.05)
        hits.append(0.5 in found.anderson_rubin)
    assert_rate(rejected, 0.05)
    assert_rate(hits, 0.95)


def test_anderson_rubin_covers_where_wald_does_not(rng):
    wald, robust = [], []
    for _ in range(600):
        full = survey(4000, rng, strength=0.04, endogeneity=0.95)
        sketch = gaussian_sketch(full.T @ full, 400, rng)
        result = run(sketch, IV, kind="projection", rows=4000, target="population")
        wald.append(covers(result, "x", 0.5))
        robust.append(0.5 in result.diagnostics.anderson_rubin)
    print(np.mean(wald), np.mean(robust))
    assert_rate(robust, 0.95)
    assert_rate_below(wald, 0.8)
