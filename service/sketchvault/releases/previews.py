"""What a request would do, without releasing or charging anything."""

from sketchvault.contract.oversight import Charge, DryRun
from sketchvault.contract.sketches import NoiseQuote, SketchRequest
from sketchvault.errors import InvalidInput, Refused
from sketchvault.releases import access
from sketchvault.releases.assessment import assess
from sketchvault.releases.budgets import read_budget
from sketchvault.releases.making import memory_for
from sketchvault.releases.release import clear, plan_for, reusable
from sketchvault.releases.vault import Actor, Vault


def dry_run(vault: Vault, actor: Actor, request: SketchRequest, *, analyst: str | None = None) -> DryRun:
    """With `analyst`, that analyst's grant, pause and share of the budget count too."""
    actor.require_custodian()
    asker = actor if analyst is None else Actor(analyst, "analyst")
    answer = DryRun(passes=False, exists=False)
    with vault.database.read() as session:
        policy = access.grant(vault, session, actor, request.dataset).policy
    if analyst is not None and policy is not None and analyst not in policy.analysts:
        detail = f"The policy does not list {analyst!r} among its analysts."
        return DryRun(passes=False, exists=False, code="not_found", detail=detail)
    try:
        plan = plan_for(vault, asker, request)
        answer = answer.model_copy(update={"size": plan.operator.size, "columns": list(plan.design.columns)})
        if plan.protection == "guarded":
            with vault.workload.admit(memory_for(vault, plan)):
                answer = answer.model_copy(
                    update={"guard": assess(vault, plan, vault.scanner(plan.design.source))}
                )
        with vault.database.read() as session:
            if reusable(session, plan):
                return answer.model_copy(update={"passes": True, "exists": True})
            cost = clear(session, asker, plan, answer.guard).cost
    except Refused as error:
        return answer.model_copy(update={"code": error.code, "detail": error.message})
    return answer.model_copy(update={"passes": True, "charge": Charge(**vars(cost))})


def quote_noise(vault: Vault, actor: Actor, request: SketchRequest) -> NoiseQuote:
    plan = plan_for(vault, actor, request)
    privacy, budget = plan.privacy(), read_budget(vault, actor, request.dataset)
    if not (privacy and plan.ridge and plan.design.envelope and budget.epsilon and budget.delta):
        raise InvalidInput("Only a request with `epsilon` has noise to quote.", code="epsilon_required")
    with vault.database.read() as session:
        is_free = reusable(session, plan) is not None
    return NoiseQuote(
        size=plan.operator.size,
        columns=list(plan.design.columns),
        privacy=privacy,
        norm_squared=plan.design.envelope.norm_squared,
        ridge=plan.ridge.variance,
        ridge_per_row=plan.ridge.variance / plan.published_rows,
        affordable=is_free or (privacy.epsilon <= budget.epsilon.left and privacy.delta <= budget.delta.left),
        epsilon_left=budget.epsilon.left,
        delta_left=budget.delta.left,
    )
