"""Ordinary work on the Angrist-Krueger census is not refused under the default policy."""

import pytest

from tests.harness import coefficient, ok

OLS = "lwage ~ educ + C(yob)"
IV = "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]"


def test_the_papers_four_sketches_pass_within_one_default_budget(dataset, census_file):
    dataset.load(census_file)
    for method in ("gaussian", "countsketch", "srht"):
        educ = coefficient(ok(dataset.ask(OLS, route="/v1/fits", method=method, size=15_283)), "educ")
        # The error's own relative SD is 0.8%; five SDs fail once in 1.7 million.
        assert educ["std_error"] == pytest.approx(0.00143, rel=0.05)
        assert abs(educ["estimate"] - 0.08016) < 5 * educ["std_error"]
    assert ok(dataset.ask(IV, route="/v1/fits", size=61_133))["dropped"] == []
    guards = [entry["details"]["guard"] for entry in dataset.events("release")]
    assert [guard["max_leverage"] for guard in guards] == pytest.approx([0.000430] * 3 + [0.000559], abs=5e-7)
    assert [guard["exposure"] for guard in guards] == pytest.approx([0.0427] * 3 + [0.1709], abs=5e-5)
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(0.186, abs=5e-4)


def test_the_papers_countsketch_for_2sls_is_refused(dataset, census_file):
    """It has four rows to a bucket, and would hold about 4,330 records verbatim."""
    dataset.load(census_file)
    assert dataset.refusal(IV, method="countsketch", size=61_133)["max_size"] == 16_384
