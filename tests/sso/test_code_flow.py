"""The console's sign-in, request by request."""

import re
import time
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
from starlette.testclient import TestClient

from sketchvault.server.app import create_app
from sketchvault.vault.context.installation import Vault
from sketchvault.vault.identity import code_flow
from tests.harness import in_process
from tests.sso.support import ADA, CONSOLE

HOME = "http://127.0.0.1"


@pytest.fixture(scope="module")
def service(provider, tmp_path_factory):
    provider.set(redirect_uris=[f"{HOME}/sign-in/callback"])
    settings = provider.settings | CONSOLE | {"oidc_custodian_group": "keepers"}
    with in_process(tmp_path_factory.mktemp("code-flow") / "vault", **settings) as running:
        yield running


def query_of(address):
    return dict(parse_qsl(urlsplit(address).query))


def altered(address, **changes):
    return f"{address.partition('?')[0]}?{urlencode(query_of(address) | changes)}"


class Browser(TestClient):
    def __init__(self, app, provider, cookies=None):
        super().__init__(app, base_url=HOME, follow_redirects=False, cookies=cookies)
        self.provider = provider

    def begin(self, **query):
        return self.get("/sign-in/provider", params=query).headers["location"]

    def callback(self, account="u1", **query):
        return self.provider.approve(self.begin(**query), account)

    def who(self):
        found = re.search(r'<b>(.*)</b> <span class="role">(\w+)', self.get("/").text)
        return found and found.groups()

    def turned_away(self, callback):
        answer = self.get(callback)
        assert self.who() is None
        return re.search(r'role="alert"[^>]*>(.*?)</p>', answer.text)[1]


@pytest.fixture
def visitor(service, provider):
    return Browser(service.app, provider)


def test_another_server_process_can_finish_a_sign_in(service, provider, visitor):
    callback = visitor.callback("u2", next="/ledger?event=fit")
    with Vault(service.vault.settings) as vault:
        elsewhere = Browser(create_app(vault), provider, visitor.cookies)
        assert elsewhere.get(callback).headers["location"] == "/ledger?event=fit"
    assert Browser(service.app, provider, elsewhere.cookies).who() == ("cleo@uni.example", "custodian")
    assert visitor.who() is None  # the cookie from before signs nobody in


def test_a_sign_in_leads_to_no_other_site(visitor):
    assert visitor.get(visitor.callback(next="//other.example")).headers["location"] == "/"
    assert visitor.who() == (ADA, "analyst")


def test_a_replayed_answer_or_code_is_refused(service, provider, visitor):
    callback = visitor.callback()
    copy = Browser(service.app, provider, visitor.cookies)
    assert visitor.get(callback).is_redirect
    redeemed = provider.requests("/token")
    assert "has been used" in copy.turned_away(callback)
    assert provider.requests("/token") == redeemed
    fresh_state = query_of(copy.begin())["state"]
    assert "invalid_grant" in copy.turned_away(altered(callback, state=fresh_state))


def test_an_answer_is_good_only_in_the_browser_that_asked(service, provider, visitor):
    callback, other = visitor.callback(), Browser(service.app, provider)
    assert "another browser" in other.turned_away(callback)
    assert "another browser" in other.turned_away(callback)  # now with a cookie of its own
    # With a state of its own it lacks the code's PKCE verifier.
    assert "invalid_grant" in other.turned_away(altered(callback, state=query_of(other.begin())["state"]))


def test_a_wrong_state_issuer_or_nonce_is_refused(provider, visitor):
    callback = visitor.callback()
    for state in ("", "é", query_of(callback)["state"][:-8]):
        assert "out of date" in visitor.turned_away(altered(callback, state=state))
    assert "Another issuer" in visitor.turned_away(altered(callback, iss="https://other.example"))
    assert "nonce" in visitor.turned_away(provider.approve(altered(visitor.begin(), nonce="old"), "u1"))


def test_a_state_runs_out(visitor, monkeypatch):
    callback, later = visitor.callback(), time.time() + code_flow.STATE_SECONDS + 2
    monkeypatch.setattr(time, "time", lambda: later)
    assert "out of date" in visitor.turned_away(callback)


def test_the_page_says_why_a_person_is_turned_away(provider, visitor):
    assert "access_denied" in visitor.turned_away(visitor.callback(""))
    assert "verified" in visitor.turned_away(visitor.callback("u3"))
    callback = visitor.callback()
    assert "&lt;b&gt;" in visitor.turned_away(altered(callback, error="<b>"))
    with provider.changed(outage="drop"):
        assert "The identity provider cannot be reached" in visitor.turned_away(callback)


@pytest.mark.parametrize(
    ("account", "in_id_token"),
    [("u3", {"email_verified": True}), ("u2", {"email": ADA})],
)
def test_an_address_is_verified_only_by_what_speaks_of_it(visitor, monkeypatch, account, in_id_token):
    verified = code_flow.tokens.id_claims

    def id_claims(*given):
        return {name: value for name, value in verified(*given).items() if "email" not in name} | in_id_token

    monkeypatch.setattr(code_flow.tokens, "id_claims", id_claims)
    assert "verified" in visitor.turned_away(visitor.callback(account))


def test_an_access_token_buys_no_console_sign_in(provider, visitor):
    csrf = re.search(r'name="csrf" value="(\w+)"', visitor.get("/sign-in").text)[1]
    assert "key is unknown" in visitor.post("/sign-in", data={"csrf": csrf, "token": provider.token()}).text
    assert visitor.who() is None


def test_a_public_client_signs_in_and_the_sign_in_ends_with_the_trust(served, provider, database_url):
    provider.set(redirect_uris=[f"{HOME}/sign-in/callback"])
    with served(oidc_client_id="public-console", database_url=database_url) as service:
        visitor = Browser(service.app, provider)
        visitor.get(visitor.callback())
        assert visitor.who() == (ADA, "analyst")
    with served(oidc_issuer=None, database_url=database_url) as service:
        assert Browser(service.app, provider, visitor.cookies).who() is None
