"""Tempering: weights of at most 1, under which no row's leverage passes its cap.

    w_i = min(1, c_i / (K a_i' S^-1 a_i)),    S = sum_i w_i a_i a_i'

An outlier settles at its cap. A direction that fewer than about K rows hold up has no solution but zero,
so those rows collapse, and a cell of one person gives the same release as an empty one.
"""

from dataclasses import replace

import numpy as np

from sketchvault.privacy.guarding.draws import Caps
from sketchvault.privacy.guarding.near_rows import Leverages, NearRows, Weighed
from sketchvault.privacy.guarding.weights import Weights
from sketchvault.sketching.blocks import Floats

# Weights near their limit from above. Aiming at a K this much larger, they meet the cap in a few rounds.
_OVERSHOOT = 0.1
# How far K may still be from its limit when the search for it ends. The survey's noise is far larger.
_PRECISION = 0.25


def temper(near: NearRows, start: Weighed, ceiling: Weights, caps: Caps) -> Weighed | None:
    """Lower the weights from `ceiling` until they meet `caps`. None if they never do: no row is then left.

    `start` is the design under any weights that are 0 only where the ceiling is.
    """

    def iterate() -> Weighed:
        if not len(near.members):
            return replace(start, caps=caps)
        weights, leverages = ceiling.at(near.members), Leverages(near, start)
        shares, cutoffs = caps.shares(near.members), caps.draws.cutoffs(near.members)
        rounds, steps = caps.draws.rounds, caps.draws.steps(f"{caps.kind} {caps.strength:.6g}")
        for done in range(2 * rounds):
            shape, squares = leverages.at(weights)
            over = weights * squares * caps.strength > shares
            if not over.any():
                return Weighed(near.weights(weights), shape, caps)
            if done < rounds:
                least = _least_cap(leverages, (weights * squares)[over], steps[done])
                with np.errstate(divide="ignore"):
                    aims = np.maximum(shares / (caps.strength + _OVERSHOOT), least)
                    weights = np.minimum(weights, aims / np.abs(squares))
            weights = np.where(weights < cutoffs if done < rounds else over, 0.0, weights)
        raise _Unsettled

    try:
        return near.settle(iterate)
    except _Unsettled:
        return None


def _least_cap(leverages: Leverages, current: Floats, step: float) -> float:
    """No weight is lowered past this leverage in one round.

    One row may be all that holds a direction over its tolerance. Were the others in that direction lowered
    with it, they would stay down for its sake. So where that can be, the worst rows go first.
    """
    return float(current.max()) * step if leverages.is_frail else 0.0


class _Unsettled(Exception):
    """Leaving rows out has not ended the iteration either."""


def strength_at_loss(near: NearRows, start: Weighed, ceiling: Weights, loss: float, most: float) -> float:
    """The largest K, up to `most`, at which equal caps take no more than `loss` of weight from `ceiling`.

    Each round picks the K that loses just that much at the present leverages. This finds K and its weights
    together, where a bisection would temper anew, and slowly, for each K near a group's collapse.
    """
    draws = start.caps.draws

    def iterate() -> Weighed:
        if not len(near.members):
            return replace(start, caps=Caps(draws, most))
        tops, leverages = ceiling.at(near.members), Leverages(near, start)
        weights, cutoffs, cap = tops, draws.cutoffs(near.members), 1 / most
        seen = np.zeros(len(start.shape.r), bool)
        for step in draws.steps("survey"):
            shape, squares = leverages.at(weights)
            # Weights may rise again here, so a direction that has gone must not come back. One may still
            # appear, or an outlier that is yet to be lowered could hide it from the survey.
            seen |= shape.independent
            leverages.rule = leverages.rule.only(shape.independent | ~seen)
            reach = np.where(leverages.lost, 0.0, 1 / np.maximum(squares, 1e-300))
            cap = max(_cap_at_loss(tops, reach, loss, cap), 1 / most)
            least = _least_cap(leverages, np.where(weights > 0, squares, 0.0) * weights, step)
            before, weights = weights, np.minimum(tops, max(cap, least) * reach)
            weights[weights < cutoffs] = 0
            if least <= cap and (np.abs(weights - before) <= _PRECISION * cap * before).all():
                break
        return Weighed(near.weights(before), shape, Caps(draws, 1 / cap))

    result = near.settle(iterate, caps_will_rise=True) if loss > 0 else None
    return 0.0 if result is None else result.caps.strength


def _cap_at_loss(tops: Floats, reach: Floats, loss: float, guess: float) -> float:
    """The t in [0, 1] with sum(max(tops - t * reach, 0)) = loss. The sum is convex, so Newton's steps end."""

    def step(cap: float) -> float:
        capped = tops > cap * reach
        excess, slope = float(tops @ capped) - loss, float(reach @ capped)
        return 0.0 if excess <= 0 else 1.0 if excess >= slope else excess / slope

    cap = step(guess)
    while (better := step(cap)) > cap:
        cap = better
    return cap
