"""A dataset's charges as they are stored, across its versions and analysts."""

import json
from bisect import bisect_left
from decimal import Decimal
from functools import lru_cache

from sqlalchemy import Text, bindparam, func, select, type_coerce
from sqlalchemy.orm import Session

from sketchvault.policy import Policy
from sketchvault.privacy.budget import Charge, Cost
from sketchvault.privacy.dp.loss import PrivacyLoss
from sketchvault.privacy.scopes import EVERYTHING, Scope
from sketchvault.privacy.tight import TightAccount
from sketchvault.storage.models import ChargeRow, Document, LedgerRow
from sketchvault.vault.context.installation import Vault

CHARGING_EVENTS = ("charge", "release", "reconcile")

_AS_TEXT = [type_coerce(getattr(ChargeRow, name), Text) for name in ("epsilon", "delta", "scope", "loss")]
_LONGEST_CACHED = 1_000
_CHARGES = select(
    ChargeRow.sketch, ChargeRow.actor, ChargeRow.survey.is_not(None), ChargeRow.exposure, *_AS_TEXT
).where(ChargeRow.dataset == bindparam("dataset"), (ChargeRow.exposure != 0) | (_AS_TEXT[0] != "0"))


def charges_of(session: Session, dataset: str, policy: Policy) -> dict[str, Charge]:
    """By the id of what was paid for. Under tight accounting they are in order, and have their losses."""
    row, tight = ChargeRow, policy.dp is not None and policy.dp.is_tight
    query = _CHARGES
    if tight:
        charging = (LedgerRow.sketch == row.sketch) & LedgerRow.event.in_(CHARGING_EVENTS)
        query = query.order_by(select(func.min(LedgerRow.seq)).where(charging).scalar_subquery())
    charges, unit = {}, (policy.unit, policy.unit_as_stored)
    for paid_for, actor, surveyed, *price, scope, loss in session.execute(query, {"dataset": dataset}):
        cost = _cost(*price)
        if cost.exposure or cost.epsilon:
            parse = _scope if scope is None or len(scope) < _LONGEST_CACHED else _scope.__wrapped__
            loss = (
                (_loss(loss) if loss else _logged_loss(session, paid_for)) if tight and cost.epsilon else None
            )
            charges[paid_for] = Charge(cost, parse(scope, *unit), loss, actor, surveyed)
    return charges


# Every charge reads all earlier ones, so their texts are parsed once.
@lru_cache(maxsize=4096)
def _cost(exposure: float, epsilon: str, delta: str) -> Cost:
    return Cost(exposure, Decimal(epsilon), Decimal(delta))


@lru_cache(maxsize=16_384)
def _scope(text: str | None, unit: str | None, as_stored: bool) -> Scope:
    """A region that one unit cannot straddle may be straddled by another."""
    scope = EVERYTHING if text is None else Scope.from_document(json.loads(text))
    return scope if unit is None or (as_stored and scope.unit == unit) else EVERYTHING


@lru_cache(maxsize=4096)
def _loss(text: str) -> PrivacyLoss:
    return PrivacyLoss.from_document(json.loads(text))


def _logged_loss(session: Session, sketch: str) -> PrivacyLoss | None:
    entries = select(LedgerRow.details).where(LedgerRow.sketch == sketch, LedgerRow.event == "release")
    loss = loss_in(session.scalars(entries).first() or {})
    return PrivacyLoss.from_document(loss) if loss else None


def loss_in(details: Document) -> Document | None:
    """Of a charging entry. One of schema 0001 has none, but its release was a plain sketch."""
    if "loss" in details or "already_charged" not in details or "survey" in details:
        return details.get("loss")
    epsilon, delta = (float(details["charge"][name]) for name in ("epsilon", "delta"))
    return PrivacyLoss.of_bounds(epsilon, delta, details["request"]["size"]).document() if epsilon else None


def beyond_tight_budget(
    vault: Vault, session: Session, dataset: str, revision: int | None, policy: Policy
) -> frozenset[str]:
    """Of the private releases under earlier revisions, those that tight accounting would not have allowed."""
    if (budget := policy.dp) is None or not budget.is_tight:
        return frozenset()

    def find() -> frozenset[str]:
        private = {
            name: each for name, each in charges_of(session, dataset, policy).items() if each.cost.epsilon
        }
        names, charges = list(private), list(private.values())

        def overdraws(last: int, scope: Scope = EVERYTHING) -> bool:
            return TightAccount.of(budget, charges[: last + 1], scope).overdrawn is not None

        fitting = bisect_left(range(len(charges)), True, key=overdraws)
        return frozenset(names[at] for at in range(fitting, len(charges)) if overdraws(at, charges[at].scope))

    return vault.memo.get(("beyond the budget", dataset, revision), find, lambda found: 128 * len(found))
