"""The threads that take queued jobs from the database and run them."""

import logging
import threading
import time
from datetime import timedelta
from typing import Any

from pydantic import BaseModel, TypeAdapter
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from sketchvault.contract.common import problem_for
from sketchvault.contract.sketches import ExactFitRequest, FitRequest, PoolRequest, SketchRequest
from sketchvault.errors import SketchvaultError, Unavailable
from sketchvault.releases import keys
from sketchvault.releases.exact_fits import fit_exactly
from sketchvault.releases.fits import fit_sketch, pool_fits
from sketchvault.releases.jobs import UNFINISHED
from sketchvault.releases.progress import Progress
from sketchvault.releases.release import release
from sketchvault.releases.vault import OPERATOR, Vault
from sketchvault.storage.models import JobRow, now

_POLL_SECONDS = 1.0
_REPORT_SECONDS = 0.2
_MAX_ATTEMPTS = 3
_KEPT_FOR = timedelta(days=7)
_RUNNING = ("running", "finishing")

log = logging.getLogger(__name__)


class _Stopped(Exception):
    """The job was cancelled, or this process is shutting down."""


class JobRunner:
    def __init__(self, vault: Vault) -> None:
        self._vault = vault
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=self._work, name="job", daemon=True)
            for _ in range(vault.settings.max_running_jobs)
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Running jobs go back to the queue, for the next process."""
        self._stopping.set()
        while any(thread.is_alive() for thread in self._threads):
            self._vault.job_submitted.set()
            time.sleep(0.005)

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._vault.job_submitted.clear()
                if job := self._claim():
                    self._run(job)
                    continue
            except Exception:
                log.exception("job runner error")
            self._vault.job_submitted.wait(_POLL_SECONDS)

    def _next(self, session: Session) -> JobRow | None:
        """The oldest job that is queued, or whose process has died."""
        unfinished = select(JobRow).where(JobRow.state.in_(UNFINISHED)).order_by(JobRow.created_at)
        rows = session.scalars(unfinished).all()
        return next(
            (row for row in rows if row.owner is None or not self._vault.files.is_alive(row.owner)), None
        )

    def _claim(self) -> JobRow | None:
        with self._vault.database.read() as session:
            if self._next(session) is None:
                return None
        with self._vault.database.write() as session:
            session.execute(delete(JobRow).where(JobRow.finished_at < now() - _KEPT_FOR))
            row = self._next(session)
            if row is not None:
                row.owner, row.attempts = self._vault.files.owner, row.attempts + 1
                row.state = "running" if row.state == "queued" else row.state
            return row

    def _run(self, job: JobRow) -> None:
        outcome: dict[str, Any]
        try:
            result = self._perform(job).model_dump(mode="json")
            outcome = {
                "state": "succeeded",
                "result": result,
                "rows_done": job.rows_total,
                "finished_at": now(),
            }
        except Exception as error:
            if isinstance(error, _Stopped) or getattr(error, "code", None) in (
                "queue_full",
                "policy_changed",
            ):
                outcome = {"state": "queued", "owner": None, "attempts": job.attempts - 1}
                self._stopping.wait(_REPORT_SECONDS)
            else:
                if not isinstance(error, SketchvaultError):
                    log.exception("job failed", extra={"job": job.id})
                outcome = {"state": "failed", "error": problem_for(error).model_dump(), "finished_at": now()}
        while True:
            try:
                return self._update(job, outcome)
            except Unavailable:
                if self._stopping.wait(_POLL_SECONDS):
                    return None

    def _perform(self, job: JobRow) -> BaseModel:
        if job.attempts > _MAX_ATTEMPTS:
            raise Unavailable(
                "The server stopped each time it ran this job. Ask for less.", code="job_abandoned"
            )
        vault, progress = self._vault, self._progress(job)
        actor = OPERATOR if job.key is None else keys.holder(vault, job.key)
        match job.kind:
            case "sketch":
                return release(vault, actor, SketchRequest.model_validate(job.request), progress).info
            case "fit":
                return fit_sketch(
                    vault, actor, TypeAdapter(FitRequest).validate_python(job.request), progress
                )
            case "pooled_fit":
                return pool_fits(
                    vault, actor, TypeAdapter(PoolRequest).validate_python(job.request), progress
                )
            case _:
                return fit_exactly(
                    vault, actor, job.dataset, ExactFitRequest.model_validate(job.request), progress
                )

    def _progress(self, job: JobRow) -> Progress:
        last_report = time.monotonic()

        def report(rows_done: int, rows_total: int) -> None:
            nonlocal last_report
            if self._stopping.is_set():
                raise _Stopped
            if time.monotonic() - last_report >= _REPORT_SECONDS:
                with self._vault.database.write() as session:
                    row = _still_running(session, job)
                    row.rows_done, row.rows_total = rows_done, rows_total
                last_report = time.monotonic()

        def before_commit(session: Session) -> None:
            _still_running(session, job).state = "finishing"

        return Progress(report, before_commit)

    def _update(self, job: JobRow, changes: dict[str, Any]) -> None:
        with self._vault.database.write() as session:
            row = session.get_one(JobRow, job.id)
            if row.state in _RUNNING:
                for name, value in changes.items():
                    setattr(row, name, value)


def _still_running(session: Session, job: JobRow) -> JobRow:
    row = session.get_one(JobRow, job.id)
    if row.state not in _RUNNING:
        raise _Stopped
    return row
