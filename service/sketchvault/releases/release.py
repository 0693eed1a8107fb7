"""A release, start to end: authorise, plan, guard, compute, then check, charge and log at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy.orm import Session

from sketchvault.contract.oversight import GuardFindings
from sketchvault.contract.sketches import SketchInfo, SketchRequest
from sketchvault.errors import Conflict, Refused
from sketchvault.privacy.budget import Cost
from sketchvault.privacy.tightening import Footprint, withheld_because
from sketchvault.releases import access, keys
from sketchvault.releases.assessment import assess
from sketchvault.releases.budgets import check_affordable
from sketchvault.releases.making import describe, make_matrix, memory_for, scans_needed
from sketchvault.releases.plans import Plan, plan_release
from sketchvault.releases.progress import Progress
from sketchvault.releases.refusals import check_not_paused, disclosure_risk, log_refusal
from sketchvault.releases.vault import Actor, Vault
from sketchvault.storage.files import write_matrix
from sketchvault.storage.models import ChargeRow, RequesterRow, SketchRow


@dataclass(frozen=True)
class Released:
    info: SketchInfo
    created: bool


@dataclass(frozen=True)
class _Draft:
    """A sketch that is on disk, but not yet stored or charged."""

    path: Path
    info: SketchInfo
    findings: GuardFindings | None

    @property
    def file(self) -> str:
        return f"sketches/{self.info.id}.{self.info.sha256[:16]}.npy"


def plan_for(vault: Vault, actor: Actor, request: SketchRequest) -> Plan:
    with vault.database.read() as session:
        dataset = access.grant(vault, session, actor, request.dataset)
        version = access.version_of(session, dataset, request.version)
        check_not_paused(session, actor, dataset.name)
    return plan_release(vault, dataset, version, request)


def plan_or_log(vault: Vault, actor: Actor, request: SketchRequest) -> Plan:
    try:
        return plan_for(vault, actor, request)
    except Refused as error:
        log_refusal(vault, actor, request, error, None)
        raise


def release(vault: Vault, actor: Actor, request: SketchRequest, progress: Progress | None = None) -> Released:
    return release_all(vault, actor, [plan_or_log(vault, actor, request)], progress)[0]


def release_all(
    vault: Vault, actor: Actor, plans: Sequence[Plan], progress: Progress | None = None
) -> list[Released]:
    """Make or reuse releases of one design. Either all are charged and logged, or none."""
    attempt = _Attempt(vault, actor, plans, progress or Progress())
    try:
        return attempt.run()
    except Refused as error:
        log_refusal(vault, actor, plans[0].request, error, attempt.findings)
        raise


def reusable(session: Session, plan: Plan) -> SketchRow | None:
    """The stored release that the plan would make again, if today's limits would allow it too."""
    row = session.get(SketchRow, plan.id)
    if row is None or withheld_because(access.footprint_of(row), then=plan.policy, now=plan.policy):
        return None
    return row


def clear(session: Session, actor: Actor, plan: Plan, findings: GuardFindings | None) -> Footprint:
    """What the release costs and relies on. Raises if the guard or a budget refuses it."""
    if findings is not None and findings.failed:
        raise disclosure_risk(findings.max_size, plan.operator.method)
    cost = plan.privacy_cost if findings is None else Cost(exposure=findings.exposure or 0.0)
    # It has been charged already if a lowered budget withholds it, or if a restored backup lacks its file.
    paid = session.get(ChargeRow, plan.id) is not None
    after = check_affordable(session, actor, plan.dataset.name, plan.policy, cost, paid=paid)
    design = plan.design
    return Footprint(plan.protection, cost, after, design.sources, design.free, design.categorical)


@dataclass
class _Attempt:
    vault: Vault
    actor: Actor
    plans: Sequence[Plan]
    progress: Progress
    findings: GuardFindings | None = field(default=None, init=False)

    def run(self) -> list[Released]:
        vault = self.vault
        if not self._missing():
            return self._commit({})
        with (
            vault.workload.place(),
            vault.in_flight.hold(*(plan.id for plan in self.plans)),
            vault.files.workspace() as folder,
        ):
            return self._commit(self._draft_all(self._missing(), folder))

    def _missing(self) -> list[Plan]:
        with self.vault.database.read() as session:
            return [plan for plan in self.plans if reusable(session, plan) is None]

    def _draft_all(self, plans: list[Plan], folder: Path) -> dict[str, _Draft]:
        if not plans:
            return {}
        first = plans[0]
        with self.vault.workload.slot(max(memory_for(self.vault, plan) for plan in plans)):
            self.progress.expect(
                first.version.rows * sum(map(scans_needed, plans)), published_rows=first.published_rows
            )
            return {plan.id: self._draft(plan, folder) for plan in plans}

    def _draft(self, plan: Plan, folder: Path) -> _Draft:
        vault = self.vault
        scanner = vault.scanner(plan.design.source, self.progress.advance)
        if plan.protection == "guarded":
            self.findings = assess(vault, plan, scanner)
        with vault.database.read() as session:
            clear(session, self.actor, plan, self.findings)  # spares work; not binding
        matrix, exact_rows = make_matrix(vault, plan, scanner)
        path = folder / f"{plan.id}.npy"
        write_matrix(path, matrix)
        return _Draft(path, describe(plan, matrix, exact_rows), self.findings)

    def _commit(self, drafts: dict[str, _Draft]) -> list[Released]:
        vault, actor = self.vault, self.actor
        if drafts and actor.key is not None:
            keys.holder(vault, actor.key)  # it may have been revoked during a long scan
        released, new = [], []
        with vault.database.write() as session:
            dataset = access.grant(vault, session, actor, self.plans[0].dataset.name)
            check_not_paused(session, actor, dataset.name)
            for plan in self.plans:
                if dataset.revision != plan.dataset.revision:
                    raise Conflict(
                        "The policy changed while this request ran. Nothing was charged; send it again.",
                        code="policy_changed",
                    )
                if row := reusable(session, plan):
                    self._reuse(session, plan, row)
                    released.append(Released(access.info_of(vault, row), created=False))
                else:
                    self._store(session, plan, draft := drafts[plan.id])
                    new.append(draft)
                    released.append(Released(draft.info, created=True))
                session.merge(RequesterRow(sketch=plan.id, actor=actor.name, role=actor.role))
            self.progress.finish(session)
            for draft in new:
                vault.files.publish(draft.path, draft.file)
        for draft in new:
            vault.files.settle(draft.file)
        return released

    def _reuse(self, session: Session, plan: Plan, row: SketchRow) -> None:
        if access.why_withheld(self.vault, session, plan.dataset, row):
            # Today's policy has just produced the very same recipe, so it allows the release after all.
            row.policy_revision = plan.dataset.revision or row.policy_revision
        self.vault.ledger.append(session, "reuse", self.actor.name, dataset=row.dataset, sketch=row.id)

    def _store(self, session: Session, plan: Plan, draft: _Draft) -> None:
        name, dataset, info = self.actor.name, plan.dataset.name, draft.info
        footprint = clear(session, self.actor, plan, draft.findings)
        cost = footprint.cost
        already_charged = session.get(ChargeRow, plan.id) is not None
        if not already_charged:
            session.add(ChargeRow(sketch=plan.id, dataset=dataset, actor=name, **vars(cost)))
        request = plan.request.model_dump(mode="json")
        details = {
            "request": {key: value for key, value in request.items() if value is not None},
            "protection": plan.protection,
            "policy_revision": plan.dataset.revision,
            "sha256": info.sha256,
            "charge": access.cost_document(cost),
            "already_charged": already_charged,
            "guard": draft.findings and draft.findings.model_dump(),
        }
        entry = self.vault.ledger.append(
            session, "release", name, dataset=dataset, sketch=plan.id, details=details
        )
        session.add(
            SketchRow(
                id=plan.id,
                dataset=dataset,
                version=info.version,
                policy_revision=plan.dataset.revision,
                ledger_seq=entry.seq,
                file=draft.file,
                sha256=info.sha256,
                request=request,
                recipe=plan.recipe,
                footprint=access.footprint_document(footprint),
                info=info.model_dump(mode="json"),
            )
        )
        session.flush()
