"""A refusal that depends on the rows is paid for, logged, and counted toward a pause."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.design.strategies import expressions, seeded
from tests.disclosure.support import AMPLE
from tests.harness import ok, problem, wait_until
from tests.register import PROJECTIONS, people

TINY = {"where": "serial < 3"}


def is_paused(dataset):
    return bool(ok(dataset.custodian.get(f"{dataset.path}/pauses"))["items"])


@pytest.mark.parametrize("method", PROJECTIONS)
def test_every_cause_reads_the_same_and_is_logged_with_the_truth(dataset, method):
    dataset.load()
    requests = [
        ({"where": "serial < 0"}, 0),
        ({"where": "serial == 5"}, 1),
        (TINY, 3),
        ({"terms": ["log(-wage)"]}, 0),
        ({"terms": ["I(wage * 3e100)"]}, 0),
        ({"terms": ["I(wage * 1e308)"]}, 0),
    ]
    answers = [dataset.ask(method=method, **request) for request, _ in requests]
    assert problem(answers[0], 403, "disclosure_risk")["max_size"] == 0
    assert {answer.content for answer in answers} == {answers[0].content}
    logged = [entry["details"]["guard"]["rows"] for entry in dataset.events("refusal")]
    assert logged == [rows for _, rows in requests]
    surveys_of_one_row = len(requests) - 1  # no row has serial == 5 and serial < 3
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(0.075 * surveys_of_one_row**0.5, rel=1e-3)


def test_no_expression_fails_in_a_way_of_its_own(dataset):
    dataset.load(people(2000), **AMPLE)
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


def test_the_size_that_a_refusal_offers_passes_and_searching_for_it_costs_one_survey(dataset):
    dataset.load()
    size = dataset.refusal(where="serial < 500", size=1_000_000)["max_size"]
    assert dataset.refusal(where="serial < 500", size=size + 1, method="srht")["max_size"] == size
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(0.075)
    assert ok(dataset.ask(where="serial < 500", size=size), 201)["exposure"] == pytest.approx(0.5, rel=0.01)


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


def test_an_exhausted_exposure_budget_follows_from_public_numbers_and_never_pauses(dataset):
    dataset.load(exposure={"total": 1e-6})
    for seed in range(21):
        assert dataset.refusal(code="budget_exhausted", seed=seed)["max_size"] == 0
    assert not is_paused(dataset)


def test_refusals_that_follow_from_the_policy_alone_never_pause(dataset):
    bounds = {"wage": {"bounds": [10, 50]}}
    dataset.load(columns=bounds, expressions="basic", dp={"epsilon": 1, "delta": 1e-5})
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
