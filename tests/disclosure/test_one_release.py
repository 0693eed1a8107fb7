"""Each test shows what a single release gives away in open mode, and then that the guard closes it."""

import numpy as np
import polars as pl
import pytest

from tests.disclosure.support import AMPLE
from tests.register import PROJECTIONS, changed, people

PEOPLE = people()
TARGET = 12_345
WAGE = PEOPLE["wage"][TARGET]


def verbatim(released, column):
    """How many of the numbers are, but for the sign, a stored value that is not zero."""
    stored = PEOPLE[column].to_numpy()
    return np.isin(np.abs(released).round(9), stored[stored != 0].round(9)).sum()


def test_one_row_buckets(dataset):
    request = {"terms": ["wage", "age"], "method": "countsketch"}
    dataset.load(mode="open")
    rows = dataset.matrix(**request, size=5000)
    alone = np.abs(rows[np.abs(rows[:, 0]) == 1])
    records = set(PEOPLE.select("wage", "age").iter_rows())
    assert sum((wage, age) in records for _, wage, age in alone) > 250  # 20,000 / e^4 is 366

    dataset.set_policy(mode="guarded")
    for seed, size in enumerate([2000, 5000, 50_000]):
        rows = dataset.matrix(**request, size=size, seed=seed)
        assert not (rows[:, 0] == rows[:, 0].round()).any()
        assert verbatim(rows[:, 1], "wage") == 0


def test_a_one_person_dummy_times_the_outcome(dataset):
    terms = [f"I(serial == {TARGET})", f"I(serial == {TARGET}):wage"]
    dataset.load(mode="open")
    _, dummy, product = dataset.matrix(terms).T
    assert product / dummy == pytest.approx(WAGE)

    dataset.set_policy(mode="guarded", expressions="basic")
    dataset.refusal(terms, "expression_not_allowed")
    dataset.set_policy(mode="guarded")
    assert dataset.refusal(["wage"], where=f"serial == {TARGET}")["max_size"] == 0
    for method in PROJECTIONS:
        assert not dataset.matrix(terms, method=method)[:, 1:].any()


def test_two_dummies_one_person_apart(dataset):
    dummies = [f"I(serial <= {TARGET})", f"I(serial < {TARGET})"]
    terms = [*dummies, *(f"{dummy}:wage" for dummy in dummies)]
    dataset.load(mode="open")
    _, up_to, below, wage_up_to, wage_below = dataset.matrix(terms).T
    assert np.median((wage_up_to - wage_below) / (up_to - below)) == pytest.approx(WAGE)

    dataset.set_policy(mode="guarded")
    for method in PROJECTIONS:
        _, up_to, below, wage_up_to, wage_below = dataset.matrix(terms, method=method).T
        assert up_to.any()
        assert (up_to == below).all()
        assert (wage_up_to == wage_below).all()


def test_a_near_null_direction(dataset):
    terms = ["ill", f"I(ill + 1e-12 * (serial == {TARGET}) * wage)"]
    dataset.load(mode="open")
    _, plain, marked = dataset.matrix(terms, method="countsketch").T
    assert np.abs(marked - plain).max() * 1e12 == pytest.approx(WAGE, abs=0.1)

    dataset.set_policy(mode="guarded")
    for method in PROJECTIONS:
        _, plain, marked = dataset.matrix(terms, method=method).T
        assert (marked == plain).all()


def test_the_coefficient_of_a_column_that_is_taken_as_collinear(dataset):
    """Rebuilding the column is not enough: its coefficient is a mean with no sketching noise."""
    terms = ["ill", "I(ill + 1e-13 * ill * wage)"]
    dataset.load(mode="open")
    _, plain, marked = dataset.matrix(terms).T
    mean = PEOPLE.filter(ill=1)["wage"].mean()
    assert (marked - plain) @ plain / (plain @ plain) * 1e13 == pytest.approx(mean, abs=0.1)

    dataset.set_policy(mode="guarded")
    _, plain, marked = dataset.matrix(terms).T
    assert (marked == plain).all()


def test_a_sparse_column_under_countsketch(dataset):
    dataset.load(mode="open")
    assert verbatim(dataset.matrix(["bonus"], method="countsketch", size=1000)[:, 1], "bonus") > 200

    dataset.set_policy(mode="guarded")
    for method in PROJECTIONS:
        bonuses = dataset.matrix(["bonus"], method=method, size=1000)[:, 1]
        assert bonuses.all()
        assert verbatim(bonuses, "bonus") == 0


@pytest.mark.parametrize(
    ("terms", "combination", "column"),
    [
        (["pay"], [-100, 1], "bonus"),
        (["wage", "package"], [0, -1, 1], "bonus"),
        (["wage", "wage:rank"], [0, 1, -1], "wage"),
    ],
    ids=["shifted", "near duplicate", "small reference level"],
)
def test_a_sparse_combination_of_dense_columns(dataset, terms, combination, column):
    """No rule about single columns could see this, but the Gaussian part covers it."""
    table = PEOPLE.with_columns(
        pay=pl.col("bonus") + 100,
        package=pl.col("bonus") + pl.col("wage"),
        rank=pl.when(pl.col("bonus") > 0).then(pl.lit("manager")).otherwise(pl.lit("worker")),
    )
    dataset.load(table, mode="open")
    sparse = dataset.matrix(terms, method="countsketch", size=1000) @ combination
    assert verbatim(sparse, column) > 200
    assert np.mean(np.abs(sparse) < 0.1 * sparse.std()) > 0.6

    dataset.set_policy(mode="guarded")
    sparse = dataset.matrix(terms, method="countsketch", size=1000) @ combination
    assert verbatim(sparse, column) == 0
    # Empty buckets no longer stand out: 8% of normal draws are this near zero, with an SD of 0.9%.
    assert np.mean(np.abs(sparse) < 0.1 * sparse.std()) < 0.13


def test_an_srht_so_large_that_it_is_the_whole_transform(dataset):
    """Its distinct rows are an orthogonal image of the table, so they give exact totals."""
    table, size = people(4001), 100_000
    dataset.load(table, mode="open")
    distinct = np.unique(dataset.matrix(["wage"], method="srht", size=size), axis=0)
    totals = distinct[:, 0] @ distinct * size / len(distinct)
    assert totals == pytest.approx([4001, table["wage"].sum()], rel=1e-12)

    dataset.set_policy(mode="guarded")
    assert len(np.unique(dataset.matrix(["wage"], method="srht", size=size), axis=0)) == size


def test_an_outlier(dataset):
    fortune = 7_654_321.0
    dataset.load(changed(PEOPLE, TARGET, wage=fortune), mode="open")
    # The norm of 5,000 normals has a relative SD of 1%.
    assert np.linalg.norm(dataset.matrix(size=5000)[:, 1]) == pytest.approx(fortune, rel=0.05)

    dataset.set_policy(mode="guarded", **AMPLE)
    without = np.linalg.norm(PEOPLE["wage"])
    for method in PROJECTIONS:
        wages = dataset.matrix(size=5000, method=method)[:, 1]
        assert np.linalg.norm(wages) == pytest.approx(without, rel=0.05)
