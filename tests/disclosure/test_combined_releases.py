"""Each test shows what releases give away together in open mode, and then that the guard closes it."""

import numpy as np
import pytest

from tests.disclosure.support import AMPLE
from tests.harness import ok, problem
from tests.register import people

PEOPLE = people()


def total(matrix):
    """The estimate of the second column's sum."""
    return matrix[:, 0] @ matrix[:, 1]


def parity(matrix, method):
    """Signs do not change whether a sum of whole numbers is odd."""
    return round(matrix[:, 1].sum() if method == "countsketch" else matrix[0, 1] * len(matrix) ** 0.5) % 2


def test_two_filters_one_person_apart(dataset):
    def wage_of(serial, size):
        sums = [
            total(dataset.matrix(["wage"], where=f"serial {op} {serial}", size=size)) for op in ("<=", "<")
        ]
        return sums[0] - sums[1]

    dataset.load(mode="open")
    # Each sum is under 250 with a relative SD of 0.3%, so five SDs of the difference are under 5.
    assert wage_of(4, 200_000) == pytest.approx(PEOPLE["wage"][4], abs=5)

    dataset.set_policy(mode="guarded", **AMPLE)
    for size in (200_000, 100):
        assert dataset.refusal(["wage"], where="serial <= 4", size=size)["max_size"] == 0
    # Groups that are large enough pass, and then the sketching noise is larger than any wage.
    errors = [wage_of(serial, 2000) - PEOPLE["wage"][serial] for serial in range(600, 608)]
    assert np.sqrt(np.mean(np.square(errors))) > 50


@pytest.mark.parametrize("method", ["countsketch", "srht"])
def test_the_parity_of_two_filters_one_person_apart(dataset, method):
    def right_guesses():
        parities = [
            parity(dataset.matrix(["ill"], where=f"serial <= {serial}", method=method, size=100), method)
            for serial in range(15_000, 15_025)
        ]
        return (np.diff(parities) % 2 == PEOPLE["ill"][15_001:15_025].to_numpy()).sum()

    dataset.load(mode="open")
    assert right_guesses() == 24
    dataset.set_policy(mode="guarded", **AMPLE)
    assert right_guesses() < 22  # a coin gets 22 of 24 once in 55,000


def test_averaging_over_many_seeds(dataset, shared_service):
    """Is the group 149 people, or 150 with the target? Its dummy's sum of squares estimates that."""
    request = {"terms": ["I(serial < 150)"]}
    dataset.load(mode="open")
    counts = [np.square(dataset.matrix(**request, size=100_000, seed=seed)[:, 1]).sum() for seed in range(10)]
    # The mean has an SD of 150 sqrt(2 / 1,000,000) = 0.21.
    assert np.mean(counts) == pytest.approx(150, abs=0.9)

    dataset.set_policy(mode="guarded", analysts=["ana", "bob"])
    callers = [dataset.analyst, shared_service.new_analyst("bob")]
    answers = [dataset.ask(**request, size=5000, seed=seed, by=callers[seed % 2]) for seed in range(10)]
    problem(answers[-1], 403, "budget_exhausted")
    released = sum(answer.json()["size"] for answer in answers if answer.is_success)
    assert 150 * np.sqrt(2 / released) > 1  # all releases together leave an SD of over one person


def test_a_new_version_with_one_more_row(dataset):
    table = people(20_001)
    newcomer = "serial >= 20000"
    dataset.load(table[:-1], mode="open")
    dataset.upload(table)

    def both(terms, **fields):
        return [ok(dataset.ask(terms, version=version, **fields)) for version in (1, 2)]

    before, after = both(["ill"], method="countsketch")
    assert after["rows"] - before["rows"] == 1
    parities = [parity(dataset.analyst.matrix(sketch), "countsketch") for sketch in (before, after)]
    assert parities[0] ^ parities[1] == table["ill"][-1]
    ones, wages = dataset.matrix(["wage"], where=newcomer).T
    assert wages / ones == pytest.approx(table["wage"][-1])

    dataset.set_policy(mode="guarded")
    assert {ok(dataset.analyst.get(f"{dataset.path}?version={v}"))["rows"] for v in (1, 2)} == {20_000}
    assert dataset.refusal(["wage"], where=newcomer, version=1) == dataset.refusal(["wage"], where=newcomer)
    for method in ("gaussian", "countsketch", "srht"):
        first, second = map(dataset.analyst.matrix, both(["ill"], method=method, size=1000))
        # One projection for both would make their difference the new row. Chance has an SD of 0.032.
        assert abs(np.corrcoef(first[:, 1], second[:, 1])[0, 1]) < 0.16
        assert np.abs(first[:, 0] - first[:, 0].round()).mean() > 0.2
    charges = [float(entry["details"]["charge"]["exposure"]) for entry in dataset.events("charge")]
    assert np.count_nonzero(charges) == 6 + 4  # the releases, and two designs surveyed in two versions
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(np.linalg.norm(charges))
