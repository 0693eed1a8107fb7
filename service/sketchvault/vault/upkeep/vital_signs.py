"""How much the service holds and has spent, for its metrics."""

import shutil
from dataclasses import dataclass, field

from sqlalchemy import func, select

from sketchvault.privacy.budget import total
from sketchvault.storage.models import DatasetRow, JobRow, SketchRow, VaultRow
from sketchvault.vault.context import access
from sketchvault.vault.context.installation import Actor, Vault
from sketchvault.vault.releasing.budgets import spending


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
