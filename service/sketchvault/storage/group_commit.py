"""Small writes that wait at the same time share one transaction, and so one sync of the disk."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from sqlalchemy.orm import Session

from sketchvault.errors import Unavailable

Work = Callable[[Session], None]


@dataclass(eq=False)
class _Member:
    work: Work
    is_settled: bool = False
    error: BaseException | None = None


class GroupCommit:
    """One caller at a time leads: it takes the write lock, and runs the work of all who wait by then.

    Nobody waits for company, so a lone write is no slower for it.
    """

    def __init__(self, transaction: Callable[[], AbstractContextManager[Session]]) -> None:
        self._transaction = transaction
        self._waiting: list[_Member] = []
        self._is_led = False
        self._changed = threading.Condition()

    def write(self, work: Work) -> None:
        """Returns once `work` is durable, or raises what kept it from being so.

        It may run on another thread, and again after a rollback. It must touch nothing but the session,
        and depend on nothing that other such work writes, except for the ledger's end.
        """
        member = _Member(work)
        with self._changed:
            self._waiting.append(member)
            self._changed.wait_for(lambda: member.is_settled or not self._is_led)
            leads = not member.is_settled
            self._is_led |= leads
        if leads:
            self._lead()
        if member.error is not None:
            raise member.error

    def _lead(self) -> None:
        group: list[_Member] = []

        def gather() -> list[_Member]:
            if not group:
                with self._changed:
                    group.extend(self._waiting)
                    self._waiting.clear()
            return group

        try:
            self._commit(gather)
        finally:
            with self._changed:
                for member in group:
                    member.is_settled = True
                self._is_led = False
                self._changed.notify_all()

    def _commit(self, gather: Callable[[], list[_Member]]) -> None:
        may_have_landed = False
        try:
            with self._transaction() as session:
                for member in gather():
                    member.work(session)
                session.flush()
                may_have_landed = True
        except BaseException as error:
            group = gather()
            if len(group) == 1 or may_have_landed or isinstance(error, Unavailable):
                for member in group:
                    member.error = error
                return
        else:
            return
        # The fault may be one member's alone, so each gets a transaction of its own.
        for member in group:
            self._commit([member].copy)
