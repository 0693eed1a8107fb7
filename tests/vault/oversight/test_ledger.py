import csv
import io
import json

import pytest

from sketchvault.errors import Unavailable
from sketchvault.storage.ledger import Ledger
from tests.harness import ok, problem


def work(service):
    service.load()
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=200), 201)
    ok(service.analyst.sketch(formula="lwage ~ educ", size=200), 200)
    service.analyst.matrix(sketch)
    ok(service.analyst.post("/v1/fits", {"sketch": sketch["id"]}))
    problem(service.analyst.sketch(formula="lwage ~ educ", where="age > 200"), 403)
    ok(service.custodian.post("/v1/datasets/survey/exact-fits", {"formula": "lwage ~ educ"}))
    return sketch


def test_every_event_is_logged_and_can_be_filtered_and_paged(service_on_each_database):
    service = service_on_each_database
    sketch = work(service)
    entries = service.ledger(dataset="survey")
    assert [(entry["event"], entry["actor"]) for entry in entries] == [
        ("upload", "cus"),
        ("policy", "cus"),
        *((event, "ana") for event in ("charge", "survey", "charge", "release")),
        ("reuse", "ana"),
        ("download", "ana"),
        ("fit", "ana"),
        *((event, "ana") for event in ("charge", "survey", "refusal")),
        ("exact_fit", "cus"),
    ]
    assert service.ledger(sketch=sketch["id"]) == entries[4:9]
    assert service.ledger(actor="ana", event="refusal") == [entries[11]]
    assert service.ledger(since=entries[2]["at"], until=entries[4]["at"]) == entries[2:4]

    paged, query = [], {"dataset": "survey", "limit": 5, "order": "newest"}
    for _ in range(3):
        page = ok(service.custodian.get("/v1/ledger", params=query))
        paged += page["items"]
        query["cursor"] = page["next"]
    assert (paged, page["next"]) == (entries[::-1], None)


def test_exports_hold_every_entry_and_no_spreadsheet_formula(service):
    work(service)
    ok(service.custodian.post("/v1/datasets/odd/versions?filename==cmd()", content=b"=a,+b\n1,2\n3,4\n"))
    entries = service.ledger()
    lines = service.custodian.get("/v1/ledger/export").text.splitlines()
    assert [json.loads(line) for line in lines] == entries
    rows = list(csv.DictReader(io.StringIO(service.custodian.get("/v1/ledger/export?format=csv").text)))
    assert [json.loads(row["details"]) for row in rows] == [entry["details"] for entry in entries]
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())


@pytest.mark.parametrize("what", ["release", "download", "fit"])
def test_nothing_is_sent_unless_it_has_been_logged(service, monkeypatch, what):
    service.load()
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=200))
    requests = {
        "release": lambda: service.analyst.sketch(formula="lwage ~ age", size=200),
        "download": lambda: service.analyst.get(f"/v1/sketches/{sketch['id']}/data"),
        "fit": lambda: service.analyst.post("/v1/fits", {"sketch": sketch["id"]}),
    }

    def fail(*_, **__):
        raise Unavailable("The ledger cannot be written.")

    monkeypatch.setattr(Ledger, "append", fail)
    problem(requests[what](), 503)
    assert ok(service.analyst.get("/v1/sketches"))["items"] == [sketch]
