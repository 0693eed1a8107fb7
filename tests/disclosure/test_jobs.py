"""A job's progress tells nothing of the rows, and cancelling it takes back no charge."""

import pytest
from sqlalchemy import event

from sketchvault.storage.models import JobRow
from tests.harness import ok
from tests.register import Dataset, people, private_budget
from tests.vault.jobs.support import ended, result, submit

# So long a filter is evaluated in blocks of 32,768 rows, which is exactly 16 twentieths of 40,960.
LONG_FILTER = " and ".join(f"wage > {step / 10}" for step in range(40))


@pytest.fixture
def progress(scans):
    """Every value that polling a job could show."""
    values = []

    def note(_job, value, *_):
        values.append(value)

    event.listen(JobRow.rows_done, "set", note)
    yield values
    event.remove(JobRow.rows_done, "set", note)


@pytest.mark.parametrize(
    ("policy", "fields", "tells"),
    [
        ({"mode": "open"}, {}, True),
        ({"mode": "guarded"}, {}, False),
        (private_budget(), {"epsilon": 1}, False),
    ],
    ids=["open", "guarded", "private"],
)
def test_progress_on_two_tables_that_publish_the_same_count(dataset, progress, policy, fields, tells):
    shown = []
    for rows in (40_960, 40_961):
        table = Dataset(dataset.service, f"{dataset.name}{rows}")
        table.load(people(rows), **policy)
        progress.clear()
        job = submit(table.analyst, table.request(where=LONG_FILTER, **fields))
        result(table.analyst, job)
        assert tells or job["rows_total"] == 41_000
        shown.append({round(20 * done / job["rows_total"]) for done in progress})
    assert (shown[0] != shown[1]) == tells


def test_a_pooled_fit_that_is_cancelled_once_it_has_read_rows(dataset, scans):
    def cancelled():
        with scans.holding():
            job = submit(dataset.analyst, dataset.request(count=3), "/v1/pooled-fits")
            scans.wait()
            ok(dataset.analyst.delete(f"/v1/jobs/{job['id']}"))
        assert ended(dataset.analyst, job)["state"] == "cancelled"
        return dataset.budget()["exposure"]["spent"]

    dataset.load(mode="open")
    assert cancelled() == 0

    dataset.set_policy(mode="guarded")
    entries = len(dataset.events("charge"))
    assert cancelled() >= 0.075
    assert len(dataset.events("charge")) > entries
    assert dataset.events("cancel")

    pooled = ok(dataset.ask(route="/v1/pooled-fits", count=3))
    charges = [ok(dataset.analyst.get(f"/v1/sketches/{each}"))["exposure"] for each in pooled["sketches"]]
    once = sum(charge**2 for charge in [0.075, *charges]) ** 0.5
    assert dataset.budget()["exposure"]["spent"] == pytest.approx(once, rel=1e-3)
