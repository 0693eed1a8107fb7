"""What has been spent on a dataset, across its versions and analysts."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context, Decimal

from sqlalchemy import select
from sqlalchemy.orm import Session

from sketchvault.contract.datasets import Allowance, Budget, ExposureAllowance
from sketchvault.contract.sketches import SketchRequest
from sketchvault.errors import BudgetExhausted
from sketchvault.policy import Policy
from sketchvault.privacy.budget import Cost, exposure_left, overdrawn, privacy_left, total
from sketchvault.storage.models import ChargeRow, Document
from sketchvault.vault.context.access import cost_document, grant
from sketchvault.vault.context.installation import Actor, Vault

_TWO_DIGITS_UP = Context(prec=2, rounding=ROUND_CEILING)

_Entry = tuple[str, Cost, bool]
"""Who was charged, how much, and whether a survey set the price."""


def _charges(session: Session, dataset: str) -> list[_Entry]:
    row = ChargeRow
    query = select(row.actor, row.exposure, row.epsilon, row.delta, row.survey).where(row.dataset == dataset)
    return [
        (actor, Cost(exposure, epsilon, delta), survey is not None)
        for actor, exposure, epsilon, delta, survey in session.execute(query)
    ]


def spending(session: Session, dataset: str) -> dict[str, Cost]:
    """Exact totals by actor, for the custodian."""
    costs = defaultdict(list)
    for actor, cost, _ in _charges(session, dataset):
        costs[actor].append(cost)
    return {actor: total(each) for actor, each in costs.items()}


def _public_total(charges: Iterable[_Entry]) -> Cost:
    """Exposures of schema 0001 came from leverages that no survey hid, so their sum is rounded up."""
    parts: dict[bool, list[Cost]] = {True: [], False: []}
    for _, cost, surveyed in charges:
        parts[surveyed].append(cost)
    unsurveyed = total(parts[False])
    coarse = float(_TWO_DIGITS_UP.create_decimal(repr(unsurveyed.exposure)))
    return total([*parts[True], replace(unsurveyed, exposure=coarse)])


@dataclass(frozen=True)
class Account:
    """The budgets as one actor draws on them. Every figure in it may be shown to that actor."""

    policy: Policy
    spent: Cost
    own: Cost | None
    """None for a custodian, who has no share."""

    @property
    def available(self) -> float:
        """The exposure that is left under both the total and the actor's share."""
        return min(self._left().values())

    @property
    def tightest(self) -> str:
        left = self._left()
        return min(left, key=left.__getitem__)

    def _left(self) -> dict[str, float]:
        limits = self.policy.exposure
        left = {"total": exposure_left(limits.total, self.spent.exposure)}
        if self.own is not None and limits.per_analyst is not None:
            left["per_analyst"] = exposure_left(limits.per_analyst, self.own.exposure)
        return left

    def plus(self, cost: Cost) -> "Account":
        return Account(self.policy, total([self.spent, cost]), self.own and total([self.own, cost]))

    def spend(self, cost: Cost, what: str) -> "Account":
        """The account after this cost. Raises if a budget does not cover it."""
        after = self.plus(cost)
        self._refuse(overdrawn(self.policy, cost, after.spent, after.own), cost, what)
        return after

    def check_paid(self, cost: Cost) -> None:
        """What has been charged already is still refused while a lowered budget is overdrawn."""
        self._refuse(overdrawn(self.policy, cost, self.spent), cost, "This release")

    def _refuse(self, budget: str | None, cost: Cost, what: str) -> None:
        if budget in ("epsilon", "delta"):
            left = privacy_left(getattr(self.policy.dp, budget), getattr(self.spent, budget))
            raise BudgetExhausted(
                f"{what} costs {budget} {float(getattr(cost, budget)):g}, and {float(left):g} is left.",
                budget=budget,
            )
        if budget is not None:
            whose = "your share of this dataset's" if budget == "per_analyst" else "this dataset's"
            raise BudgetExhausted(
                f"{what} costs an exposure of {cost.exposure:.3g}, and {self._left()[budget]:.3g} is left of "
                f"{whose} disclosure budget.",
                budget=budget,
            )


def account_of(session: Session, actor: Actor, dataset: str, policy: Policy) -> Account:
    charges = _charges(session, dataset)
    own = None if actor.is_custodian else _public_total(each for each in charges if each[0] == actor.name)
    return Account(policy, _public_total(charges), own)


def is_paid(session: Session, sketch_or_survey: str) -> bool:
    return session.get(ChargeRow, sketch_or_survey) is not None


def charge(
    vault: Vault,
    session: Session,
    actor: Actor,
    request: SketchRequest,
    cost: Cost,
    *,
    survey: str | None,
    sketch: str | None = None,
    scores: str | None = None,
    settlement: Document | None = None,
    loss: Document | None = None,
) -> None:
    """For the first that is named of the scores, the sketch and the survey."""
    dataset = request.dataset
    session.add(
        ChargeRow(
            sketch=scores or sketch or survey,
            dataset=dataset,
            actor=actor.name,
            survey=survey,
            loss=loss,
            **vars(cost),
        )
    )
    details = {
        "request": request.model_dump(mode="json", exclude_defaults=True),
        "charge": cost_document(cost),
        "survey": survey,
        "scores": scores,
        "settlement": settlement,
        "loss": loss,
    }
    given = {name: value for name, value in details.items() if value is not None}
    vault.ledger.append(session, "charge", actor, dataset=dataset, sketch=sketch, details=given)


def _allowance(limit: Decimal, spent: Decimal) -> Allowance:
    return Allowance(limit=limit, spent=spent, left=privacy_left(limit, spent))


def read_budget(vault: Vault, actor: Actor, name: str) -> Budget:
    with vault.database.read() as session:
        policy = grant(vault, session, actor, name).policy
        if policy is None:
            return Budget(dataset=name, epsilon=None, delta=None, exposure=None)
        account = account_of(session, actor, name, policy)
        by_actor = spending(session, name) if account.own is None else {actor.name: account.own}
    spent = total(by_actor.values()) if actor.is_custodian else account.spent
    limits, dp = policy.exposure, policy.dp
    exposure = ExposureAllowance(
        limit=limits.total,
        spent=spent.exposure,
        left=exposure_left(limits.total, spent.exposure),
        by_analyst={who: cost.exposure for who, cost in by_actor.items() if cost.exposure},
        per_release=limits.per_release,
        per_analyst=limits.per_analyst,
        available=account.available,
    )
    return Budget(
        dataset=name,
        epsilon=None if dp is None else _allowance(dp.epsilon, spent.epsilon),
        delta=None if dp is None else _allowance(dp.delta, spent.delta),
        exposure=exposure if actor.is_custodian or policy.mode == "guarded" else None,
    )
