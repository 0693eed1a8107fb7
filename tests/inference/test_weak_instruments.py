"""Anderson-Rubin sets, and the advice that goes with weak instruments."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from sketchvault.inference.instruments.stock_yogo import stock_yogo
from tests.inference.support import IV, IV_TWO, run, survey, take


def p_value(data, value, cov):
    regression = sm.OLS(data[:, 0] - value * data[:, 3], take(data, *IV.exogenous, *IV.instruments))
    return regression.fit(cov_type="nonrobust" if cov == "classical" else cov).f_test(np.eye(5)[2:]).pvalue


def with_first_stage_f(f_statistic, size, rng):
    """Rows whose first-stage F is exactly `f_statistic`."""
    data = survey(size, rng)
    basis = np.linalg.qr(take(data, *IV.exogenous, *IV.instruments, "x"))[0]
    data[:, 3] = np.sqrt(3 * f_statistic) * basis[:, 2] + np.sqrt(size - 5) * basis[:, 5]
    return data


@pytest.mark.parametrize("cov", ["classical", "hc1", "hc3"])
@pytest.mark.parametrize(
    ("shape", "f_statistic", "direct_effect"),
    [("bounded", 50, 0), ("unbounded", 0.5, 1), ("whole_line", 0.01, 0), ("empty", 50, 1)],
)
def test_the_set_inverts_the_f_test(rng, cov, shape, f_statistic, direct_effect):
    data = with_first_stage_f(f_statistic, 300, rng)
    z, error = take(data, *IV.exogenous, *IV.instruments), rng.standard_normal(300)
    data[:, 0] = 0.5 * data[:, 3] + error - z @ np.linalg.pinv(z) @ error + direct_effect * data[:, 7]
    found = run(data, IV, cov=cov).diagnostics.anderson_rubin
    assert found.shape == shape
    ends = [end for part in found.intervals for end in (part.low, part.high) if end is not None]
    assert len(ends) == (2 if shape in ("bounded", "unbounded") else 0)
    for end in ends:
        assert p_value(data, end, cov) == pytest.approx(0.05)
    for value in (-1e4, -10, -1, 0, 0.5, 1, 10, 1e4):
        assert (value in found) == (p_value(data, value, cov) >= 0.05)


@pytest.mark.parametrize("cov", ["classical", "hc1"])
def test_a_narrow_set_far_from_zero_keeps_its_width(data, cov):
    (before,) = run(data, IV, cov=cov).diagnostics.anderson_rubin.intervals
    data[:, 0] += 1e8 * data[:, 3]
    (after,) = run(data, IV, cov=cov).diagnostics.anderson_rubin.intervals
    assert [after.low - 1e8, after.high - 1e8] == pytest.approx([before.low, before.high], abs=1e-5)


def test_there_is_no_set_for_two_endogenous_columns(data):
    assert run(data, IV_TWO).diagnostics.anderson_rubin is None


@pytest.mark.parametrize(
    ("f_statistic", "origin", "advice", "has_size"),
    [
        (4.5, {"kind": "projection", "rows": 1e6}, "would mend it four times in five.", True),
        (4.5, {"kind": "projection"}, "if the data has more rows than that", True),
        (4.5, {"kind": "projection", "rows": 2000}, "A size of 1,286 might mend it", False),
        (
            4.5,
            {"kind": "projection", "rows": 1000},
            "No size would mend it: on the full data it would be about 7",
            False,
        ),
        (4.5, {"kind": "full"}, "no size would mend it", False),
        (0.8, {"kind": "projection", "rows": 1e6}, "too small to tell", False),
        (0.8, {"kind": "projection", "rows": 1000}, "No size would mend it", False),
    ],
)
def test_the_warning_says_what_would_mend_it(rng, f_statistic, origin, advice, has_size):
    result = run(with_first_stage_f(f_statistic, 500, rng), IV, **origin)
    assert advice in result.warnings[0]
    assert (result.diagnostics.weak, result.diagnostics.size_needed is not None) == (True, has_size)


@pytest.mark.parametrize("mean_f", [3, 4, 8])
def test_the_advised_size_works_four_times_in_five(rng, mean_f):
    """Over the quantiles of the first sketch's F, with three instruments. The second F's law is exact."""
    centrality, chances = 3 * (mean_f - 1), []
    for f_statistic in stats.ncx2.ppf(np.arange(0.01, 1, 0.02), 3, centrality) / 3:
        found = run(with_first_stage_f(f_statistic, 500, rng), IV, kind="projection", rows=1e6).diagnostics
        if found.weak and found.size_needed:
            chances.append(stats.ncx2.sf(30, 3, centrality * found.size_needed / 500))
    assert len(chances) > 20
    assert np.mean(chances) > 0.8


def test_strong_instruments_raise_no_warning(data):
    result = run(data, IV)
    assert (result.diagnostics.weak, result.warnings) == (False, [])


@pytest.mark.parametrize(
    ("count", "bias_10", "size_10", "size_15"),
    [
        (1, None, 16.38, 8.96),
        (2, None, 19.93, 11.59),
        (3, 9.08, 22.30, 12.83),
        (5, 10.83, 26.87, 15.09),
        (10, 11.49, 38.54, 20.88),
        (30, 11.32, 86.17, 44.78),
    ],
)
def test_critical_values_are_stock_and_yogos(count, bias_10, size_10, size_15):
    """Their tables come from a simulation, whose error the tolerance allows for."""
    found = stock_yogo(count)
    assert [found.size_10, found.size_15] == pytest.approx([size_10, size_15], rel=0.03)
    assert found.bias_10 == (bias_10 and pytest.approx(bias_10, rel=0.03))


def test_an_f_above_ten_that_fails_stock_and_yogos_test_is_doubted(rng):
    data = with_first_stage_f(15, 500, rng)
    result = run(data, IV, kind="projection", rows=1e6)
    (warning,) = result.warnings
    assert warning.startswith(
        "The instruments may be weak: the first-stage F is 15, under Stock and Yogo's 22"
    )
    size = int(re.search(r"A size of about ([\d,]+) would mend it", warning)[1].replace(",", ""))
    assert size > 500 * (result.diagnostics.stock_yogo.size_10 - 1) / 14
    assert not result.diagnostics.weak


def test_the_critical_values_are_not_applied_where_they_do_not_hold(data):
    for model, options in ((IV, {"estimator": "liml"}), (IV_TWO, {})):
        assert run(data, model, **options).diagnostics.stock_yogo is None
