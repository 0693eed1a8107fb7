"""Which bearer tokens the API takes, with nothing set but the issuer and the audience."""

import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwt.utils import base64url_encode
from pydantic import ValidationError

from sketchvault.settings import Settings
from tests.harness import Caller, in_process, ok, problem
from tests.sso.support import ADA, AUDIENCE, new_key


@pytest.fixture(scope="module")
def service(provider, tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("tokens") / "vault", **provider.settings) as running:
        yield running


def me(service, token):
    return Caller(service.http, token).get("/v1/me")


def refused(service, token, code="invalid_token"):
    return problem(me(service, token), 401, code)["detail"]


def segment(document):
    return base64url_encode(json.dumps(document).encode()).decode()


def test_the_providers_access_token_passes_and_its_other_tokens_do_not(service, provider):
    issued = provider.issue("u2")
    assert ok(me(service, issued["access_token"])) == {"name": "cleo@uni.example", "role": "analyst"}
    assert "another audience" in refused(service, issued["id_token"])
    assert "another audience" in refused(service, provider.issue(resource="urn:other")["access_token"])
    assert ok(service.analyst.get("/v1/me"))["name"] == "ana"


def test_a_real_id_token_fails_even_where_the_client_is_the_audience(served, provider):
    with served(oidc_audience="terminal", oidc_name_claim="sub") as service:
        assert "ID token" in refused(service, provider.issue()["id_token"])


def test_a_forged_token_is_refused(service, provider):
    header, _, signature = provider.token().split(".")
    other_claims = provider.token("u2").split(".")[1]
    stranger = new_key("first")
    public = {name: stranger[name] for name in ("kty", "n", "e")}
    for token in (
        f"{header}.{other_claims}.{signature}",
        f"{header}.{other_claims}.",
        provider.token(key=stranger),
        provider.token(key=stranger, header={"kid": None, "jwk": public}),
        provider.token(key=stranger, header={"kid": "mine", "jku": f"{provider.issuer}/planted"}),
    ):
        assert "signature" in refused(service, token)
    assert provider.requests("/planted") == 0


@pytest.mark.parametrize("algorithm", ["none", "None", "HS256", None, ["RS256"]])
def test_an_unsigned_token_is_refused_as_is_one_keyed_by_the_public_key(service, provider, algorithm):
    signed = f"{segment({'alg': algorithm, 'kid': 'first'})}.{provider.token().split('.')[1]}"
    public = jwt.PyJWK(provider.key).key.public_key()
    secret = public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    for signature in (b"", hmac.digest(secret, signed.encode(), "sha256")):
        assert "unsigned" in refused(service, f"{signed}.{base64url_encode(signature).decode()}")


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"exp": 1_700_000_000}, "expired"),
        ({"exp": None}, "lacks the claim 'exp'"),
        ({"exp": "never"}, "malformed"),
        ({"nbf": 2**33}, "not valid yet"),
        ({"aud": "urn:other"}, "another audience"),
        ({"aud": AUDIENCE + "x"}, "another audience"),
        ({"aud": None}, "lacks the claim 'aud'"),
        ({"iss": "https://other.example"}, "another issuer"),
        ({"iss": None}, "another issuer"),
        ({"sub": None}, "lacks the claim 'sub'"),
        ({"sub": "a\0b"}, "subject"),
        ({"nonce": "n"}, "ID token"),
        ({"at_hash": "h"}, "ID token"),
        ({"typ": "ID"}, "ID token"),
        ({"token_use": "id"}, "ID token"),
        ({"azp": AUDIENCE}, "ID token"),
        ({"header": {"typ": "logout+jwt"}}, "other kind"),
        ({"cnf": {"jkt": "x"}}, "bound to a key"),
    ],
)
def test_a_signed_token_with_a_wrong_claim_is_refused_with_the_cause(service, provider, changes, why):
    assert why in refused(service, provider.token(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"aud": ["urn:other", AUDIENCE]},
        {"header": {"kid": None}},
        {"typ": "Bearer", "nonce": "n"},
        {"azp": AUDIENCE, "scp": "use"},
        {"email_verified": "true"},
    ],
)
def test_the_shapes_that_other_providers_issue_pass(service, provider, changes):
    assert ok(me(service, provider.token(**changes)))["name"] == ADA


def test_clocks_may_differ_by_seconds_and_not_by_a_minute(service, provider):
    ok(me(service, provider.token(iat=int(time.time()) + 20)))
    assert "expired" in refused(service, provider.token(exp=int(time.time()) - 60))


def test_rubbish_is_refused_in_plain_words(service):
    nested = base64url_encode(b"[" * 5000).decode()
    for token in ("x", "a.b.c", "..", f"{segment([])}.{segment([])}.", f"{nested}.{nested}."):
        assert "neither a key's token nor a JWT" in refused(service, token)
    assert "key is unknown" in refused(service, "sv_0", "unauthenticated")


@pytest.mark.parametrize("verified", [False, None, "false", 1])
def test_an_unverified_address_is_no_identity(service, provider, verified):
    refused(service, provider.token(email_verified=verified), "email_unverified")


@pytest.mark.parametrize(
    "name", [None, "", 7, [ADA], "(operator)", "a/b", "ana ", "a\nb", "\ud800", "x" * 129]
)
def test_a_claim_that_cannot_be_a_name_is_refused(service, provider, name):
    refused(service, provider.token(email=name), "no_name")


def test_with_no_issuer_nothing_changes_and_nothing_calls_out(served, provider):
    before = provider.requests()
    with served(oidc_issuer=None, oidc_client_id="console") as service:
        assert "key is unknown" in refused(service, provider.token(), "unauthenticated")
        problem(service.http.get("/sso"), 404, "no_provider")
        assert "institution" not in service.http.get("/sign-in").text
        assert service.http.get("/sign-in/provider").status_code == 404
    assert provider.requests() == before


def test_an_issuer_needs_https_and_an_audience():
    for issuer in ("https://id.example/realms/a", "http://localhost:1", "http://[::1]:1"):
        assert Settings(oidc_issuer=issuer, oidc_audience="a").oidc_issuer == issuer
        with pytest.raises(ValidationError, match="needs an audience"):
            Settings(oidc_issuer=issuer)
    hosts = ("id.example", "127.0.0.1.example", "localhost@id.example", "localhost:x")
    for issuer in (*(f"http://{host}" for host in hosts), "id.example", "https://", "https://id.example?a"):
        with pytest.raises(ValidationError, match="https://"):
            Settings(oidc_issuer=issuer, oidc_audience="a")
