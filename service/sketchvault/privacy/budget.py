"""What releases cost, and how the costs add up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact

from sketchvault.policy import Policy

# Wider than any sum of the numbers that a policy or request admits; rounding would be a bug.
_EXACT = Context(prec=120, traps=[Inexact])
_ZERO = Decimal(0)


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


def overdrawn(policy: Policy, cost: Cost, *, spent: Cost, spent_by_analyst: Cost) -> str | None:
    """The budget that `cost` would pass (`total`, `per_analyst`, `epsilon` or `delta`), if any."""
    after = total([spent, cost])
    if cost.exposure:
        if after.exposure > policy.exposure.total:
            return "total"
        cap = policy.exposure.per_analyst
        if cap is not None and total([spent_by_analyst, cost]).exposure > cap:
            return "per_analyst"
    if cost.epsilon:
        if policy.dp is None or after.epsilon > policy.dp.epsilon:
            return "epsilon"
        if after.delta > policy.dp.delta:
            return "delta"
    return None
