"""Size rules give the papers' numbers."""

import pytest

from sketchvault.errors import InvalidInput
from sketchvault.inference import plan_size
from sketchvault.inference.planning import oblivious_size


@pytest.mark.parametrize(
    ("rule", "params", "size"),
    [
        ("oblivious", {"n": 247_199, "t_stat": 10, "alpha": 0.05, "power": 0.8}, 15_283),
        ("oblivious", {"n": 247_199, "t_stat": 5}, 61_133),
        ("moments", {"n": 1e7, "columns": 10, "moments": 6}, 10_687),
        ("thin_tails", {"n": 562_160, "columns": 423}, 8_158),
        ("moments", {"n": 562_160, "columns": 423, "moments": 8}, 317_657),
        ("moments", {"n": 562_160, "columns": 423, "moments": 15}, 33_476),
        ("pilot", {"pilot_size": 8_158, "t_stat": 0.67}, 112_358),
        ("pilot", {"pilot_size": 8_158, "effect": -1.34, "std_error": 2}, 112_358),
    ],
)
def test_the_papers_sizes_within_one_row(rule, params, size):
    print(plan_size(rule, **params).size)
    assert abs(plan_size(rule, **params).size - size) <= 1


@pytest.mark.parametrize(
    ("rule", "params", "size"),
    [
        ("q_log_q", {"columns": 40, "constant": 10}, 1476),
        ("q_log_q", {"columns": 1}, 2),
        ("q_squared", {"columns": 40}, 1600),
        ("countsketch", {"columns": 10, "epsilon": 0.1, "delta": 0.05}, 220_000),
        ("countsketch", {"columns": 10, "regressors": 8, "epsilon": 0.1, "delta": 0.05}, 320_000),
    ],
)
def test_algorithmic_sizes(rule, params, size):
    assert plan_size(rule, **params).size == size


@pytest.mark.parametrize("sides", [1, 2])
def test_the_planned_size_has_the_wanted_power(sides):
    test = {"n": 10**7, "t_stat": 20, "alpha": 0.01, "sides": sides}
    size = plan_size("oblivious", power=0.9, **test).size
    assert plan_size("power", size=size, **test).power == pytest.approx(0.9, abs=1e-5)


def test_the_default_size_is_the_oblivious_rule():
    assert (oblivious_size(247_199), oblivious_size(247_199, 5), oblivious_size(0)) == (15_283, 61_133, 1)


def test_a_size_above_the_rows_is_flagged():
    assert "no sketch" in plan_size("oblivious", n=1000, t_stat=2).warnings[0]


@pytest.mark.parametrize(
    ("rule", "params", "message"),
    [
        ("guess", {}, "oblivious"),
        ("oblivious", {}, "n: Field required"),
        ("oblivious", {"n": 100, "t": 3}, "t: Extra"),
        ("oblivious", {"n": 100, "power": 0.01}, "above alpha"),
        ("pilot", {"pilot_size": 100, "effect": 1}, "both effect and std_error"),
        ("pilot", {"pilot_size": 100, "t_stat": 0}, "standard errors"),
    ],
)
def test_bad_plans_name_their_cause(rule, params, message):
    with pytest.raises(InvalidInput, match=message):
        plan_size(rule, **params)
