"""What is charged, and what is not."""

import math
from decimal import Decimal

import pytest

from sketchvault.policy import Policy
from sketchvault.privacy.budget import Cost, overdrawn, total
from sketchvault.releases import release
from sketchvault.storage.ledger import Ledger
from tests.harness import ok, problem
from tests.privacy.support import DECLARED, people, private_budget

BOTH_KINDS = {"columns": DECLARED, "dp": {"epsilon": 1, "delta": 1e-5}}


def test_exposures_add_in_squares_and_epsilons_exactly():
    costs = [Cost(0.3, Decimal(10_000), Decimal("0.5")), Cost(0.4, Decimal("1e-6"), Decimal("1e-30"))]
    assert total(costs) == Cost(0.5, Decimal("10000.000001"), Decimal("0.5" + "0" * 28 + "1"))


@pytest.mark.parametrize("count", range(2, 12))
def test_a_total_sized_for_some_releases_admits_just_that_many(count):
    each = Cost(0.1234)
    policy = Policy(analysts=(), exposure={"total": each.exposure * math.sqrt(count)})
    assert overdrawn(policy, each, total([each] * count)) is None
    assert overdrawn(policy, each, total([each] * (count + 1))) == "total"


def test_a_budget_of_three_tenths_accepts_one_and_then_two(service_on_each_database):
    service = service_on_each_database
    service.load(people(500), **private_budget(0.3))
    for epsilon in (0.1, 0.2):
        ok(service.analyst.sketch(formula="wage ~ age", epsilon=epsilon), 201)
    refusal = problem(service.analyst.sketch(formula="wage ~ age", epsilon=1e-6), 403, "budget_exhausted")
    assert refusal["budget"] == "epsilon"
    budget = ok(service.analyst.get("/v1/datasets/survey/budget"))
    assert budget["epsilon"] == {"limit": 0.3, "spent": 0.3, "left": 0}
    assert budget["delta"] == {"limit": 1e-5, "spent": 2e-6, "left": 8e-6}
    assert budget["exposure"] is None


def test_a_budget_can_be_spent_in_thirds_and_delta_runs_out_too(dataset):
    dataset.load(**private_budget(1, 4e-6))
    for seed in range(3):
        ok(dataset.ask(epsilon=1 / 3, seed=seed), 201)
    dataset.set_policy(**private_budget(2, 4e-6))
    assert dataset.refusal(code="budget_exhausted", epsilon=0.1, delta=2e-6)["budget"] == "delta"


@pytest.mark.parametrize("request_", [{}, {"epsilon": 1}], ids=["guarded", "private"])
def test_a_repeated_release_is_free_for_anyone_even_with_the_budget_spent(dataset, shared_service, request_):
    dataset.load(**BOTH_KINDS)
    first = ok(dataset.ask(**request_), 201)
    spent = dataset.budget()["exposure"]["spent"]
    dataset.set_policy(**BOTH_KINDS, analysts=["ana", "rex"], exposure={"total": spent or 1})
    before = dataset.budget()
    dataset.refusal(code="budget_exhausted", seed=1, **request_)
    assert ok(dataset.ask("wage~age", by=shared_service.new_analyst("rex"), **request_), 200) == first
    assert ok(dataset.ask(route="/v1/fits", **request_))["sketch"] == first["id"]
    assert dataset.budget() == before
    assert [len(dataset.events(event)) for event in ("release", "reuse")] == [1, 2]


@pytest.mark.parametrize("step", ["computing", "logging", "publishing"])
def test_a_failed_release_charges_and_leaves_nothing(dataset, shared_service, monkeypatch, step):
    def fail(*_, **__):
        raise RuntimeError

    dataset.load(**BOTH_KINDS)
    before, files = dataset.budget(), set(shared_service.data_dir.rglob("*.npy"))
    owner, name = {
        "computing": (release, "make_matrix"),
        "logging": (Ledger, "append"),
        "publishing": (shared_service.vault.files, "publish"),
    }[step]
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fail)
        for request in ({}, {"epsilon": 1}):
            problem(dataset.ask(**request), 500)
    assert (dataset.budget(), dataset.events("release")) == (before, [])
    assert set(shared_service.data_dir.rglob("*.npy")) == files
    ok(dataset.ask(epsilon=1), 201)


def test_a_policy_that_changes_during_a_release_stops_it(dataset, monkeypatch):
    make_matrix = release.make_matrix

    def tighten_meanwhile(*arguments):
        dataset.set_policy(columns={"wage": {"hidden": True}})
        return make_matrix(*arguments)

    dataset.load()
    monkeypatch.setattr(release, "make_matrix", tighten_meanwhile)
    problem(dataset.ask(), 409, "policy_changed")
    assert dataset.budget()["exposure"]["spent"] == 0


def test_pooled_sketches_are_charged_all_or_none(dataset):
    dataset.load(**BOTH_KINDS)
    dataset.refusal(code="budget_exhausted", route="/v1/pooled-fits", count=3, epsilon=0.4)
    assert (dataset.budget()["epsilon"]["spent"], dataset.events("release")) == (0, [])
    ok(dataset.ask(route="/v1/pooled-fits", count=2, epsilon=0.4))
    assert dataset.budget()["epsilon"]["spent"] == 0.8


def test_retiring_and_uploading_again_refunds_nothing(dataset):
    dataset.load(**BOTH_KINDS)
    guarded = ok(dataset.ask())
    ok(dataset.ask(epsilon=1))
    before = dataset.budget()
    ok(dataset.custodian.delete(dataset.path))
    dataset.load(**BOTH_KINDS)
    assert dataset.budget() == before
    problem(dataset.analyst.get(f"/v1/sketches/{guarded['id']}"), 404)
    dataset.refusal(code="budget_exhausted", epsilon=1)
    assert ok(dataset.ask(), 201)["sha256"] != guarded["sha256"]
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(before["exposure"]["spent"] * 2**0.5)


def test_a_cap_stops_one_analyst_and_not_the_others(dataset, shared_service):
    dataset.load()
    each = dataset.dry_run()["charge"]["exposure"]
    dataset.set_policy(analysts=["ana", "cap"], exposure={"per_analyst": 1.5 * each, "total": 2.5 * each})
    for seed in (0, 1):
        ok(dataset.ask(seed=seed), 201)
    assert dataset.refusal(code="budget_exhausted", seed=2)["budget"] == "per_analyst"
    assert dataset.dry_run(seed=2, analyst="ana")["code"] == "budget_exhausted"
    ok(dataset.ask(seed=2, by=shared_service.new_analyst("cap")), 201)
    for seed in (3, 4, 5):
        ok(dataset.ask(seed=seed, by=dataset.custodian), 201)
    assert dataset.refusal(code="budget_exhausted", seed=6, by=dataset.custodian)["budget"] == "total"
    exposure = dataset.budget()["exposure"]
    assert exposure["by_analyst"] == pytest.approx({"ana": each * 2**0.5, "cap": each, "cus": each * 3**0.5})
    assert exposure["left"] == pytest.approx(each / 2)
