"""The custodian's dry runs, pauses and reports, and what the guard costs in passes over the rows."""

import numpy as np
import polars as pl
import pytest

from sketchvault.releases.progress import Progress
from sketchvault.sketching.methods import METHODS
from sketchvault.sketching.scanning import ThreadScanner
from tests.harness import ok, problem
from tests.privacy.support import ROWS, changed, people, private_budget

SERIAL = pl.col("serial")
AWKWARD = changed(people(), 7, wage=1e5).with_columns(
    late=pl.when(SERIAL < 120).then(pl.lit("rare")).otherwise("region"),
    early=pl.when(SERIAL < 120).then(pl.lit("aaa")).otherwise("region"),
)


def test_a_dry_run_foretells_the_release_and_changes_nothing(dataset):
    table = people()
    dataset.load(table)
    events = dataset.service.ledger(dataset=dataset.name)
    run = dataset.dry_run("wage ~ age + I(age^1)", size=1000)
    assert dataset.service.ledger(dataset=dataset.name) == events
    assert (run["passes"], run["exists"], run["guard"]["collinear_columns"]) == (True, False, ["I(age^1)"])
    basis = np.linalg.qr(np.column_stack([np.ones(ROWS), table["wage"], table["age"]]))[0]
    assert run["guard"]["max_leverage"] == pytest.approx((basis**2).sum(axis=1).max())
    assert run["charge"]["exposure"] == pytest.approx(500**0.5 / 2047)
    assert ok(dataset.ask("wage ~ age + I(age^1)", size=1000), 201)["columns"] == run["columns"]
    assert dataset.budget()["exposure"]["spent"] == run["charge"]["exposure"]
    assert dataset.dry_run("wage ~ age + I(age^1)", size=1000)["exists"]
    problem(dataset.ask(route="/v1/dry-runs"), 403, "wrong_role")


def test_a_dry_run_names_what_limits_a_design_and_its_mend_works(dataset):
    pooling = {"min_level_count": 200}
    cases = [
        ({"terms": "wage ~ age"}, "wage", "Top-code", {"columns": {"wage": {"bounds": [0, 60]}}}),
        ({"terms": "age ~ late"}, "late[T.rare]", "Pool", pooling),
        ({"terms": "age ~ C(ill) + early"}, "early", "Pool", pooling),
    ]
    dataset.load(AWKWARD)
    for request, column, advice, mend in cases:
        dataset.set_policy()
        run = dataset.dry_run(**request, size=10_000)
        assert (run["passes"], run["code"], run["guard"]["failed"]) == (
            False,
            "disclosure_risk",
            ["leverage"],
        )
        assert run["guard"]["limiting_column"] == column
        assert advice in run["guard"]["mend"]
        assert run["detail"] == dataset.refusal(**request, size=10_000)["detail"]
        dataset.set_policy(**mend)
        assert dataset.dry_run(**request, size=10_000)["passes"]
    assert dataset.dry_run("log(wage) ~ age")["passes"]
    assert dataset.dry_run(["bonus"], method="countsketch")["guard"]["limiting_column"] == "bonus"
    assert (
        "ten rows to a bucket" in dataset.dry_run(["age"], method="countsketch", size=2001)["guard"]["cause"]
    )


def test_a_custodian_pauses_and_resumes_an_analyst(dataset):
    dataset.load(people(2000))
    pause = f"{dataset.path}/pauses/ana"
    ok(dataset.custodian.put(pause))
    dataset.refusal(code="analyst_paused")
    problem(dataset.analyst.delete(pause), 403, "wrong_role")
    assert [each["automatic"] for each in ok(dataset.custodian.get(f"{dataset.path}/pauses"))["items"]] == [
        False
    ]
    runs = [dataset.dry_run(analyst=name) for name in (None, "ana", "stranger")]
    assert [run["code"] for run in runs] == [None, "analyst_paused", "not_found"]
    ok(dataset.custodian.delete(pause))
    ok(dataset.ask(), 201)


def test_a_report_says_who_got_what_under_which_checks_and_outlives_the_dataset(dataset):
    dataset.load(derived={"decade": "floor(age / 10)"})
    sketch = ok(dataset.ask("wage ~ decade", where="ill == 1", method="countsketch"))
    path = f"/v1/sketches/{sketch['id']}"
    dataset.analyst.matrix(sketch)
    ok(dataset.custodian.post("/v1/fits", {"sketch": sketch["id"]}))
    report, (entry,) = ok(dataset.custodian.get(f"{path}/report")), dataset.events("release")
    assert (report["sketch"], report["requested_by"], report["withheld"]) == (sketch, "ana", None)
    assert report["source_columns"] == ["age", "decade", "ill", "wage"]
    assert report["guard"]["passed"] == ["leverage", "rows_per_bucket", "nonzeros_per_bucket"]
    assert report["charge"]["exposure"] == dataset.budget()["exposure"]["spent"]
    assert report["uses"] == {"ana": {"release": 1, "download": 1}, "cus": {"fit": 1}}
    assert (report["ledger_seq"], report["ledger_mac"]) == (entry["seq"], entry["mac"])
    assert "This is not differential privacy" in report["summary"]
    assert ok(dataset.custodian.get(f"{path}/quality"))["efficiencies"] == "expected"
    problem(dataset.analyst.get(f"{path}/report"), 403, "wrong_role")
    ok(dataset.custodian.delete(dataset.path))
    assert ok(dataset.custodian.get(f"{path}/report")) == report | {
        "withheld": "the dataset has been retired"
    }


def test_a_report_claims_no_more_than_the_mode_promises(dataset):
    dataset.load(people(500), **private_budget(mode="open"))
    for request, claim in (
        ({}, "may reveal single rows"),
        ({"epsilon": 0.5}, "at epsilon 0.5 and delta 1e-06"),
    ):
        report = ok(dataset.custodian.get(f"/v1/sketches/{ok(dataset.ask(**request))['id']}/report"))
        assert claim in report["summary"]


def test_another_seed_or_size_costs_no_second_guard_pass(dataset, monkeypatch):
    scans, scan = [], ThreadScanner.scan
    monkeypatch.setattr(ThreadScanner, "scan", lambda self, job: scans.append(job) or scan(self, job))

    def scans_for(**request):
        scans.clear()
        ok(dataset.ask(**request), 201)
        return len(scans)

    dataset.load(**private_budget(mode="guarded"))
    assert [scans_for(), scans_for(seed=1), scans_for(size=300), scans_for(method="srht")] == [2, 0, 0, 1]
    assert [scans_for(method="countsketch", seed=seed) for seed in (0, 1)] == [2, 1]
    assert [scans_for(epsilon=epsilon) for epsilon in (0.1, 0.2)] == [1, 0]
    dataset.set_policy(columns={"wage": {"bounds": [10, 40]}})
    assert scans_for() == 2


def test_an_open_sketch_of_any_method_reports_the_exact_count(dataset):
    dataset.load(people(1000), mode="open")
    assert {ok(dataset.ask(method=method, where="serial < 777"))["rows"] for method in METHODS} == {777}


def test_progress_is_told_in_twentieths_of_the_published_count():
    told = set()
    progress = Progress(lambda done, total: told.add((done, total)))
    progress.expect(247_199, published_rows=250_000)
    for _ in range(247):
        progress.advance(1000)
    progress.advance(199)
    assert told == {(12_500 * step, 250_000) for step in range(20)}
