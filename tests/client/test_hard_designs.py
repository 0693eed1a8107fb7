"""The offered code on designs where the libraries' defaults lose digits or terms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.client.test_snippets import download, run_python
from tests.harness import ok
from tests.programs import run_r

CUBIC = "year + I(year^2) + I(year^3)"
SQUARE = "x + sales + I(sales^2)"
REQUESTS = {
    "longley": {"dataset": "longley", "formula": "y ~ x1 + x2 + x3 + x4 + x5 + x6", "size": 15},
    "cubic": {"formula": f"y ~ x + {CUBIC}"},
    "cubic 2sls": {"formula": f"y ~ {CUBIC} + [x ~ z]", "method": "srht"},
    "cubic sampled": {"formula": f"y ~ x + {CUBIC}", "method": "uniform"},
    "cubic sampled 2sls": {"formula": f"y ~ {CUBIC} + [x ~ z]", "method": "uniform"},
    "square": {"formula": f"y ~ {SQUARE}"},
    "square 2sls": {"formula": "y ~ sales + I(sales^2) + [x ~ z]", "method": "countsketch"},
    "square private": {"formula": f"y ~ {SQUARE}", "epsilon": 50},
    "square private 2sls": {"formula": "y ~ sales + I(sales^2) + [x ~ z]", "epsilon": 50},
    # The rounding error in age is on the scale of the years.
    "collinear age": {"formula": f"y ~ {CUBIC} + born + age + x"},
}
BOUNDS = {"y": [-5, 10], "x": [-2, 2], "z": [-1, 1], "sales": [1e6, 1e8]}


def firms(rows=20_000):
    rng = np.random.default_rng(0)
    z, shock, noise = rng.uniform(-1, 1, (3, rows))
    year, age, sales = rng.integers(1990, 2021, rows), rng.integers(0, 3, rows), rng.uniform(1e6, 1e8, rows)
    trend = (year - 2000) / 20
    y = 1 + 0.5 * (z + shock) + trend + trend**2 + trend**3 + sales / 1e8 + (sales / 1e8) ** 2 + noise
    columns = {"y": y, "x": z + shock, "z": z, "sales": sales, "year": year, "born": year - age, "age": age}
    return pl.DataFrame(columns)


@pytest.fixture(scope="module")
def offers(served, shared_data, tmp_path_factory):
    longley = np.loadtxt(shared_data / "nist" / "Longley.dat", skiprows=60)
    served.load(pl.DataFrame(longley, ["y", *(f"x{k}" for k in range(1, 7))]), "longley", mode="open")
    columns = {name: {"bounds": bounds} for name, bounds in BOUNDS.items()}
    served.load(firms(), "firms", mode="open", columns=columns, dp={"epsilon": 1000, "delta": 0.1})
    folder, cases = tmp_path_factory.mktemp("hard"), {}
    for name, request in REQUESTS.items():
        sketch = ok(served.analyst.sketch(**{"dataset": "firms", "size": 500} | request))
        download(served, sketch, folder)
        fit = ok(served.analyst.post("/v1/fits", {"sketch": sketch["id"]}))
        assert fit["dropped"] == (["age"] if name == "collinear age" else [])
        cases[name] = ok(served.analyst.get(f"/v1/sketches/{sketch['id']}/code")), fit["coefficients"]
    return folder, cases


@pytest.mark.parametrize("language", ["python", "r"])
@pytest.mark.parametrize("case", REQUESTS)
def test_the_code_equals_the_server_to_a_millionth(offers, case, language, monkeypatch):
    folder, cases = offers
    code, coefficients = cases[case]
    monkeypatch.chdir(folder)
    if language == "python":
        results = run_python(code["python"])
    else:
        run_r(code["r"] + 'write.csv(results[, 1:2], "results.csv")\n', folder)
        results = pd.read_csv("results.csv", header=0, index_col=0, names=["estimate", "std_error"])
    expected = pd.DataFrame(coefficients).set_index("term")[["estimate", "std_error"]]
    assert list(results.index) == list(expected.index)
    print(f"worst {case} {language} {abs(results / expected - 1).max(axis=None):.1e}")
    np.testing.assert_allclose(results, expected, rtol=1e-6, atol=0)
