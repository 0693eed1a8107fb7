"""Normals lie on a grid, so at full precision only the true scale puts a sketch back on it."""

import numpy as np
import pytest

from audit.statistics import off_the_grid
from sketchvault.sketching.factor import gaussian_from_factor
from tests.disclosure.support import AMPLE, INCOME, TOP_INCOME, register
from tests.harness import ok
from tests.register import key

REGISTER = register()
SIZE = 1000
ON_THE_GRID = 0.03  # twelve entries that are not on it come this close once in 10^10


def counts_that_fit(ones, candidates, ridge=0.0):
    return [count for count in candidates if off_the_grid(ones, count + ridge) < ON_THE_GRID]


def incomes_that_fit(sketch, ridge):
    """For a sketch of one row (1, u): undo the Cholesky factor of its Gram matrix plus the ridge."""
    ones, incomes = sketch.T
    found = []
    for income in range(0, TOP_INCOME, 100):
        u = income / TOP_INCOME
        own = incomes / TOP_INCOME - ones * u / (1 + ridge)
        if off_the_grid(own, u * u + ridge - u * u / (1 + ridge)) < ON_THE_GRID:
            found.append(income)
    return found


def test_the_exact_count_in_a_guarded_sketch(dataset):
    """Two such counts, with a filter moved between them, give one person's value."""

    def recovered(limit):
        ones = dataset.matrix(["age"], where=f"income <= {limit}", size=SIZE)[:, 0]
        count = REGISTER.filter(REGISTER["income"] <= limit).height
        return counts_that_fit(ones, range(count - 200, count + 200)) == [count]

    limits = (40_000, 60_000, 80_000, INCOME - 1, INCOME)
    dataset.load(REGISTER, mode="open")
    assert all(map(recovered, limits))
    dataset.set_policy(mode="guarded", **AMPLE)
    assert not any(map(recovered, limits))

    # Secret weights would hide a whole number anyway. But not even their true sum fits the grid.
    ones = dataset.matrix(["age"], size=SIZE)[:, 0]
    guard = dataset.events("release")[-1]["details"]["guard"]
    assert counts_that_fit(ones, [guard["rows"] - guard["weight_lost"]]) == []


@pytest.mark.parametrize("epsilon", [1e-3, 1])
def test_the_exact_count_and_income_in_a_private_sketch(dataset, epsilon):
    columns = {
        "income": {"bounds": [-TOP_INCOME, TOP_INCOME]},
        "region": {"levels": ["A", "B"]},
        "occ": {"levels": ["clerk", "farmer", "judge"]},
    }
    dataset.load(REGISTER, mode="private", columns=columns, dp={"epsilon": 10, "delta": 1e-4})
    for seed in range(3):
        request = {
            "where": "region == 'A' and occ == 'judge'",
            "size": SIZE,
            "epsilon": epsilon,
            "seed": seed,
        }
        info = ok(dataset.ask(["income"], **request))
        ridge = info["privacy"]["noise"][0][0]

        judge = np.array([1, INCOME / TOP_INCOME])
        factor = np.linalg.cholesky(np.outer(judge, judge) + ridge * np.eye(2)).T
        unrounded = gaussian_from_factor(factor, SIZE, key(seed)) * [1, TOP_INCOME]
        assert counts_that_fit(unrounded[:, 0], range(100), ridge) == [1]
        assert incomes_that_fit(unrounded, ridge) == [INCOME]

        released = dataset.analyst.matrix(info)
        assert counts_that_fit(released[:, 0], range(100), ridge) == []
        assert incomes_that_fit(released, ridge) == []
