"""The Angrist-Krueger census through a real server, against published and independent values."""

import io

import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

from tests.harness import coefficient, live_server, ok

OLS = "lwage ~ educ + C(yob)"
IV = "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]"
PROJECTIONS = ["gaussian", "countsketch", "srht"]


@pytest.fixture(scope="module")
def server(tmp_path_factory, census_file):
    with live_server(tmp_path_factory.mktemp("main") / "vault") as running:
        assert running.load(census_file, "ak", mode="open")["rows"] == 247_199
        yield running


@pytest.mark.parametrize(
    ("formula", "options", "estimate", "error"),
    [
        (OLS, {}, 0.0801594610, 0.0003552066),
        (OLS, {"cov": "hc1"}, 0.0801594610, 0.0003946835),
        (IV, {}, 0.0768556773, 0.0150416494),
        (IV, {"cov": "hc1"}, 0.0768556773, 0.0151228569),
        (IV, {"estimator": "liml"}, 0.0756877175, 0.0175008706),
    ],
)
def test_exact_fits_match_the_reference(server, formula, options, estimate, error):
    fit = ok(server.custodian.post("/v1/datasets/ak/exact-fits", {"formula": formula, **options}))
    assert coefficient(fit, "educ")["estimate"] == pytest.approx(estimate, abs=1e-9)
    assert coefficient(fit, "educ")["std_error"] == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize("method", PROJECTIONS)
def test_ols_on_a_sketch_finds_the_full_data_estimate(server, method):
    fit = ok(
        server.analyst.post("/v1/fits", {"dataset": "ak", "formula": OLS, "method": method, "size": 15_283})
    )
    educ = coefficient(fit, "educ")
    assert fit["df_resid"] == 15_272
    # The error's own relative SD is about 1/sqrt(m), or 0.8%; five SDs fail once in 1.7 million.
    assert educ["std_error"] == pytest.approx(0.00143, rel=0.05)
    assert abs(educ["estimate"] - 0.08016) < 5 * educ["std_error"]


@pytest.mark.parametrize("method", PROJECTIONS)
def test_2sls_on_a_sketch_runs_with_40_instruments_and_says_they_are_weak(server, method):
    fit = ok(
        server.analyst.post("/v1/fits", {"dataset": "ak", "formula": IV, "method": method, "size": 61_133})
    )
    model = ok(server.analyst.get(f"/v1/sketches/{fit['sketch']}"))["model"]
    assert (fit["estimator"], fit["dropped"]) == ("2sls", [])
    assert len(model["exogenous"]) + len(model["instruments"]) == 40
    assert any("weak" in warning.lower() for warning in fit["warnings"])


@pytest.mark.parametrize("formula", [OLS, IV])
@pytest.mark.parametrize(("cov", "theirs"), [("classical", "unadjusted"), ("hc1", "robust")])
def test_linearmodels_on_the_download_gives_the_servers_numbers(server, formula, cov, theirs):
    sketch = ok(server.analyst.sketch("ak", formula, method="countsketch", size=5_000))
    fit = ok(server.analyst.post("/v1/fits", {"sketch": sketch["id"], "cov": cov}))
    text = server.analyst.get(f"/v1/sketches/{sketch['id']}/data?format=csv").text
    frame, model = pd.read_csv(io.StringIO(text)), sketch["model"]
    parts = [
        frame[model[role]] if model[role] else None for role in ("exogenous", "endogenous", "instruments")
    ]
    oracle = IV2SLS(frame[model["outcome"]], *parts).fit(cov_type=theirs, debiased=True)
    assert {each["term"] for each in fit["coefficients"]} == set(oracle.params.index)
    for each in fit["coefficients"]:
        assert each["estimate"] == pytest.approx(oracle.params[each["term"]], abs=1e-8)
        assert each["std_error"] == pytest.approx(oracle.std_errors[each["term"]], rel=1e-8)
