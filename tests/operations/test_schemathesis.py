"""Requests generated from the OpenAPI document get no 5xx, and no answer that it does not describe.

SCHEMATHESIS_EXAMPLES=200 searches deeper.
"""

import os

import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.harness import ok, wait_until
from tests.operations.support import OLS, POLICY, reopened

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
EXAMPLES = int(os.environ.get("SCHEMATHESIS_EXAMPLES", "10"))
CSV = b"y,x,g\n1.5,2,a\n2.5,,b\n"


def real_things(service, sketches):
    """Generated names would never be found, and a request that stops at a 404 tests little."""
    analyst, request = service.analyst, {"dataset": "survey", "formula": OLS, "size": 200, "seed": 1}
    job = ok(analyst.post("/v1/sketches", request, headers={"Prefer": "respond-async"}))["id"]
    twin = wait_until(lambda: ok(analyst.get(f"/v1/jobs/{job}"))["result"], "the job")["id"]
    ids = {
        "sketches": sketches[0]["id"],
        "fits": ok(analyst.post("/v1/fits", {"sketch": twin}))["id"],
        "jobs": job,
        "keys": service.new_analyst("bo").token.split("_")[1],
    }
    members = {"dataset": "survey", "sketch": twin, "sketches": [twin, sketches[0]["id"]], "version": None}
    return ids, members | {"where": "age > 30", "weights": None, "columns": None, "size": 100, "count": 2}


def point_at_real_things(case, ids, members):
    path = case.operation.path
    # Uploads and retirement go to another dataset, so that `survey` stays.
    name = (
        "spare" if case.method == "DELETE" or (case.method, path[-9:]) == ("POST", "/versions") else "survey"
    )
    real = {"name": name, "id": ids.get(path.split("/")[2] if path.count("/") > 1 else "")}
    for key in case.path_parameters or ():
        case.path_parameters[key] = real.get(key) or case.path_parameters[key]
    if case.media_type == "application/octet-stream":
        case.body = CSV
    elif isinstance(case.body, dict) and not path.endswith("/policy"):
        case.body.update({key: value for key, value in members.items() if key in case.body})
        if case.body.keys() & {"dataset", "formula"}:
            case.body["formula"] = OLS
        if path.endswith("/noise-quotes"):
            case.body |= {"epsilon": 1, "method": "gaussian", "size": 100}


def test_no_request_gets_a_5xx_or_an_undocumented_answer(stored, subtests):
    with reopened(stored.folder, stored.tokens, max_sketch_cells=100_000, refusals_per_day=10**6) as service:
        service.set_policy(**POLICY | {"exposure": {"total": 1e6}, "dp": {"epsilon": 10_000, "delta": 0.9}})
        ok(service.upload(CSV, "spare"))
        ids, members = real_things(service, stored.sketches)

        async def app(scope, receive, send):
            if scope["type"] == "http":  # the service has been started already
                await service.http.app(scope, receive, send)

        schema, statuses = schemathesis.openapi.from_asgi("/openapi.json", app), []
        # Whatever changes policies or takes things away comes last.
        operations = [each.ok() for each in schema.get_all_operations()]
        operations.sort(key=lambda each: (each.method in ("put", "delete"), each.method == "delete"))

        def search(operation):
            valid = operation.as_strategy(schemathesis.GenerationMode.POSITIVE)
            invalid = operation.as_strategy(schemathesis.GenerationMode.NEGATIVE)
            for cases, real, examples in ((valid, True, EXAMPLES), (valid | invalid, False, EXAMPLES // 2)):
                run(cases, real, examples)

        def run(cases, real, examples):
            @seed(7)
            @settings(
                max_examples=examples,
                phases=[Phase.generate],
                database=None,
                deadline=None,
                suppress_health_check=list(HealthCheck),
            )
            @given(cases, st.sampled_from([service.custodian, service.analyst]))
            def check(case, caller):
                if real:
                    point_at_real_things(case, ids, members)
                response = case.call(headers={"Authorization": f"Bearer {caller.token}"})
                statuses.append((case.operation.label, response.status_code))
                case.validate_response(response, checks=CHECKS)

            check()

        for operation in operations:
            with subtests.test(operation.label):
                search(operation)

        failed = [job["error"] for job in ok(service.custodian.get("/v1/jobs"))["items"] if job["error"]]
        assert all(error["status"] < 500 for error in failed)
    reached = {label for label, status in statuses if status < 300}
    print(len(statuses), len(operations), {each.label for each in operations} - reached)
    assert len(reached) >= 0.8 * len(operations)
