"""A real server, under a path prefix, behind the real nginx and Caddy."""

import json
import re
import ssl
import time
from contextlib import contextmanager

import httpx
import numpy as np
import polars as pl
import psutil
import pytest

from sketchvault import Client, errors
from sketchvault.settings import Settings
from tests.harness import Service, in_process, ok, problem, survey
from tests.operations.neighbours import caddy, from_the_manual, nginx
from tests.operations.support import tokens_of

PREFIX = "/vault"
WIDE = "w" * 64  # the longest name makes the longest headers
NAMES = [f"x{k}" for k in range(20)]


@pytest.fixture(scope="module")
def server(servers, tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("proxied") / "vault") as service:
        service.load(survey(2000), mode="open")
        table = pl.DataFrame(np.random.default_rng(0).uniform(1, 2, (2000, len(NAMES))), NAMES)
        columns = {name: {"bounds": [1, 2]} for name in NAMES}
        service.load(table, WIDE, mode="private", columns=columns, dp={"epsilon": 100, "delta": 1e-4})
    with servers.server(service.data_dir, tokens_of(service), path_prefix=PREFIX) as running:
        running.address = running.http.base_url.netloc.decode()
        yield running


@contextmanager
def through(url, server, authority=None):
    verify = ssl.create_default_context(cafile=authority)
    with httpx.Client(base_url=url + PREFIX, verify=verify, timeout=180, trust_env=False) as http:
        service = Service(http, None, tokens_of(server))
        service.url, service.authority = url + PREFIX, authority
        yield service


@pytest.fixture(scope="module")
def behind_plain_nginx(server):
    """With every default, and stripping the prefix."""
    location = f"location {PREFIX}/ {{ proxy_pass http://{server.address}/; }}"
    with nginx(location) as url, through(url, server) as service:
        yield service


@pytest.fixture(scope="module")
def behind_nginx(server):
    with nginx(from_the_manual("nginx", server.address)) as url, through(url, server) as service:
        yield service


@pytest.fixture(scope="module")
def behind_caddy(server):
    with (
        caddy(from_the_manual("caddyfile", server.address)) as (url, authority),
        through(url, server, authority) as service,
    ):
        yield service


def test_a_private_sketch_of_any_width_passes_nginxs_default_buffers(behind_plain_nginx):
    analyst, with_header = behind_plain_nginx.analyst, []
    for width in range(10, 21):
        sketch = ok(analyst.sketch(WIDE, columns=NAMES[: width - 1], size=50, epsilon=1))
        answer = analyst.get(f"/v1/sketches/{sketch['id']}/data", params={"format": "json"})
        assert ok(answer)["privacy"]["noise"] == sketch["privacy"]["noise"]
        assert "biased" in answer.headers["sketchvault-warning"]
        if "sketchvault-noise" in answer.headers:
            assert json.loads(answer.headers["sketchvault-noise"]) == sketch["privacy"]["noise"]
            with_header.append(width)
    print("widths", with_header)
    assert 10 in with_header
    assert 20 not in with_header


def test_a_long_way_back_passes_nginxs_default_buffers(behind_plain_nginx):
    answer = behind_plain_nginx.http.get("/ledger", params={"actor": "+" * 2000})
    assert (answer.status_code, answer.headers["location"]) == (303, f"{PREFIX}/sign-in")


@pytest.mark.parametrize("proxy", ["behind_plain_nginx", "behind_nginx", "behind_caddy"])
def test_the_console_and_the_client_work_under_the_prefix(request, proxy):
    service = request.getfixturevalue(proxy)
    http = service.http
    form = http.get("/keys", follow_redirects=True)
    fields = dict(re.findall(r'name="(csrf|next)" value="(.*?)"', form.text))
    action = form.url.join(re.search(r'action="(.*?)"', form.text)[1])
    page = http.post(action, data=fields | {"token": service.custodian.token}, follow_redirects=True)
    assert (page.status_code, page.url) == (200, f"{service.url}/keys")
    for address in re.findall(r'(?:href|src)="(/.*?)"', page.text):
        assert http.get(page.url.join(address)).status_code == 200, address

    for prefer in ("", "respond-async"):
        body = {"dataset": "survey", "formula": "lwage ~ educ", "size": 50}
        made = service.analyst.post("/v1/sketches", body, headers={"Prefer": prefer})
        assert ok(service.analyst.get(made.url.join(made.headers["location"])))["id"] == ok(made)["id"]
    client = Client(service.url, service.analyst.token, http=http)
    assert client.sketch("survey", "lwage ~ age", size=60).to_numpy().shape == (60, 3)


def test_the_manuals_nginx_takes_a_large_upload_and_passes_on_the_host(behind_nginx):
    content = survey(30_000).write_csv().encode()
    assert len(content) > 2**20  # nginx's default limit
    assert ok(behind_nginx.upload(content, "large"), 201)["rows"] == 30_000
    assert f"{behind_nginx.url}/v1/datasets" in behind_nginx.http.get("/docs").text


def test_the_server_keeps_an_idle_connection_for_longer_than_caddy_does(server, behind_caddy):
    """Whoever closes first may meet the other's request on its way, and a POST is not sent again."""

    def peers():
        return {
            each.raddr for each in server.process.net_connections() if each.status == psutil.CONN_ESTABLISHED
        }

    ok(behind_caddy.analyst.get("/v1/me"))
    before = peers()
    time.sleep(6)  # uvicorn's own limit is 5 s
    assert peers() >= before != set()
    ok(behind_caddy.analyst.sketch(formula="lwage ~ educ", size=70))
    assert peers() == before
    assert Settings().keep_alive_seconds > 120  # Caddy's


def test_a_private_authority_is_told_with_its_mend(behind_caddy, monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    url, token = behind_caddy.url, behind_caddy.analyst.token
    with Client(url, token) as client, pytest.raises(errors.Unavailable, match="set SSL_CERT_FILE"):
        client.whoami()
    monkeypatch.setenv("SSL_CERT_FILE", str(behind_caddy.authority))
    with Client(url, token) as client:
        assert client.whoami().name == "ana"


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/v1/datasets", "/docs", "/v1/sketches/none"])
def test_head_answers_as_get_does(server, path):
    head, get = (server.analyst.request(method, path) for method in ("HEAD", "GET"))
    assert (head.status_code, head.content) == (get.status_code, b"")
    assert head.headers["content-length"] == get.headers["content-length"]


def test_allow_lists_every_method_of_a_path(server):
    for path, operations in ok(server.http.get("/openapi.json"))["paths"].items():
        answer = server.analyst.request("OPTIONS", PREFIX + re.sub(r"\{\w+\}", "1", path))
        problem(answer, 405)
        expected = {method.upper() for method in operations} | ({"HEAD"} if "get" in operations else set())
        assert set(answer.headers["allow"].split(", ")) == expected, path
