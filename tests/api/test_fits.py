"""Fits over HTTP, against statsmodels and linearmodels on the same numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

from tests.harness import coefficient, ok, problem, survey

REQUEST = {"dataset": "survey", "formula": "lwage ~ educ + age", "size": 500}
COVARIANCES = {"classical": "nonrobust", "hc0": "HC0", "hc1": "HC1", "hc2": "HC2", "hc3": "HC3"}


def frame_of(service, sketch):
    return pd.DataFrame(service.analyst.matrix(sketch), columns=sketch["columns"])


def assert_same(fit, params, errors):
    assert {each["term"]: each["estimate"] for each in fit["coefficients"]} == pytest.approx(dict(params))
    assert {each["term"]: each["std_error"] for each in fit["coefficients"]} == pytest.approx(dict(errors))


@pytest.mark.parametrize("cov", COVARIANCES)
def test_each_covariance_on_a_stored_sketch(loaded, cov):
    sketch = ok(loaded.analyst.post("/v1/sketches", REQUEST))
    frame = frame_of(loaded, sketch)
    oracle = sm.OLS(frame.pop("lwage"), frame).fit(cov_type=COVARIANCES[cov])
    fit = ok(loaded.analyst.post("/v1/fits", {"sketch": sketch["id"], "cov": cov}))
    assert_same(fit, oracle.params, oracle.bse)
    assert ok(loaded.analyst.get(f"/v1/fits/{fit['id']}")) == fit


@pytest.mark.parametrize("cov", COVARIANCES)
def test_an_exact_fit_with_a_filter_and_weights(loaded, cov):
    rows = survey().to_pandas().query("age > 30")
    formula = "lwage ~ educ + region"
    oracle = smf.wls(formula, rows, weights=rows.perwt).fit(cov_type=COVARIANCES[cov])
    request = {"formula": formula, "where": "age > 30", "weights": "perwt", "cov": cov}
    assert_same(
        ok(loaded.custodian.post("/v1/datasets/survey/exact-fits", request)), oracle.params, oracle.bse
    )


def test_an_exact_fit_is_free_of_the_limits_on_analysts(loaded):
    loaded.load(name="strict", columns={"age": {"hidden": True}})
    rows = survey().to_pandas()
    oracle = smf.wls("lwage ~ I(age > 40)", rows, weights=rows.perwt).fit()
    request = {"formula": "lwage ~ I(age > 40)", "weights": "perwt"}
    fit = ok(loaded.custodian.post("/v1/datasets/strict/exact-fits", request))
    assert [each["estimate"] for each in fit["coefficients"]] == pytest.approx(list(oracle.params))


def test_any_formula_over_a_sketchs_columns(loaded):
    sketch = ok(loaded.analyst.sketch(columns=["lwage", "educ", "distance", "log(age)"], size=500))
    frame = frame_of(loaded, sketch)
    oracle = IV2SLS(frame.lwage, frame[["Intercept", "log(age)"]], frame.educ, frame.distance)
    oracle = oracle.fit(cov_type="unadjusted", debiased=True)

    def fit(formula):
        return loaded.analyst.post("/v1/fits", {"sketch": sketch["id"], "formula": formula})

    assert_same(ok(fit("lwage ~ log(age) | educ ~ distance")), oracle.params, oracle.std_errors)
    problem(fit(None), 422, "formula_required")
    assert "sketch" in problem(fit("lwage ~ log(educ)"), 422)["detail"]


def test_the_population_target_adds_the_full_samples_own_error(loaded):
    request = REQUEST | {"size": 5_000}
    plain = ok(loaded.analyst.post("/v1/fits", request))
    wider = ok(loaded.analyst.post("/v1/fits", request | {"target": "population"}))
    ratio = coefficient(wider, "educ")["std_error"] / coefficient(plain, "educ")["std_error"]
    assert ratio == pytest.approx(np.sqrt(1 + 5_000 / 20_000))
    assert any("population" in note for note in plain["notes"])


@pytest.mark.parametrize("method", ["rademacher", "sparse", "srft"])
def test_further_projections_default_to_classical_errors(loaded, method):
    assert ok(loaded.analyst.post("/v1/fits", REQUEST | {"method": method}))["cov"] == "classical"


@pytest.mark.parametrize("method", ["uniform", "uniform_replace", "bernoulli", "row_norm", "leverage"])
def test_samples_default_to_robust_errors_and_warn_against_classical_ones(loaded, method):
    robust = ok(loaded.analyst.post("/v1/fits", REQUEST | {"method": method}))
    classical = ok(loaded.analyst.post("/v1/fits", {"sketch": robust["sketch"], "cov": "classical"}))
    assert robust["cov"] == "hc1"
    assert len(classical["warnings"]) == len(robust["warnings"]) + 1


def test_a_pooled_fit_is_the_mean_of_its_fits_and_each_sketch_is_a_release(loaded):
    pooled = ok(loaded.analyst.post("/v1/pooled-fits", REQUEST | {"count": 3, "seed": 100}))
    singles = [coefficient(ok(loaded.analyst.get(f"/v1/fits/{id}")), "educ") for id in pooled["fits"]]
    mean = np.mean([each["estimate"] for each in singles])
    assert coefficient(pooled, "educ")["estimate"] == pytest.approx(mean)
    assert [len(loaded.ledger(event="release", sketch=id)) for id in pooled["sketches"]] == [1, 1, 1]
    twice = {"sketches": pooled["sketches"][:1] * 2}
    problem(loaded.analyst.post("/v1/pooled-fits", twice), 422, "cannot_pool")


def test_pooled_uniform_samples_share_no_row(loaded):
    request = REQUEST | {"method": "uniform", "size": 4_000, "count": 5}
    sketches = ok(loaded.analyst.post("/v1/pooled-fits", request))["sketches"]
    rows = np.vstack([loaded.analyst.matrix({"id": id}) for id in sketches])
    assert len(np.unique(rows, axis=0)) == 20_000


def test_the_contracts_size_plan(loaded):
    request = {"rule": "oblivious", "n": 247_199, "t_stat": 10, "alpha": 0.05, "power": 0.8}
    assert ok(loaded.analyst.post("/v1/size-plans", request))["size"] == pytest.approx(15_283, abs=1)


def test_sketches_are_listed_to_their_requesters_and_readable_by_id(service):
    bo = service.new_analyst("bo")
    service.load(mode="open", analysts=["ana", "bo"])
    callers = [service.custodian, service.analyst, service.analyst, bo]
    ids = [ok(each.post("/v1/sketches", REQUEST | {"seed": seed}))["id"] for seed, each in enumerate(callers)]
    first = ok(service.analyst.get("/v1/sketches?limit=2"))
    second = ok(service.analyst.get(f"/v1/sketches?limit=2&cursor={first['next']}"))
    assert [each["id"] for each in first["items"] + second["items"]] == ids[2::-1]
    assert second["next"] is None
    assert ok(service.analyst.get(f"/v1/sketches/{ids[3]}"))["id"] == ids[3]
