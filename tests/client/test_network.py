"""Errors, retries, digests and progress, with a faulty network between the client and the real server."""

import time
from types import SimpleNamespace

import httpx
import pytest

from sketchvault import Client, errors
from sketchvault.client import _connection
from tests.client.support import OLS, client_of
from tests.harness import survey


@pytest.fixture
def waits(monkeypatch):
    """The client's pauses, which pass on a clock of its own."""
    waited = []

    def sleep(seconds):
        waited.append(seconds)
        time.sleep(0.01)

    monkeypatch.setattr(_connection, "time", SimpleNamespace(sleep=sleep, monotonic=lambda: sum(waited)))
    return waited


def losing_first_answer(suffix):
    """The server acts on the first POST to this route, and its answer is lost."""
    seen = []

    def through(request, forward):
        response = forward(request)
        if request.method == "POST" and request.url.path.endswith(suffix):
            seen.append(request)
            if len(seen) == 1:
                raise httpx.ReadError("connection reset")
        return response

    return through, seen


def test_errors_come_back_as_the_servers_own_types(served, client):
    served.load(survey(300), "small", expressions="basic")
    with pytest.raises(errors.DisclosureRisk) as refusal:
        client.sketch("small", "lwage ~ educ", size=50_000)
    assert "max_size" in refusal.value.details
    with pytest.raises(errors.InvalidInput, match="Did you mean 'educ'") as mistake:
        client.fit("survey", "lwage ~ eduk")
    assert mistake.value.code == "unknown_column"
    with pytest.raises(errors.Refused) as unlisted:
        client.fit("small", "lwage ~ I(educ + age)")
    assert unlisted.value.code == "expression_not_allowed"
    with pytest.raises(errors.NotFound):
        client.dataset("nothing")
    with pytest.raises(errors.Forbidden, match="custodian"):
        client.custodian.list_keys()
    with pytest.raises(errors.Unauthenticated):
        Client("http://127.0.0.1", "wrong", http=served.http).whoami()
    with pytest.raises(errors.InvalidInput, match="sise"):
        client.sketch("survey", OLS, sise=100)


def test_a_lost_answer_to_a_release_is_asked_for_again_and_charged_once(served, waits):
    through, seen = losing_first_answer("/sketches")
    client = client_of(served.analyst, through)
    before = client.budget("survey").epsilon.spent
    client.sketch("survey", OLS, size=123, epsilon=1)
    assert len(seen) == 2
    assert client.budget("survey").epsilon.spent == before + 1


@pytest.mark.parametrize(
    ("suffix", "call"),
    [
        ("/versions", lambda custodian: custodian.upload("once", survey(10))),
        ("/keys", lambda custodian: custodian.create_key("once", "analyst")),
    ],
)
def test_what_is_not_safe_to_repeat_is_sent_once(served, waits, suffix, call):
    through, seen = losing_first_answer(suffix)
    with pytest.raises(errors.Unavailable, match="may have been carried out"):
        call(client_of(served.custodian, through).custodian)
    assert len(seen) == 1


def test_the_client_waits_as_long_as_it_is_told_and_for_a_server_that_is_starting(served, waits):
    too_fast = {"title": "", "status": 429, "code": "too_fast", "detail": "Slow down.", "retry_after": 7}
    faults = [httpx.Response(429, json=too_fast), httpx.ConnectError("refused")]

    def through(request, forward):
        fault = faults.pop() if faults else forward(request)
        if isinstance(fault, Exception):
            raise fault
        return fault

    assert client_of(served.custodian, through).custodian.create_key("patient", "analyst").token
    assert waits[1:] == [7]


@pytest.mark.parametrize(
    ("answer", "kind", "retried"),
    [
        (httpx.Response(502, text="<h1>Bad gateway</h1>"), errors.Unavailable, True),
        (httpx.Response(413, text="nginx"), errors.TooLarge, False),
        (httpx.Response(200, text="<h1>Welcome</h1>"), errors.SketchvaultError, False),
        (httpx.Response(308, headers={"Location": "https://127.0.0.1/"}), errors.SketchvaultError, False),
    ],
)
def test_a_proxys_answer_is_one_of_our_errors(served, waits, answer, kind, retried):
    with pytest.raises(kind):
        client_of(served.analyst, lambda *_: answer, retry_seconds=5).whoami()
    assert bool(waits) == retried
    assert sum(waits) <= 5


def test_a_damaged_download_is_refused_and_spares_the_file_it_would_replace(served, tmp_path):
    def through(request, forward):
        response = forward(request)
        if not request.url.path.endswith("/data"):
            return response
        return httpx.Response(200, headers=response.headers, content=response.content.replace(b"7", b"8"))

    client = client_of(served.analyst, through)
    (kept := tmp_path / "sketch.csv").write_text("earlier")
    with pytest.raises(errors.Corrupt):
        client.download(client.release("survey", OLS, size=100), kept)
    with pytest.raises(errors.Corrupt):
        client.sketch("survey", OLS, size=100)
    assert kept.read_text() == "earlier"


def test_an_interrupted_wait_cancels_the_job(served):
    sent = []

    def through(request, forward):
        sent.append(request.method)
        if request.method == "GET":
            raise KeyboardInterrupt
        return forward(request)

    with pytest.raises(KeyboardInterrupt):
        client_of(served.analyst, through).sketch("survey", OLS, size=124)
    assert sent == ["POST", "GET", "DELETE"]


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"), [(1, None, True), (0, True, True), (0, None, False)]
)
def test_progress_shows_on_standard_error_if_somebody_watches(
    served, capsys, monkeypatch, terminal, wanted, shown
):
    monkeypatch.setenv("TTY_COMPATIBLE", str(terminal))
    monkeypatch.setenv("TERM", "xterm")
    client_of(served.analyst, progress=wanted).sketch("survey", OLS, size=125)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert ("Waiting in the queue" in printed.err, "Downloading" in printed.err) == (shown, shown)


@pytest.mark.parametrize("name", ["..", "", "a/../.."])
def test_a_name_cannot_turn_a_call_into_another_route(client, custodian, name):
    with pytest.raises(errors.InvalidInput):
        custodian.resume("survey", name)
    assert client.dataset("survey").version == 1


def test_the_url_and_token_come_from_the_environment_and_are_checked(served, monkeypatch):
    monkeypatch.setenv("SKETCHVAULT_URL", "http://127.0.0.1/v1/")
    monkeypatch.setenv("SKETCHVAULT_TOKEN", served.analyst.token + "\n")
    client = Client(http=served.http)
    assert (client.whoami().name, repr(client)) == ("ana", "Client('http://127.0.0.1')")
    with pytest.raises(errors.InvalidInput, match="http://"):
        Client("127.0.0.1:8000")
    with pytest.raises(errors.Unauthenticated, match="Copy it again"):
        Client(token="sv_…")
