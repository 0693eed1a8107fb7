"""Logs and metrics."""

import json
import logging
import shutil

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from sketchvault.server.logs import JsonFormatter
from sketchvault.vault.datasets import catalogue
from tests.harness import Caller, live_server, problem, wait_until
from tests.operations.support import reopened


def metric(service, name, **labels):
    families = text_string_to_metric_families(service.custodian.get("/metrics").text)
    return sum(
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"sketchvault_{name}" and labels.items() <= sample.labels.items()
    )


def log_lines(service):
    return [json.loads(line) for line in service.log.read_text().split("\n")[1:-1]]


def test_metrics_are_for_custodians_and_count_requests_and_budgets(stored):
    with reopened(stored.folder, stored.tokens) as service:
        problem(service.http.get("/metrics"), 401)
        problem(service.analyst.get("/metrics"), 403)
        problem(service.analyst.get("/v1/sketches/typed-by-the-caller"), 404)
        problem(service.analyst.request("TYPED", "/typed-by-the-caller"), 404)
        assert "typed" not in service.custodian.get("/metrics").text.lower()
        assert metric(service, "requests_total", route="/v1/sketches/{id}", code="not_found") == 1
        assert metric(service, "sketches", dataset="survey") == 4
        assert metric(service, "budget_spent", dataset="survey", budget="epsilon") == 0.3
        assert metric(service, "budget_limit", dataset="survey", budget="exposure") == 1
        assert metric(service, "ledger_entries") == len(service.ledger())


def test_an_unforeseen_error_is_logged_by_place_and_request_but_not_by_its_words(stored, caplog, monkeypatch):
    def fail(*_):
        raise RuntimeError("a row: 48213")

    monkeypatch.setattr(catalogue, "list_datasets", fail)
    caplog.handler.setFormatter(JsonFormatter())
    with reopened(stored.folder, stored.tokens) as service, caplog.at_level(logging.ERROR):
        problem(response := service.analyst.get("/v1/datasets"), 500, "internal_error")
    line = json.loads(caplog.text)
    assert (line["request_id"], line["error"]) == (response.headers["X-Request-Id"], "RuntimeError")
    assert line["trace"][-1].endswith(" fail")
    assert "a row" not in caplog.text + response.text


def test_several_processes_log_json_add_up_their_counts_and_follow_their_supervisor(tmp_path, postgres_url):
    with live_server(tmp_path / "vault", "--workers", "2", database_url=postgres_url) as service:

        def started():
            return [
                psutil.Process(line["pid"]) for line in log_lines(service) if line["message"] == "started"
            ]

        wait_until(lambda: len(started()) == 2, "both processes")
        workers, ids = started(), []
        for paused in workers:  # so that each of the two must answer
            paused.suspend()
            try:
                with httpx.Client(base_url=service.url, timeout=120, trust_env=False) as http:
                    response = Caller(http, service.analyst.token).get("/v1/me?typed-by-the-caller")
            finally:
                paused.resume()
            ids.append(response.headers["X-Request-Id"])
        wait_until(lambda: metric(service, "requests_total", route="/v1/me") == 2, "both counts")

        lines = [line for line in log_lines(service) if line.get("request_id") in ids]
        assert {line["pid"] for line in lines} == {worker.pid for worker in workers}
        assert {(line["route"], line["status"], line["actor"]) for line in lines} == {("/v1/me", 200, "ana")}
        assert not any(text in service.log.read_text() for text in ("typed", service.analyst.token))

        counters = workers[0].environ()["PROMETHEUS_MULTIPROC_DIR"]
        service.process.kill()
        wait_until(
            lambda: sum(line["message"] == "stopped" for line in log_lines(service)) == 2, "both to stop"
        )
        shutil.rmtree(counters)
