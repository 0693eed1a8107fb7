"""Differential privacy: a Gaussian sketch with a ridge, calibrated from the declared bounds."""

from collections.abc import Sequence

import numpy as np

from sketchvault.contract.sketches import DP_WARNING, Privacy
from sketchvault.errors import InvalidInput
from sketchvault.privacy.budget import Cost
from sketchvault.privacy.dp.mechanism import Ridge, private_sketch, unit_factor
from sketchvault.vault.context.installation import Vault
from sketchvault.vault.releasing.plans import Made, Order, Plan, Protection, Reader, Reference, Surveys, Terms

_LARGEST_BOUND = 1e100
_COUNT_TOO_LARGE = (
    "With both weights and a filter, `rows` is the whole dataset's count, so errors for "
    "target 'population' are too small."
)


class Private(Protection):
    mode = "private"
    methods = ("gaussian",)
    declared_only = True

    def check(self, orders: Sequence[Order]) -> None:
        envelope = orders[0].plan.design.envelope
        assert envelope is not None
        extremes = np.concatenate([np.abs(envelope.centre), envelope.scale, 1 / envelope.scale])
        if not extremes.max() < _LARGEST_BOUND:
            raise InvalidInput(
                "The declared bounds make a column too large or too small to square. Rescale it inside I().",
                code="unbounded_term",
            )

    def price(self, plan: Plan, surveys: Surveys, *, available: float) -> Terms:
        return Terms(plan.size, _cost(plan))

    def make(self, vault: Vault, order: Order, surveys: Surveys, read: Reader) -> Made:
        plan, design = order.plan, order.plan.design
        ridge, privacy = noise_of(plan)
        factor = vault.memo.get(
            ("unit factor", plan.version.file, order.recipe["design"]),
            lambda: unit_factor(read(design.source), ridge),
            lambda factor: factor.r.nbytes,
        )
        matrix = private_sketch(factor, ridge, plan.size, order.operator.key)
        if design.weighted:  # The Intercept column then gives the sum of the weights, not their number.
            warnings = [DP_WARNING, _COUNT_TOO_LARGE] if design.filtered else [DP_WARNING]
            return Made(matrix, plan.published_rows, warnings, privacy=privacy)
        squares = float(np.square(matrix[:, 0]).sum()) - privacy.noise[0][0]
        return Made(matrix, max(round(squares), 0), [DP_WARNING], privacy=privacy)

    def reference(self, vault: Vault, order: Order, surveys: Surveys, read: Reader) -> Reference:
        raise InvalidInput(
            "A private sketch is no projection of the rows alone. Compare its fit with the exact one.",
            code="not_valid_on_dp",
        )


def _cost(plan: Plan) -> Cost:
    epsilon, delta = plan.request.epsilon, plan.request.delta
    assert epsilon is not None
    assert delta is not None
    return Cost(epsilon=epsilon, delta=delta)


def noise_of(plan: Plan) -> tuple[Ridge, Privacy]:
    """It follows from the policy and the request alone."""
    envelope, cost = plan.design.envelope, _cost(plan)
    assert envelope is not None
    ridge = Ridge.calibrate(
        envelope.centre,
        envelope.scale,
        envelope.norm_squared,
        epsilon=float(cost.epsilon),
        delta=float(cost.delta),
        size=plan.size,
    )
    return ridge, Privacy(epsilon=cost.epsilon, delta=cost.delta, noise=ridge.noise_matrix().tolist())
