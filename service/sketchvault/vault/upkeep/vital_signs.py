"""Whether the service can do its work, how much it holds, and the clearing of leftovers."""

import logging
import shutil
import threading
from dataclasses import dataclass, field

from sqlalchemy import func, select

from sketchvault.privacy.budget import total
from sketchvault.releases import access
from sketchvault.releases.budgets import spending
from sketchvault.releases.vault import Actor, Vault
from sketchvault.storage.models import DatasetRow, JobRow, SketchRow, VaultRow
from sketchvault.storage.store import sweep

_SWEEP_SECONDS = 30.0

log = logging.getLogger(__name__)


def check_ready(vault: Vault) -> None:
    """Raises `Unavailable` unless the database answers and the disk takes a write."""
    with vault.database.read() as session:
        session.execute(select(VaultRow.id))
    with vault.files.workspace() as folder:
        (folder / "probe").write_bytes(bytes(4096))


@dataclass(frozen=True)
class VitalSigns:
    """Budgets go by dataset and then by `exposure`, `epsilon` or `delta`."""

    ledger_entries: int
    disk_free_bytes: int
    sketches: dict[str, int]
    jobs: dict[str, int]
    budget_spent: dict[tuple[str, ...], float] = field(default_factory=dict)
    budget_limit: dict[tuple[str, ...], float] = field(default_factory=dict)


def vital_signs(vault: Vault, actor: Actor) -> VitalSigns:
    actor.require_custodian()
    sketches = select(SketchRow.dataset, func.count()).where(~SketchRow.erased).group_by(SketchRow.dataset)
    jobs = select(JobRow.state, func.count()).group_by(JobRow.state)
    with vault.database.read() as session:
        signs = VitalSigns(
            ledger_entries=session.scalars(select(VaultRow.ledger_length)).one(),
            disk_free_bytes=shutil.disk_usage(vault.files.root).free,
            sketches=dict(session.execute(sketches).all()),
            jobs={"queued": 0, "running": 0} | dict(session.execute(jobs).all()),
        )
        for name in session.scalars(select(DatasetRow.name)).all():
            dataset = access.find_grant(vault, session, actor, name)
            if dataset is None or dataset.policy is None:
                continue
            policy, spent = dataset.policy, total(spending(session, name).values())
            limits = {"exposure": policy.exposure.total} if policy.mode == "guarded" else {}
            if policy.dp is not None:
                limits |= {"epsilon": float(policy.dp.epsilon), "delta": float(policy.dp.delta)}
            for budget, limit in limits.items():
                signs.budget_limit[name, budget] = limit
                signs.budget_spent[name, budget] = float(getattr(spent, budget))
    return signs


class Sweeper(threading.Thread):
    """Frees the room that a failed write or a dead process took, so that neither needs a restart."""

    def __init__(self, vault: Vault) -> None:
        super().__init__(name="sweeper", daemon=True)
        self._vault = vault
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.wait(_SWEEP_SECONDS):
            try:
                sweep(self._vault.store)
            except Exception:
                log.exception("sweep failed")

    def stop(self) -> None:
        self._stopping.set()
        self.join()
