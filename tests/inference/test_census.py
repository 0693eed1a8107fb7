"""The Angrist-Krueger extract: known full-data values, and the paper's sketch sizes."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from sketchvault.inference import FitOptions, Model, Sample, fit
from tests.inference.support import NORMAL_BOUND, assert_rate, covers, gaussian_sketch, run

YEARS = tuple(f"C(yob)[T.{year}]" for year in range(1921, 1930))
CELLS = [(quarter, year) for year in range(1920, 1930) for quarter in (2, 3, 4)]
QUARTERS = tuple(f"C(qob)[T.{quarter}]:C(yob)[{year}]" for quarter, year in CELLS)
COLUMNS = ("lwage", "Intercept", "educ", *YEARS, *QUARTERS)
OLS = Model("lwage", ("Intercept", "educ", *YEARS))
IV = Model("lwage", ("Intercept", *YEARS), ("educ",), QUARTERS)
ROWS = 247_199


@pytest.fixture(scope="module")
def census(shared_data):
    source = pq.read_table(shared_data / "ak1970.parquet")
    lwage, educ, yob, qob = (source[name].to_numpy() for name in ("lwage", "educ", "yob", "qob"))
    years = [yob == year for year in range(1921, 1930)]
    cells = [(qob == quarter) & (yob == year) for quarter, year in CELLS]
    return Sample(np.array([lwage, np.ones(ROWS), educ, *years, *cells]).T, COLUMNS, kind="full")


@pytest.fixture(scope="module")
def gram(census):
    return sum(block.T @ block for block in census.blocks())


@pytest.mark.parametrize(
    ("model", "options", "estimate", "error"),
    [
        (OLS, {}, 0.0801594610, 0.0003552066),
        (OLS, {"cov": "hc1"}, 0.0801594610, 0.0003946835),
        (IV, {}, 0.0768556773, 0.0150416494),
        (IV, {"cov": "hc1"}, 0.0768556773, 0.0151228569),
        (IV, {"estimator": "liml"}, 0.0756877175, 0.0175008706),
    ],
)
def test_full_data_values(census, model, options, estimate, error):
    result = fit(census, model, FitOptions(**options))
    assert_allclose([result.params["educ"], result.std_errors["educ"]], [estimate, error], atol=1e-9, rtol=0)


def test_full_data_diagnostics(census):
    found = fit(census, IV).diagnostics
    assert (found.first_stage[0].f.df, found.sargan.df) == ([30, 247_159], [29])
    assert_allclose(
        [found.first_stage[0].f.statistic, found.sargan.statistic], [4.598548, 36.02256], rtol=2e-7
    )


def test_the_2sls_sketch_warns_that_no_size_would_mend_its_instruments(gram, rng):
    result = run(gaussian_sketch(gram, 61_133, rng), IV, columns=COLUMNS, kind="projection", rows=ROWS)
    assert result.warnings[0].startswith("Weak instruments")
    assert "No size would mend it" in result.warnings[0]
    assert (result.diagnostics.weak, result.diagnostics.size_needed) == (True, None)


def test_the_private_ols_is_centred_and_covers(gram, rng):
    """Epsilon 1, delta 1e-6, lwage in [-1, 9], educ in [0, 18]."""
    size, gram = 15_283, gram[:12, :12]
    to_original = np.diag([5.0, 1, 9, *[1] * 9])
    to_original[1, [0, 2]] = 4, 9
    noise = 374.7724 * 4 * to_original.T @ to_original
    root = np.linalg.cholesky((gram + noise) / size).T
    fits = []
    for _ in range(2000):
        # Bartlett's decomposition: the factor of `size` normal rows, without drawing the rows.
        factor = np.triu(rng.standard_normal((12, 12)), 1) + np.diag(
            rng.chisquare(size - np.arange(12)) ** 0.5
        )
        sample = Sample(factor @ root, COLUMNS[:12], kind="projection", noise=noise)
        sample.size = size
        fits.append(fit(sample, OLS))
    error = np.mean([result.std_errors["educ"] for result in fits])
    hits = [covers(result, "educ", 0.0801594610) for result in fits]
    print(np.mean(hits), error)
    assert_rate(hits, 0.95)
    assert error == pytest.approx(0.00176, abs=1e-5)
    mean = np.mean([result.params["educ"] for result in fits])
    assert abs(mean - 0.0801594610) < NORMAL_BOUND * error / np.sqrt(len(fits))
