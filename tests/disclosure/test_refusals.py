"""Whatever depends on the rows is refused in the same words, logged, and counted toward a pause."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.design.strategies import expressions, seeded
from tests.harness import ok, problem, wait_until
from tests.privacy.support import PROJECTIONS, changed, people

TINY = {"where": "serial < 3"}


def is_paused(dataset):
    return bool(ok(dataset.custodian.get(f"{dataset.path}/pauses"))["items"])


@pytest.mark.parametrize("method", PROJECTIONS)
def test_every_cause_reads_the_same_and_is_logged_with_the_truth(dataset, method):
    dataset.load(changed(people(), 7, bonus=1e9), expressions="free")
    causes = [
        ({"where": "serial < 0"}, "No row passes"),
        ({"where": "serial == 5"}, "With 1 rows"),
        (TINY, "With 3 rows"),
        ({"terms": ["bonus"]}, "extreme or unusual value of 'bonus'"),
        ({"terms": ["log(-wage)"]}, "No row passes"),
        ({"terms": ["I(wage * 3e304)"]}, "too large or too small"),
        ({"terms": ["I(wage * 1e306)"]}, "too large or too small"),
        ({"terms": ["I(wage * 1e-310)"]}, "too large or too small"),
        ({"terms": ["I(1 + 1.3e-12 * wage)"]}, "little more than rounding"),
    ]
    answers = [dataset.ask(method=method, **request) for request, _ in causes]
    assert problem(answers[0], 403, "disclosure_risk")["max_size"] == 0
    assert {answer.content for answer in answers} == {answers[0].content}
    for entry, (_, cause) in zip(dataset.events("refusal"), causes, strict=True):
        assert cause in entry["details"]["guard"]["cause"]


def test_no_expression_fails_in_a_way_of_its_own(dataset):
    dataset.load(people(2000), expressions="free", exposure={"total": 1e6})
    leaves = ["wage", "wage", "ill", "bonus", "(serial == 9)", "1e-12", "1e99", "1e-160", "1e305", "3"]
    outcomes = set()

    @seeded(120)
    @given(st.lists(expressions(leaves), min_size=1, max_size=3), st.sampled_from(PROJECTIONS))
    def check(terms, method):
        # The custodian's requests take the same path, and are never paused.
        answer = dataset.ask([f"I({term})" for term in terms], method=method, size=100, by=dataset.custodian)
        outcomes.add(answer.json().get("code", "released"))

    check()
    assert outcomes == {"released", "disclosure_risk"}


def test_bisecting_on_size_finds_two_digits_of_the_count_at_most(dataset):
    dataset.load()
    for last in (12_000, 12_999):
        request = {"where": f"serial < {last}", "method": "countsketch"}
        assert dataset.ask(**request, size=1200).status_code == 201
        assert dataset.refusal(**request, size=1201)["max_size"] == 1024


def test_the_size_that_a_refusal_offers_passes(dataset):
    dataset.load()
    size = dataset.refusal(where="serial < 500", size=100_000)["max_size"]
    dataset.refusal(where="serial < 500", size=size + 1)
    ok(dataset.ask(where="serial < 500", size=size), 201)


def test_the_twentieth_refusal_pauses_until_the_custodian_resumes(dataset, shared_service):
    dataset.load(analysts=["ana", "bea"])
    kept = ok(dataset.ask())
    for seed in range(20):
        assert not is_paused(dataset)
        dataset.refusal(**TINY, seed=seed)
    (pause,) = ok(dataset.custodian.get(f"{dataset.path}/pauses"))["items"]
    assert (pause["analyst"], pause["automatic"]) == ("ana", True)
    assert dataset.refusal(code="analyst_paused", seed=1) == dataset.refusal(code="analyst_paused", **TINY)
    ok(dataset.analyst.post("/v1/fits", {"sketch": kept["id"]}))
    ok(dataset.ask(seed=2, by=shared_service.new_analyst("bea")), 201)

    ok(dataset.custodian.delete(f"{dataset.path}/pauses/ana"))
    dataset.refusal(**TINY)
    ok(dataset.ask(seed=1), 201)
    assert [len(dataset.events(event)) for event in ("pause", "resume")] == [1, 1]


def test_a_burst_gets_no_more_than_twenty_answers(dataset):
    dataset.load()
    with ThreadPoolExecutor(30) as pool:
        answers = list(pool.map(lambda last: dataset.ask(where=f"serial < {last % 9}", seed=last), range(30)))
    codes = [answer.json()["code"] for answer in answers]
    assert (codes.count("disclosure_risk"), codes.count("analyst_paused")) == (20, 10)


def test_an_exhausted_exposure_budget_is_no_free_oracle(dataset):
    """`budget_exhausted` says that the guard passed, and compares the leverage with what is left."""
    dataset.load(exposure={"total": 1e-6})
    for seed in range(20):
        refusal = dataset.refusal(code="budget_exhausted", seed=seed)
    assert not any(character.isdigit() for character in refusal["detail"])
    assert is_paused(dataset)


def test_refusals_that_follow_from_the_policy_alone_never_pause(dataset):
    dataset.load(columns={"wage": {"bounds": [10, 50]}}, dp={"epsilon": 1, "delta": 1e-5})
    for _ in range(7):
        dataset.refusal(code="method_not_allowed", method="uniform")
        dataset.refusal(["I(wage + 1)"], "expression_not_allowed")
        dataset.refusal(["wage"], "budget_exhausted", epsilon=2)
    assert len(dataset.events("refusal")) == 21
    assert not is_paused(dataset)


def test_fits_and_jobs_are_refused_and_counted_alike(dataset):
    dataset.load()
    direct = dataset.refusal(**TINY)
    assert dataset.refusal(**TINY, route="/v1/fits") == direct
    assert dataset.refusal(**TINY, route="/v1/pooled-fits", count=3) == direct
    job = dataset.analyst.post("/v1/sketches", dataset.request(**TINY), headers={"Prefer": "respond-async"})
    error = wait_until(lambda: ok(dataset.analyst.get(f"/v1/jobs/{job.json()['id']}"))["error"], "the job")
    assert error == direct
    assert [entry["details"]["guard"]["rows"] for entry in dataset.events("refusal")] == [3] * 4
