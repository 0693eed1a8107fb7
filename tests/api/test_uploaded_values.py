"""What a file's way of writing numbers means for the analyst, in every mode."""

import numpy as np
import pandas as pd
import pytest

from tests.harness import coefficient, in_process, ok, problem
from tests.ingest.writers import WRITERS

RATES = [0.1, 0.2, 0.3, 0.7]
MONTHS = [f"{month:02}" for month in range(8, 12)]
COLUMNS = {
    "y": {"bounds": [0, 4]},
    "rate": {"levels": RATES},
    "share": {"bounds": [0.1, 0.7]},
    "month": {"levels": MONTHS},
}
POLICIES = {
    "open": {"mode": "open"},
    "guarded": {"exposure": {"total": 100}},
    "private": {"mode": "private", "dp": {"epsilon": 900, "delta": 0.1}, "columns": COLUMNS},
}
in_every_mode = pytest.mark.parametrize("mode", POLICIES)


@pytest.fixture(scope="module")
def vault(tmp_path_factory):
    """`y` is 0.5, 1.5, 2.5 or 3.5 on average, by `rate`, which the file holds as float32."""
    rng = np.random.default_rng(5)
    place = np.arange(40_000) % 4
    rate = np.array(RATES, np.float32)[place]
    y = place + rng.uniform(size=len(place))
    frame = pd.DataFrame({"y": y, "rate": rate, "share": rate, "month": rng.choice(MONTHS, len(place))})
    with in_process(tmp_path_factory.mktemp("values")) as service:
        for mode, policy in POLICIES.items():
            service.load(WRITERS["dta 118"](frame), mode, **policy)
        yield service


def ask(vault, mode, formula, **more):
    more |= {"epsilon": 50, "size": 5000} if mode == "private" else {}
    return vault.analyst.post("/v1/fits", {"dataset": mode, "formula": formula, **more})


@in_every_mode
@pytest.mark.parametrize(
    ("where", "mean"),
    [("rate <= 0.2", 1), ("share == 0.2", 1.5), ("share >= 0.7", 3.5), ("rate in [0.1, 0.3]", 1.5)],
)
def test_single_precision_meets_filters_bounds_and_levels(vault, mode, where, mean):
    # One level more or less moves the mean by 0.5, and the widest standard error is under 0.04.
    fit = ok(ask(vault, mode, "y ~ 1", where=where))
    assert coefficient(fit, "Intercept")["estimate"] == pytest.approx(mean, abs=0.25)


@in_every_mode
def test_the_analyst_is_told_of_leading_zeros(vault, mode):
    cause = "'month' is stored as text for its leading zeros, as in '08'"
    assert any(cause in warning for warning in ok(ask(vault, mode, "y ~ month"))["warnings"])
    assert cause in problem(ask(vault, mode, "y ~ log(month)"), 422)["detail"]
    assert not any(cause in warning for warning in ok(ask(vault, mode, "y ~ C(month)"))["warnings"])


def test_a_pooled_level_is_never_the_example(vault):
    rows = "".join(f"{n % 7 / 7},{10 + n % 3}\n" for n in range(20_000))
    vault.load(f"y,code\n{rows}0.5,007\n".encode(), "rare", **POLICIES["guarded"])
    answer = ask(vault, "rare", "y ~ log(code)")
    assert "stored as text though" in answer.text
    assert "007" not in answer.text
