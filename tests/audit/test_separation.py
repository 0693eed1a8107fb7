"""The audit's measure, on mechanisms whose separation is known."""

import numpy as np
import pytest
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from audit.experiment import Observation
from audit.findings import judge
from audit.separation import above, by_area

KEYS = 2000
ERRORS = 4.5  # a normal estimate is this far off once in 150,000


def finding(without, with_row, charge=0.5, outcomes=None):
    """The arrays have a row for each key, and a column for each statistic."""
    outcomes = outcomes or [[{}] * len(without)] * 2
    tables = [
        [
            Observation(charge, outcome, {f"s{j}": value for j, value in enumerate(row)})
            for row, outcome in zip(table, told, strict=True)
        ]
        for table, told in zip((without, with_row), outcomes, strict=True)
    ]
    with threadpool_limits(1):
        return judge("pair", {"request": list(zip(*tables, strict=True))})[0]


@pytest.mark.parametrize("shift", [0, 0.5, -1.2])
def test_a_shifted_normal_among_noise_has_its_shift_as_separation(shift):
    without, with_row = np.random.default_rng(0).normal(size=(2, KEYS, 10))
    with_row[:, 3] += shift
    found = finding(without, with_row)
    assert found.separation.estimate == pytest.approx(abs(shift), abs=ERRORS * found.separation.error)
    assert found.separation.error < 0.15
    assert found.leaks == (not found.passes) == (shift == -1.2)


@pytest.mark.parametrize("correlation", [0, 0.95])
@pytest.mark.parametrize("test", [by_area, lambda scores: above(1.0, scores)], ids=["area", "threshold"])
def test_the_stated_error_is_the_spread_over_repeats(test, correlation):
    first, second = np.random.default_rng(1).normal(size=(2, 400, 1000))
    second = 0.3 + correlation * first + np.sqrt(1 - correlation**2) * second
    found = [test(np.stack(scores)) for scores in zip(first, second, strict=True)]
    spread = np.std([each.estimate for each in found])
    # The spread of 400 estimates has a relative SD of 3.5%.
    assert np.mean([each.error for each in found]) == pytest.approx(spread, rel=0.16)
    assert np.mean([each.estimate for each in found]) == pytest.approx(0.3, abs=ERRORS * spread / 20)


def test_a_rare_giveaway_is_found_though_the_means_agree():
    without, with_row = np.random.default_rng(2).normal(size=(2, KEYS, 1))
    with_row[:100], with_row[100:200] = 10, -10
    found = finding(without, with_row)
    assert found.separation.estimate > ndtri(0.05) - ndtri(0.005)
    assert not found.passes


@pytest.mark.parametrize("relation", ["difference", "product"])
def test_the_classifiers_find_what_no_statistic_shows_alone(relation):
    rng = np.random.default_rng(3)
    shared, noise = rng.normal(size=(2, 2, KEYS))
    sign = np.array([[-1], [1]])
    twin = shared + 0.01 * (noise + sign) if relation == "difference" else sign * shared + 0.3 * noise
    found = finding(*np.stack([shared, twin], axis=-1))
    assert found.leaks
    assert found.separation.score in ("logistic classifier", "boosted trees")


def test_an_outcome_that_only_one_table_has_fails_at_any_charge():
    nothing = np.zeros((KEYS, 0))
    outcomes = [[{"refused": False}] * KEYS, [{"refused": key < 50} for key in range(KEYS)]]
    found = finding(nothing, nothing, charge=100, outcomes=outcomes)
    assert found.one_sided == ("refused is True: 50 keys with the row, none without",)
    assert found.leaks
