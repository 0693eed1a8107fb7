"""Every kind of inference is reachable over HTTP, and other tools' faults are absent end to end."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from sketchvault.inference import iv, plan_size
from tests.harness import coefficient, in_process, ok, problem
from tests.inference.support import COLUMNS, survey

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"


@pytest.fixture(scope="module")
def frame():
    rng, rows = np.random.default_rng(3), 3000
    columns = dict(zip(COLUMNS, survey(rows, rng, heteroskedasticity=0.5).T, strict=True))
    del columns["Intercept"]
    columns |= {
        "gappy": np.where(rng.random(rows) < 0.2, np.nan, columns["z2"]),
        "hours": rng.integers(0, 9, rows),
        "narrow": rng.uniform(1000, 1001, rows).astype(np.float32),
        "weight": rng.integers(0, 4, rows),
        "løn ($)": columns["y"],
    }
    return pl.DataFrame(columns).to_pandas()


@pytest.fixture(scope="module")
def loaded(tmp_path_factory, frame):
    with in_process(tmp_path_factory.mktemp("inference") / "vault") as running:
        running.load(pl.from_pandas(frame), mode="open", columns={"weight": {"weight": True}})
        yield running


def exact(service, formula, **fields):
    return service.custodian.post("/v1/datasets/survey/exact-fits", {"formula": formula, **fields})


def assert_same_fit(answer, expected, errors):
    rows = ok(answer)["coefficients"]
    assert_allclose([row["estimate"] for row in rows], expected.params, rtol=1e-7)
    assert_allclose([row["std_error"] for row in rows], errors, rtol=1e-7)


@pytest.mark.parametrize("options", [{"estimator": "liml"}, {"cov": "hc1"}])
def test_a_fit_holds_all_that_the_array_api_gives(loaded, options):
    options = options | {
        "tests": ["x = 0.5, w = 2", {"restrictions": "x = 0", "alternative": "greater"}],
        "predict": [{"w": 1, "x": 2}],
    }
    sketch = ok(loaded.analyst.sketch(formula=FORMULA, size=300))
    columns = dict(zip(sketch["columns"], loaded.analyst.matrix(sketch).T, strict=True))
    roles = [sketch["model"][role] for role in ("exogenous", "endogenous", "instruments")]
    parts = [{name: columns[name] for name in names} for names in roles]
    local = iv(columns["y"], *parts, rows=sketch["rows"], **options)
    served = type(local).model_validate(
        ok(loaded.analyst.post("/v1/fits", {"sketch": sketch["id"], **options}))
    )

    def figures(result):
        found = result.diagnostics
        tests = [found.first_stage[0].f, found.cragg_donald, found.sargan, found.wu_hausman, *result.tests]
        tests += [found.hansen_j, found.robust_wu_hausman] if "cov" in options else []
        return [
            *(test.statistic for test in tests),
            *(test.p_value for test in tests),
            found.kappa,
            found.first_stage[0].partial_r_squared,
            found.anderson_rubin.intervals[0].low,
            result.predictions[0].ci_high,
            result.r_squared,
        ]

    assert_allclose(figures(served), figures(local), rtol=1e-7)
    assert served.diagnostics.stock_yogo == local.diagnostics.stock_yogo


@pytest.mark.parametrize(
    "request_",
    [
        {"rule": "pilot", "pilot_size": 8158, "t_stat": 0.67},
        {"rule": "power", "size": 15_283, "n": 247_199},
        {"rule": "moments", "n": 562_160, "columns": 423, "moments": 15},
        {"rule": "thin_tails", "n": 562_160, "columns": 423},
        {"rule": "q_log_q", "columns": 40},
        {"rule": "q_squared", "columns": 40},
        {"rule": "countsketch", "columns": 40, "epsilon": 0.3, "delta": 0.05},
    ],
    ids=lambda request_: request_["rule"],
)
def test_every_size_rule(loaded, request_):
    assert ok(loaded.analyst.post("/v1/size-plans", request_)) == plan_size(**request_).model_dump()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sparse", "sparsity": 10},
        {"method": "leverage", "shrinkage": 0.1},
        {"method": "leverage", "rescale": False},
    ],
)
def test_a_methods_options_are_served_with_a_quality_report(loaded, frame, options):
    sketch = ok(loaded.analyst.sketch(formula="y ~ w + x", size=200, **options))
    assert {"method": sketch["method"], **sketch["options"]} == options
    estimate = ok(loaded.analyst.post("/v1/fits", {"sketch": sketch["id"]}))["coefficients"]
    best = sm.OLS(frame["y"], sm.add_constant(frame[["w", "x"]])).fit()
    residuals = frame["y"] - best.model.exog @ [row["estimate"] for row in estimate]
    report = ok(loaded.custodian.get(f"/v1/sketches/{sketch['id']}/quality"))
    assert report["residual_ratio"] == pytest.approx(residuals @ residuals / best.ssr)
    assert (
        report["worst_case_efficiency"] >= report["prediction_efficiency"] > report["residual_efficiency"] > 1
    )


def test_a_gap_in_an_instrument_masks_the_row_in_both_stages(loaded, frame):
    expected = IV2SLS.from_formula("y ~ 1 + w + [x ~ z1 + gappy]", frame.dropna())
    expected = expected.fit(cov_type="unadjusted", debiased=True)
    assert_same_fit(exact(loaded, "y ~ w + [x ~ z1 + gappy]"), expected, expected.std_errors)


def test_under_identification_is_an_error(loaded):
    problem(exact(loaded, "y ~ w + [x + x2 ~ z1]"), 422, "under_identified")


def test_zero_weights_are_not_observations(loaded, frame):
    kept = frame[frame["weight"] > 0]
    expected = sm.WLS(kept["y"], sm.add_constant(kept["w"]), weights=kept["weight"]).fit()
    answer = exact(loaded, "y ~ w", weights="weight")
    assert_same_fit(answer, expected, expected.bse)
    assert ok(answer)["df_resid"] == len(kept) - 2


def test_the_log_of_zero_masks_the_row(loaded, frame):
    kept = frame[frame["hours"] > 0]
    expected = sm.OLS(kept["y"], sm.add_constant(np.log(kept["hours"]))).fit()
    assert_same_fit(exact(loaded, "y ~ log(hours)"), expected, expected.bse)


def test_float32_is_widened_before_it_is_transformed(loaded, frame):
    expected = sm.OLS(frame["y"], sm.add_constant(np.log(frame["narrow"].astype(np.float64)))).fit()
    assert_same_fit(exact(loaded, "y ~ log(narrow)"), expected, expected.bse)


def test_an_odd_name_and_a_power(loaded, frame):
    expected = sm.OLS(frame["y"], sm.add_constant(frame["hours"] ** 2)).fit()
    assert_same_fit(exact(loaded, "`løn ($)` ~ I(hours^2)"), expected, expected.bse)
    bare = ok(exact(loaded, "y ~ hours^2"))
    assert coefficient(bare, "hours")
    assert "write I(hours^2)" in bare["warnings"][0]
