"""A yes or no that flips at an exact point can be searched for one person's income.

Each search first succeeds against a stand-in that applies such a rule to the rows, and then fails against
the service, even with no limit on the budget.
"""

import math

import numpy as np
import pytest

from tests.disclosure.support import AMPLE, INCOME, JUDGE, ROWS, TOP_INCOME, register
from tests.harness import ok, problem

REGISTER = register()
REGION, OCCUPATION, INCOMES = (REGISTER[name].to_numpy() for name in ("region", "occ", "income"))
HERS = f"(serial == {JUDGE}) * income"
LEAST_GUESS = 2**16


def bisect(answer):
    """The least income at which the answer is no longer that for a low one, or None if it never changes."""
    low, high = LEAST_GUESS, TOP_INCOME
    first = answer(low)
    if answer(high) == first:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if answer(middle) == first else (low, middle)
    return high


def shown(dataset, terms, **fields):
    """The yeses and nos of an answer: its refusal, or its empty columns and its rank."""
    answer = dataset.ask(terms, **fields)
    if not answer.is_success:
        return answer.json()["code"]
    matrix = dataset.analyst.matrix(answer.json())
    peaks = np.abs(matrix).max(axis=0)
    return tuple(peaks == 0), np.linalg.matrix_rank(matrix[:, peaks > 0] / peaks[peaks > 0], rtol=1e-14)


def assert_search_fails(answer):
    assert bisect(answer) is None
    assert answer(INCOME - 1) == answer(INCOME) == answer(INCOME + 1)


def largest_leverage(limit):
    """With a dummy for each occupation, one over the smallest count."""
    return 1 / np.unique(OCCUPATION[(REGION == "A") & (limit >= INCOMES)], return_counts=True)[1].min()


def up_to(limit):
    return f"region == 'A' and income <= {limit}"


@pytest.mark.parametrize("method", ["gaussian", "countsketch", "srht"])
def test_accept_or_refuse(dataset, method):
    assert bisect(lambda limit: largest_leverage(limit) < 0.05) == INCOME
    dataset.load(REGISTER, **AMPLE)
    assert_search_fails(lambda limit: shown(dataset, ["C(occ)"], where=up_to(limit), method=method))
    assert not dataset.events("refusal")


def test_the_size_that_a_refusal_offers(dataset):
    assert bisect(lambda limit: (1 / largest_leverage(limit) - 1) ** 2 / 2 < 100) == INCOME

    dataset.load(REGISTER.head(JUDGE + 1).tail(800))
    limits = (LEAST_GUESS, INCOME - 1, INCOME, TOP_INCOME)
    for limit in limits:
        assert dataset.refusal(["C(occ)"], where=up_to(limit), size=2_000_000)["max_size"] >= 100
    # Each of those answers came from a survey that was paid for.
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(0.075 * math.sqrt(len(limits)), rel=1e-3)


@pytest.mark.parametrize("tolerance", [1e-11, 1.4e-9, 3e-9])
def test_a_tolerance_for_collinearity(dataset, tolerance):
    def factor(guess):
        """Puts her residual at the tolerance if the guess is right."""
        return tolerance * math.sqrt(ROWS) / guess

    def collinear(guess):
        column = 1 + factor(guess) * (np.arange(ROWS) == JUDGE) * INCOMES
        return np.linalg.norm(column - column.mean()) <= tolerance * np.linalg.norm(column)

    assert bisect(collinear) == pytest.approx(INCOME, rel=1e-3)
    dataset.load(REGISTER, **AMPLE)
    assert_search_fails(lambda guess: shown(dataset, [f"I(1 + {factor(guess)!r} * {HERS})"]))


@pytest.mark.parametrize(("limit", "rest"), [(1e100, "age"), (1.7e308, "age"), (1e-100, "0")])
def test_overflow_and_underflow(dataset, limit, rest):
    assert bisect(lambda guess: limit / guess * INCOME < limit) == pytest.approx(INCOME, abs=1)
    dataset.load(REGISTER, **AMPLE)
    assert_search_fails(lambda guess: shown(dataset, [f"I({rest} + {limit / guess!r} * {HERS})"]))


def test_a_count_of_rows_for_each_bucket(dataset):
    """She is the richest, so with 999 others she alone can fill a hundred buckets with ten rows each."""
    richest = INCOMES[INCOMES != INCOME].max()

    def where(guess):
        return f"serial < 999 or income > {max(guess, richest)}"

    assert bisect(lambda guess: 999 + (max(guess, richest) < INCOMES).sum() >= 10 * 100) == INCOME
    dataset.load(REGISTER, **AMPLE)
    assert_search_fails(lambda t: shown(dataset, ["age"], where=where(t), method="countsketch", size=100))


def test_a_count_of_values_that_are_not_zero(dataset):
    def term(guess):
        return f"I(age * ((serial < 499) + ({HERS} > {guess})))"

    assert bisect(lambda guess: 499 + (guess < INCOME) >= 5 * 100) == INCOME
    dataset.load(REGISTER, **AMPLE)
    assert_search_fails(lambda guess: shown(dataset, [term(guess)], method="countsketch", size=100))


def test_a_budget_that_cannot_pay_for_a_survey_refuses_before_any_row_is_read(dataset, scans):
    dataset.load(REGISTER, exposure={"total": 1e-6})
    ok(dataset.analyst.get(dataset.path))
    before = scans.rows
    answers = [dataset.ask(["C(occ)"], where=up_to(limit)) for limit in (0, INCOME - 1, INCOME)]
    problem(answers[0], 403, "budget_exhausted")
    assert {answer.content for answer in answers} == {answers[0].content}
    assert scans.rows == before
