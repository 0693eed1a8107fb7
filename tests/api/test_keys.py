from datetime import timedelta

from sketchvault.api.gate import Gate
from sketchvault.vault.context.installation import OPERATOR
from sketchvault.vault.identity import keys
from tests.harness import Caller, ok, problem, survey


def issue(service, name="bo", role="analyst", **fields):
    key = ok(service.custodian.post("/v1/keys", {"name": name, "role": role, **fields}), 201)
    return key, Caller(service.http, key["token"])


def test_a_token_is_shown_once_and_stored_nowhere(service):
    key, caller = issue(service)
    secret = key["token"].rpartition("_")[2]
    assert ok(caller.get("/v1/me")) == {"name": "bo", "role": "analyst"}
    assert secret not in service.custodian.get("/v1/keys").text + service.custodian.get("/v1/ledger").text
    stored = b"".join(path.read_bytes() for path in service.data_dir.rglob("*") if path.is_file())
    assert key["id"].encode() in stored
    assert secret.encode() not in stored


def test_a_key_stops_at_its_expiry(service_on_each_database, monkeypatch):
    _, caller = issue(service_on_each_database, expires_in_days=2)
    start = keys.now()
    monkeypatch.setattr(keys, "now", lambda: start + timedelta(hours=47))
    ok(caller.get("/v1/me"))
    monkeypatch.setattr(keys, "now", lambda: start + timedelta(hours=48))
    problem(caller.get("/v1/me"), 401)


def test_rotation_and_revocation_end_the_old_token(service_on_each_database):
    service = service_on_each_database
    key, old = issue(service, expires_in_days=30)
    ok(old.get("/v1/me"))
    successor = ok(service.custodian.post(f"/v1/keys/{key['id']}/rotation"), 201)
    new = Caller(service.http, successor["token"])
    problem(old.get("/v1/me"), 401)
    assert ok(new.get("/v1/me"))["name"] == "bo"
    assert successor["expires_at"] is not None

    assert ok(service.custodian.delete(f"/v1/keys/{successor['id']}"))["revoked_at"] is not None
    problem(new.get("/v1/me"), 401)
    assert [entry["event"] for entry in service.ledger(actor="cus")] == ["key_created", "key_revoked"] * 2


def test_a_revoked_key_is_not_brought_back_by_rotation(service):
    key, _ = issue(service)
    ok(service.custodian.delete(f"/v1/keys/{key['id']}"))
    problem(service.custodian.post(f"/v1/keys/{key['id']}/rotation"), 409, "key_revoked")


def test_a_name_keeps_its_role(service):
    problem(service.custodian.post("/v1/keys", {"name": "ana", "role": "custodian"}), 409, "name_taken")


def test_a_key_that_is_revoked_while_its_request_waits_gets_and_changes_nothing(service, monkeypatch):
    service.load(survey(500), mode="open")
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=100))["id"]
    other, path = service.analyst.token.split("_")[1], "/v1/datasets/survey"
    admitted, sign_in = [], Gate.sign_in

    def revoked_once_inside(gate, request, token):
        actor = sign_in(gate, request, token)
        if actor.name == "bo":
            admitted.append(keys.revoke_key(service.vault, OPERATOR, actor.key))
        return actor

    monkeypatch.setattr(Gate, "sign_in", revoked_once_inside)
    requests = [
        ("GET", f"/v1/sketches/{sketch}/data", {}),
        ("POST", "/v1/fits", {"json": {"sketch": sketch}}),
        ("POST", "/v1/fits", {"json": {"sketch": sketch}, "headers": {"Prefer": "respond-async"}}),
        ("POST", "/v1/sketches", {"json": {"dataset": "survey", "columns": ["age"], "size": 100}}),
        ("POST", f"{path}/exact-fits", {"json": {"formula": "lwage ~ educ"}}),
        ("POST", f"{path}/versions", {"content": survey(500).write_csv().encode()}),
        ("PUT", f"{path}/policy", {"json": {"analysts": ["eve"]}}),
        ("PUT", f"{path}/pauses/ana", {}),
        ("POST", "/v1/keys", {"json": {"name": "eve", "role": "custodian"}}),
        ("POST", f"/v1/keys/{other}/rotation", {}),
        ("DELETE", f"/v1/keys/{other}", {}),
        ("DELETE", path, {}),
    ]
    statuses = []
    for method, route, options in requests:
        _, caller = issue(service, role="custodian")
        statuses.append(caller.request(method, route, **options).status_code)
    assert statuses == [401] * len(admitted) == [401] * len(requests)
    assert service.ledger(actor="bo") == []
