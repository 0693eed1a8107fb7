"""Simulated data, and tolerances derived from a failure probability."""

import numpy as np
from linearmodels.iv import IV2SLS
from scipy import stats

from sketchvault.inference import FitOptions, Model, Sample, fit

FAILURE_PROBABILITY = 1e-4
NORMAL_BOUND = stats.norm.isf(FAILURE_PROBABILITY / 2)

COLUMNS = ("y", "Intercept", "w", "x", "x2", "z1", "z2", "z3")
OLS = Model("y", ("Intercept", "w", "x"))
IV = Model("y", ("Intercept", "w"), ("x",), ("z1", "z2", "z3"))
IV_TWO = Model("y", ("Intercept", "w"), ("x", "x2"), ("z1", "z2", "z3"))


def survey(rows, rng, *, strength=1.0, heteroskedasticity=0.0, endogeneity=0.6):
    """Rows of COLUMNS, where y = 1 + 2w + x/2 + error."""
    w, z1, z2, z3, shock, other, own = rng.standard_normal((7, rows))
    x = 1 + 0.5 * w + strength * (z1 + 0.5 * z2) + shock
    x2 = strength * (z3 - z2) + other
    error = (endogeneity * shock + np.sqrt(1 - endogeneity**2) * own) * np.exp(heteroskedasticity * z1)
    return np.column_stack([1 + 2 * w + 0.5 * x + error, np.ones(rows), w, x, x2, z1, z2, z3])


def take(data, *names):
    return data[:, [COLUMNS.index(name) for name in names]]


def run(data, model, *, columns=COLUMNS, kind="full", rows=None, noise=None, method=None, **options):
    sample = Sample(data, columns, kind=kind, rows=rows, noise=noise, method=method)
    return fit(sample, model, FitOptions(**options))


def oracle(data, model, estimator=IV2SLS):
    roles = (model.outcome,), model.exogenous, model.endogenous, model.instruments
    return estimator(*(take(data, *names) for names in roles))


def gaussian_sketch(gram, size, rng):
    """Rows from N(0, gram / size), which is what a Gaussian projection releases."""
    return rng.standard_normal((size, len(gram))) @ np.linalg.cholesky(gram / size).T


def table(result, field):
    return np.array([getattr(row, field) for row in result.coefficients])


def covers(result, term, value):
    row = next(row for row in result.coefficients if row.term == term)
    return row.ci_low <= value <= row.ci_high


def rate_bounds(trials, rate):
    return np.array(stats.binom.interval(1 - FAILURE_PROBABILITY, trials, rate)) / trials


def assert_rate(hits, rate):
    low, high = rate_bounds(len(hits), rate)
    assert low <= np.mean(hits) <= high


def assert_rate_below(hits, rate):
    assert np.mean(hits) < rate_bounds(len(hits), rate)[0]
