"""What releases cost, and how the costs add up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact

from sketchvault.policy import Policy

# Wider than any sum of the numbers that a policy or request admits; rounding would be a bug.
_EXACT = Context(prec=120, traps=[Inexact])
_ZERO = Decimal(0)
# Exposures are floats: a total of e * sqrt(10) must admit ten releases of e, however the roots round.
_SLACK = 1 + 1e-12


@dataclass(frozen=True)
class Cost:
    """Exposures add as a root sum of squares; epsilon and delta add exactly."""

    exposure: float = 0.0
    epsilon: Decimal = _ZERO
    delta: Decimal = _ZERO


def total(costs: Iterable[Cost]) -> Cost:
    exposures, epsilon, delta = [], _ZERO, _ZERO
    for cost in costs:
        exposures.append(cost.exposure)
        epsilon = _EXACT.add(epsilon, cost.epsilon)
        delta = _EXACT.add(delta, cost.delta)
    return Cost(math.hypot(*exposures), epsilon, delta)


def exposure_left(limit: float, spent: float) -> float:
    """The largest exposure that one more release may have."""
    return math.sqrt(max(limit**2 - spent**2, 0.0))


def privacy_left(limit: Decimal, spent: Decimal) -> Decimal:
    return max(_EXACT.subtract(limit, spent), _ZERO)


def overdrawn(policy: Policy, cost: Cost, after: Cost, by_analyst: Cost | None = None) -> str | None:
    """The budget that a release passes (`total`, `per_analyst`, `epsilon` or `delta`), if any.

    `after` and `by_analyst` are totals that include its `cost`. Only budgets that it draws on count.
    """
    if cost.exposure:
        if after.exposure > policy.exposure.total * _SLACK:
            return "total"
        cap = policy.exposure.per_analyst
        if cap is not None and by_analyst is not None and by_analyst.exposure > cap * _SLACK:
            return "per_analyst"
    if cost.epsilon:
        if policy.dp is None or after.epsilon > policy.dp.epsilon:
            return "epsilon"
        if after.delta > policy.dp.delta:
            return "delta"
    return None
