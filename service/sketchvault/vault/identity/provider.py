"""The identity provider, as one server process knows it: its endpoints and its signing keys.

Nothing is fetched until someone signs in. Anyone can send a token that names an unknown key, so fetches are
rationed, and few threads may wait for the provider: the others are left for holders of Sketchvault's keys.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import Any

from pydantic import BaseModel

from sketchvault.errors import Unavailable
from sketchvault.openid.calls import Endpoints, ask, discover, provider_fault

FRESH_SECONDS = 300
"""After this the keys are fetched again, so that one which was withdrawn stops working."""
STALE_SECONDS = 3600
"""While the provider is down, its keys are trusted until they are this old."""
FETCH_BURST, FETCH_EVERY_SECONDS = 3, 10
_MAX_WAITING = 12

log = logging.getLogger(__name__)


class _KeySet(BaseModel):
    keys: list[dict[str, Any]]


@dataclass(frozen=True)
class Published:
    endpoints: Endpoints
    keys: list[dict[str, Any]]
    fetched_at: float


class Provider:
    def __init__(self, issuer: str) -> None:
        self.issuer = issuer
        self._published: Published | None = None
        self._failure = provider_fault("has not answered yet")
        self._failing = False
        self._fetching = threading.Lock()
        self._waiting = threading.BoundedSemaphore(_MAX_WAITING)
        self._ration, self._rationed_at = float(FETCH_BURST), monotonic()

    def published(self) -> Published:
        known = self._published
        if known is None or monotonic() - known.fetched_at > STALE_SECONDS:
            return self.newer_than(known, or_fail=True)
        if monotonic() - known.fetched_at > FRESH_SECONDS and self._fetching.acquire(blocking=False):
            try:
                self._fetch()
            finally:
                self._fetching.release()
        return self._published or known

    def newer_than(self, known: Published | None, *, or_fail: bool = False) -> Published:
        """What is published now, or `known` again if the ration is spent. Raises if the provider is down."""
        with self.patience(), self._fetching:
            if self._published is known:
                self._fetch()
            found, failure = self._published, self._failure
            if found is None or (found is known and (self._failing or or_fail)):
                raise Unavailable(failure.message, code=failure.code, **failure.details)
            return found

    @contextmanager
    def patience(self) -> Iterator[None]:
        """Around anything that waits for the provider."""
        if not self._waiting.acquire(timeout=0 if self._failing else 1):
            raise provider_fault("is slow to answer")
        try:
            yield
        finally:
            self._waiting.release()

    def _fetch(self) -> None:
        moment = monotonic()
        self._ration = min(FETCH_BURST, self._ration + (moment - self._rationed_at) / FETCH_EVERY_SECONDS)
        self._rationed_at = moment
        if self._ration < 1:
            return
        self._ration -= 1
        try:
            endpoints = discover(self.issuer)
            self._published = Published(endpoints, ask(_KeySet, endpoints.jwks_uri).keys, monotonic())
            self._failing = False
        except Unavailable as failure:
            log.warning("identity provider out of use", extra={"cause": failure.message})
            self._failure, self._failing = failure, True
