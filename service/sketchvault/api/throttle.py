"""Token buckets, kept by each server process for itself."""

import math
import threading
import time

from cachetools import LRUCache

from sketchvault.errors import TooFast


class Throttle:
    def __init__(self, per_second: float, burst: int, message: str) -> None:
        self._rate, self._burst, self._message = per_second, burst, message
        self._buckets: LRUCache[str, tuple[float, float]] = LRUCache(100_000)
        self._lock = threading.Lock()

    def take(self, who: str) -> None:
        with self._lock:
            moment = time.monotonic()
            tokens, since = self._buckets.get(who, (self._burst, moment))
            tokens = min(self._burst, tokens + (moment - since) * self._rate)
            if tokens < 1:
                raise TooFast(self._message, retry_after=math.ceil((1 - tokens) / self._rate))
            self._buckets[who] = (tokens - 1, moment)
