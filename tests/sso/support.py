"""oidc-provider from npm on loopback, and a browser made of plain requests."""

import html
import json
import re
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urljoin

import httpx
import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from tests.harness import free_port, stop, wait_until

FOLDER = Path(__file__).with_name("provider")
AUDIENCE = "urn:sketchvault:tests"
CONSOLE = {"oidc_client_id": "console", "oidc_client_secret": "a secret: 100%+"}
ACCOUNTS = {
    "u1": {"email": "ada@uni.example", "email_verified": True, "groups": ["staff"]},
    "u2": {"email": "cleo@uni.example", "email_verified": True, "groups": ["staff", "keepers"]},
    "u3": {"email": "ada@uni.example", "email_verified": False},
}
ADA, CLEO = ACCOUNTS["u1"]["email"], ACCOUNTS["u2"]["email"]


def new_key(kid, algorithm="RS256"):
    """A private JWK."""
    if algorithm == "RS256":
        key = rsa.generate_private_key(65537, 2048)
    else:
        key = ec.generate_private_key(ec.SECP256R1())
    document = jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True)
    document.pop("key_ops", None)
    return document | {"kid": kid}


class RealProvider:
    def __init__(self, http):
        self.http, self.issuer, self.key = http, str(http.base_url), new_key("first")
        self.settings = {"oidc_issuer": self.issuer, "oidc_audience": AUDIENCE}
        self._signers = {}

    def set(self, **changes):
        self.http.put("/control", json=changes).raise_for_status()

    @contextmanager
    def changed(self, **changes):
        self.set(**changes)
        try:
            yield
        finally:
            self.set(**{name: {"keys": [self.key], "outage": None}[name] for name in changes})

    def requests(self, path=None):
        counts = self.http.get("/control").json()
        return counts.get(path, 0) if path else sum(counts.values())

    def token(self, account="u1", *, key=None, header=None, **changes):
        """Signed with the provider's own key, for claims that it would never issue. None drops a member."""
        key = key or self.key
        signer = self._signers.get(key["d"]) or self._signers.setdefault(key["d"], jwt.PyJWK(key))
        claims = {"iss": self.issuer, "aud": AUDIENCE, "sub": account, "exp": int(time.time()) + 600}
        claims = _given(claims | ACCOUNTS.get(account, {}) | changes)
        headers = _given({"kid": key["kid"]} | (header or {}))
        return jwt.PyJWS().encode(_json(claims), signer.key, signer.algorithm_name, headers)

    def approve(self, address, account):
        """Fill in the provider's forms from `address` on. Gives the address that it then sends one to."""
        with httpx.Client(trust_env=False) as browser:
            answer = browser.get(address)
            for _ in range(12):
                if answer.is_redirect:
                    address = urljoin(address, answer.headers["location"])
                    if not address.startswith(f"{self.issuer}/"):
                        return address
                    answer = browser.get(address)
                elif "<form" in answer.text and "deviceInputForm" not in answer.text:
                    hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', answer.text)
                    action = re.search(r'action="([^"]*)"', answer.text)
                    address = urljoin(address, html.unescape(action[1])) if action else address
                    answer = browser.post(address, data=dict(hidden) | {"account": account})
                else:
                    return None
        raise AssertionError("the provider's pages go round in a circle")

    def device_grant(self, account="u1", resource=AUDIENCE):
        """The form that redeems an approved device code."""
        client = {"client_id": "terminal", "resource": resource}
        invitation = self.http.post("/device/auth", data=client | {"scope": "openid email"}).json()
        self.approve(invitation["verification_uri_complete"], account)
        grant_type = "urn:ietf:params:oauth:grant-type:device_code"
        return client | {"grant_type": grant_type, "device_code": invitation["device_code"]}

    def issue(self, account="u1", resource=AUDIENCE):
        return self.http.post("/token", data=self.device_grant(account, resource)).raise_for_status().json()


def _given(members):
    return {name: value for name, value in members.items() if value is not None}


def _json(value):
    return json.dumps(value).encode()


@contextmanager
def running_provider(log):
    port = free_port()
    with log.open("wb") as output, httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as http:
        process = subprocess.Popen(["node", "server.js", str(port)], cwd=FOLDER, stdout=output, stderr=output)

        def answers():
            assert process.poll() is None, log.read_text()
            with suppress(httpx.TransportError):
                return http.get("/control").is_success

        try:
            http.timeout = 60
            wait_until(answers, "the provider to start")
            provider = RealProvider(http)
            callbacks = ["http://127.0.0.1/sign-in/callback"]
            provider.set(keys=[provider.key], accounts=ACCOUNTS, audience=AUDIENCE, redirect_uris=callbacks)
            yield provider
        finally:
            stop(process)
