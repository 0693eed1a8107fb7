"""How far a long request has got, told coarsely enough not to give away the row count."""

import threading
from collections.abc import Callable

from sqlalchemy.orm import Session

_STEPS = 20


class Progress:
    """Either callback may raise to stop the work, and then nothing is charged.

    `report(rows_done, rows_total)` is called after every block, and `before_commit` inside the
    transaction that charges.
    """

    def __init__(
        self,
        report: Callable[[int, int], None] | None = None,
        before_commit: Callable[[Session], None] | None = None,
    ) -> None:
        self._report, self._before_commit = report, before_commit
        self._lock = threading.Lock()
        self._read = self._published = 0
        self._expected = 1

    def expect(self, rows_to_read: int, *, published_rows: int) -> None:
        self._read, self._expected, self._published = 0, max(rows_to_read, 1), published_rows
        self.advance(0)

    def advance(self, rows: int) -> None:
        if self._report is not None:
            with self._lock:
                self._read += rows
                step = min(self._read * _STEPS // self._expected, _STEPS - 1)
                self._report(self._published * step // _STEPS, self._published)

    def finish(self, session: Session) -> None:
        if self._before_commit is not None:
            self._before_commit(session)
