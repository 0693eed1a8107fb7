import threading
from contextlib import contextmanager

import pytest

from sketchvault.storage.tables import StoredTable
from sketchvault.vault.jobs import runner
from tests.harness import wait_until


class Scans:
    """Counts the rows that this process reads from stored tables, and holds the readers up at will."""

    def __init__(self):
        self.rows = self.held = 0
        self._limit, self._changed = None, threading.Condition()

    def count(self, rows):
        with self._changed:
            self.rows, self.held = self.rows + rows, self.held + 1
            assert self._changed.wait_for(lambda: self._limit is None or self.rows <= self._limit, 120)
            self.held -= 1

    def hold(self, after_rows=0):
        with self._changed:
            self._limit = None if after_rows is None else self.rows + after_rows
            self._changed.notify_all()

    @contextmanager
    def holding(self, after_rows=0):
        self.hold(after_rows)
        try:
            yield
        finally:
            self.hold(None)

    def wait(self, count=1):
        def reached():
            with self._changed:
                return self.held >= count

        wait_until(reached, "a scan to be held up")


@pytest.fixture
def scans(monkeypatch):
    scans, batches = Scans(), StoredTable.batches

    def counted(*arguments):
        for batch in batches(*arguments):
            scans.count(batch.num_rows)
            yield batch

    monkeypatch.setattr(StoredTable, "batches", counted)
    monkeypatch.setattr(runner, "_REPORT_SECONDS", 0)
    return scans
