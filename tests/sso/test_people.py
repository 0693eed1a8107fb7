"""What someone who signs in may do, under which name, and what the ledger keeps."""

import pytest
from sqlalchemy import update

from sketchvault.storage.models import LedgerRow
from sketchvault.vault.jobs.runner import JobRunner
from sketchvault.vault.oversight.ledger_check import disagreements
from tests.harness import Caller, ok, problem, survey, wait_until
from tests.sso.support import ADA, CLEO
from tests.sso.test_tokens import me, refused

REQUEST = {"dataset": "survey", "formula": "lwage ~ educ", "size": 100}
LATER = {"Prefer": "respond-async"}
KEEPERS = {"oidc_custodian_group": "keepers"}


def finished(caller, job):
    def ended():
        found = ok(caller.get(f"/v1/jobs/{job}"))
        return found["finished_at"] and found

    return wait_until(ended, "the job")


def faults(vault):
    with vault.database.snapshot() as session:
        return [*vault.ledger.faults(session), *disagreements(session)]


def test_a_person_has_what_a_policy_grants_and_each_entry_names_their_subject(served, provider, database_url):
    with served(database_url=database_url, **KEEPERS) as service:
        ada, cleo = (Caller(service.http, provider.token(account)) for account in ("u1", "u2"))
        service.custodian = cleo
        service.load(survey(5000))
        assert ok(ada.get("/v1/datasets"))["items"] == []
        problem(ada.post("/v1/fits", REQUEST), 404)
        problem(ada.get("/v1/keys"), 403, "wrong_role")
        service.set_policy(analysts=[ADA])
        job = ok(ada.post("/v1/fits", REQUEST | {"robust": True}, headers=LATER), 202)
        fit = finished(ada, job["id"])["result"]
        ada.matrix(ok(ada.post("/v1/sketches", REQUEST)))
        problem(ada.post("/v1/sketches", REQUEST | {"seed": 1, "epsilon": 1}), 403)
        ok(cleo.put(f"/v1/datasets/survey/pauses/{ADA}"))
        problem(ada.post("/v1/sketches", REQUEST | {"seed": 2}), 403, "analyst_paused")
        assert list(ok(ada.get("/v1/datasets/survey/budget"))["exposure"]["by_analyst"]) == [ADA]
        assert ok(cleo.get(f"/v1/sketches/{fit['sketch']}/report"))["requested_by"] == ADA

        entries = [entry for entry in service.ledger() if entry["actor"] != "(operator)"]
        vouched = {(each["actor"], each["details"]["issuer"], each["details"]["subject"]) for each in entries}
        assert vouched == {(ADA, provider.issuer, "u1"), (CLEO, provider.issuer, "u2")}
        events = [entry["event"] for entry in entries]
        assert events.count("first_sign_in") == 2
        assert {"upload", "policy", "charge", "release", "fit", "download", "refusal", "pause"} < set(events)
        assert faults(service.vault) == []
        with service.vault.database.write() as session:
            changed = entries[-1]["details"] | {"subject": "u9"}
            session.execute(update(LedgerRow).filter_by(seq=entries[-1]["seq"]).values(details=changed))
        assert "has been changed" in faults(service.vault)[0]


@pytest.mark.parametrize(
    ("settings", "cases"),
    [
        ({}, [({"groups": ["keepers", "custodian", None], "role": "custodian"}, "analyst")]),
        (
            KEEPERS,
            [
                ({"groups": ["a", "keepers"]}, "custodian"),
                ({"groups": "keepers"}, "custodian"),
                ({"groups": "goalkeepers"}, "analyst"),
                ({"groups": {"keepers": False}}, "analyst"),
                ({"groups": None, "roles": ["keepers"]}, "analyst"),
            ],
        ),
        (
            KEEPERS | {"oidc_groups_claim": "realm.roles"},
            [({"realm": {"roles": ["keepers"]}}, "custodian"), ({"groups": ["keepers"]}, "analyst")],
        ),
    ],
)
def test_custodians_come_only_from_the_named_group(served, provider, settings, cases):
    with served(**settings) as service:
        for claims, role in cases:
            assert ok(me(service, provider.token(**claims)))["role"] == role, claims


def test_a_name_belongs_to_whichever_had_it_first(served, provider):
    with served(oidc_name_claim="login") as service:
        assert "SHARED_NAMES" in refused(service, provider.token(login="ana"), "name_taken")
        ok(service.custodian.delete(f"/v1/keys/{service.analyst.token.split('_')[1]}"))
        refused(service, provider.token(login="ana"), "name_taken")
        refused(service, provider.token(login="cus"), "name_taken")
        assert service.ledger(event="first_sign_in") == []

        bob = provider.token(login="bob", email_verified=False)
        assert ok(me(service, bob))["name"] == "bob"
        problem(service.custodian.post("/v1/keys", {"name": "bob", "role": "analyst"}), 409, "name_taken")
        ok(me(service, bob))
        refused(service, provider.token("u3", login=ADA), "email_unverified")


def test_a_shared_name_shares_grants_but_never_the_role(served, provider):
    with served(oidc_name_claim="login", oidc_shared_names="ana, cus,bob") as service:
        service.load(survey(500), mode="open", analysts=["ana", "cus"])
        ana, cus, bob = (Caller(service.http, provider.token(login=name)) for name in ("ana", "cus", "bob"))
        job = ok(service.analyst.post("/v1/sketches", REQUEST, headers=LATER))["id"]
        assert finished(ana, job)["state"] == "succeeded"
        ok(bob.get("/v1/me"))
        service.new_analyst("bob")

        body = {"formula": "lwage ~ educ"}
        job = ok(service.custodian.post("/v1/datasets/survey/exact-fits", body, headers=LATER), 202)["id"]
        exact = finished(service.custodian, job)["result"]
        assert ok(cus.get("/v1/me"))["role"] == "analyst"
        assert ok(cus.get("/v1/jobs"))["items"] == []
        problem(cus.get(f"/v1/jobs/{job}"), 404)
        problem(cus.get(f"/v1/fits/{exact['id']}"), 404)
    with served(oidc_name_claim="login", oidc_shared_names="ana,cus") as service:
        refused(service, bob.token, "name_taken")


@pytest.mark.parametrize(
    ("afterwards", "code"),
    [({"oidc_custodian_group": "others"}, "not_found"), ({"oidc_issuer": None}, "unauthenticated")],
)
def test_a_waiting_job_runs_with_the_rights_that_are_left(served, provider, monkeypatch, afterwards, code):
    with monkeypatch.context() as idle:
        idle.setattr(JobRunner, "start", lambda _: None)
        with served(**KEEPERS) as service:
            service.load(survey(500), mode="open")
            job = ok(Caller(service.http, provider.token("u2")).post("/v1/sketches", REQUEST, headers=LATER))
    with served(**KEEPERS | afterwards) as service:
        assert finished(service.custodian, job["id"])["error"]["code"] == code
        assert service.ledger(event="release") == []
