"""The custodian's reports on one release: how it came to be, and how well it stands for the data."""

from collections import defaultdict
from dataclasses import replace

from sqlalchemy import func, select

from sketchvault.contract.oversight import Charge, GuardFindings, ReleaseReport
from sketchvault.contract.sketches import SketchInfo, SketchRequest
from sketchvault.errors import InvalidInput, NotFound
from sketchvault.releases import access
from sketchvault.releases.making import memory_for
from sketchvault.releases.plans import Plan, plan_release
from sketchvault.releases.sketches import load_matrix
from sketchvault.releases.vault import Actor, Vault
from sketchvault.sketching.quality import Quality, sketch_quality
from sketchvault.storage.models import LedgerRow, SketchRow, VersionRow


def original_plan(vault: Vault, sketch: str) -> Plan:
    """The plan of a stored release, under the policy that allowed it."""
    with vault.database.read() as session:
        row = session.get_one(SketchRow, sketch)
        policy = access.policy_at(vault, session, row.dataset, row.policy_revision)
        version = session.get_one(VersionRow, (row.dataset, row.version))
        request = SketchRequest.model_validate(row.request)
    return plan_release(
        vault, access.Grant(row.dataset, row.version, row.policy_revision, policy), version, request
    )


def release_report(vault: Vault, actor: Actor, sketch: str) -> ReleaseReport:
    """Also for a retired dataset, whose releases remain on record."""
    actor.require_custodian()
    with vault.database.read() as session:
        row = session.get(SketchRow, sketch)
        if row is None:
            raise NotFound("There is no such sketch.")
        entry = session.get_one(LedgerRow, row.ledger_seq)
        info, footprint = access.info_of(vault, row), access.footprint_of(row)
        guard = GuardFindings.model_validate(entry.details["guard"]) if entry.details["guard"] else None
        uses: dict[str, dict[str, int]] = defaultdict(dict)
        events = select(LedgerRow.actor, LedgerRow.event, func.count()).where(LedgerRow.sketch == sketch)
        for who, event, count in session.execute(events.group_by(LedgerRow.actor, LedgerRow.event)):
            uses[who][event] = count
        return ReleaseReport(
            sketch=info,
            summary=_summary(info, entry.actor, guard),
            requested_by=entry.actor,
            source_columns=sorted(footprint.sources),
            policy_revision=entry.details["policy_revision"],
            policy=access.policy_at(vault, session, row.dataset, entry.details["policy_revision"]),
            guard=guard,
            charge=Charge(**vars(footprint.cost)),
            withheld=access.why_withheld(
                vault, session, access.find_grant(vault, session, actor, row.dataset), row
            ),
            ledger_seq=entry.seq,
            ledger_mac=entry.mac,
            uses=uses,
        )


def _summary(info: SketchInfo, requester: str, guard: GuardFindings | None) -> str:
    what = (
        f"On {info.created_at:%Y-%m-%d at %H:%M} UTC, {requester} received a {info.method} sketch of "
        f"{info.size:,} rows and {len(info.columns)} columns from version {info.version} of {info.dataset}."
    )
    if info.privacy:
        return (
            f"{what} It is differentially private for adding or removing one row, at epsilon "
            f"{float(info.privacy.epsilon):g} and delta {float(info.privacy.delta):g}."
        )
    if guard:
        return (
            f"{what} It passed the disclosure guard: the most exposed row moves a test for its presence by "
            f"about {guard.exposure:.2g} standard deviations at most. This is not differential privacy."
        )
    return f"{what} The dataset was in open mode: no disclosure check applied, and it may reveal single rows."


def quality_report(vault: Vault, actor: Actor, sketch: str) -> Quality:
    actor.require_custodian()
    with vault.database.read() as session:
        row = access.readable_sketch(vault, session, actor, sketch)
    plan = original_plan(vault, sketch)
    if plan.ridge is not None:
        raise InvalidInput(
            "A private sketch is no projection of the rows alone. Compare its fit with the exact one.",
            code="not_valid_on_dp",
        )
    columns, model = plan.design.columns, plan.design.model
    outcome = None if model is None else columns.index(model.outcome)
    names = columns if model is None else (*model.exogenous, *model.endogenous)
    # A guarded sketch is Gaussian in whole or in part, so its operator's matrix does not exist.
    operator = replace(plan.operator, method="gaussian") if plan.protection == "guarded" else plan.operator
    with vault.workload.admit(memory_for(vault, plan)):
        scanner = vault.scanner(plan.design.source)
        regressors = [columns.index(name) for name in names]
        return sketch_quality(operator, scanner, load_matrix(vault, row), outcome, regressors)
