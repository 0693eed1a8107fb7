"""What has been spent on a dataset, across its versions and analysts."""

from collections import defaultdict
from decimal import Decimal

from sqlalchemy import select
from sqlalchemy.orm import Session

from sketchvault.contract.datasets import Allowance, Budget, ExposureAllowance
from sketchvault.errors import BudgetExhausted
from sketchvault.policy import Policy
from sketchvault.privacy.budget import Cost, exposure_left, overdrawn, privacy_left, total
from sketchvault.releases.access import grant
from sketchvault.releases.vault import Actor, Vault
from sketchvault.storage.models import ChargeRow


def spending(session: Session, dataset: str) -> dict[str, Cost]:
    """Totals by actor."""
    costs = defaultdict(list)
    charges = select(ChargeRow.actor, ChargeRow.exposure, ChargeRow.epsilon, ChargeRow.delta)
    for actor, exposure, epsilon, delta in session.execute(charges.where(ChargeRow.dataset == dataset)):
        costs[actor].append(Cost(exposure, epsilon, delta))
    return {actor: total(each) for actor, each in costs.items()}


def check_affordable(
    session: Session, actor: Actor, dataset: str, policy: Policy, cost: Cost, *, paid: bool
) -> Cost:
    """The dataset's spending with this release. A `paid` one is in that sum already."""
    by_actor = spending(session, dataset)
    spent = after = total(by_actor.values())
    by_analyst = None
    if not paid:
        after = total([spent, cost])
        by_analyst = None if actor.is_custodian else total([by_actor.get(actor.name, Cost()), cost])
    budget = overdrawn(policy, cost, after, by_analyst)
    if budget in ("epsilon", "delta"):
        left = privacy_left(getattr(policy.dp, budget), getattr(spent, budget))
        raise BudgetExhausted(
            f"This release costs {budget} {float(getattr(cost, budget)):g}, and {float(left):g} is left. "
            "Ask for less, or fit on a sketch that exists: fits are free.",
            budget=budget,
        )
    if budget is not None:
        whose = "your share of this dataset's" if budget == "per_analyst" else "this dataset's"
        raise BudgetExhausted(
            f"This release would pass {whose} disclosure budget. Ask for a smaller size or fewer columns, "
            "or fit on a sketch that exists: fits are free.",
            budget=budget,
        )
    return after


def _allowance(limit: Decimal, spent: Decimal) -> Allowance:
    return Allowance(limit=limit, spent=spent, left=privacy_left(limit, spent))


def read_budget(vault: Vault, actor: Actor, name: str) -> Budget:
    with vault.database.read() as session:
        policy = grant(vault, session, actor, name).policy
        by_actor = spending(session, name)
    spent = total(by_actor.values())
    exposure = None
    if actor.is_custodian and policy is not None:
        exposure = ExposureAllowance(
            limit=policy.exposure.total,
            spent=spent.exposure,
            left=exposure_left(policy.exposure.total, spent.exposure),
            by_analyst={who: cost.exposure for who, cost in by_actor.items() if cost.exposure},
        )
    dp = None if policy is None else policy.dp
    return Budget(
        dataset=name,
        epsilon=None if dp is None else _allowance(dp.epsilon, spent.epsilon),
        delta=None if dp is None else _allowance(dp.delta, spent.delta),
        exposure=exposure,
    )
