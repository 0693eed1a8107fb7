"""A bound on every possible row of a design, which calibrates the noise of a private release."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchvault.design.programs.intervals import ranges
from sketchvault.design.programs.source import Plan
from sketchvault.errors import InvalidInput
from sketchvault.sketching.blocks import Floats

_ROUNDING = 16 * sys.float_info.epsilon
_SMALLEST, _LARGEST = 1e-60, 1e60  # the noise matrix holds squares of these times weights


@dataclass(frozen=True, eq=False)
class Envelope:
    """For every design row a, u_j = (a_j - centre_j * a_0) / scale_j has |u|² <= norm_squared.

    a_0 is the row's `Intercept`: 1, the root of its weight, or 0 if it is masked. centre_0 is 0.
    """

    centre: Floats
    scale: Floats
    norm_squared: float


def envelope_of(plan: Plan, labels: Sequence[str]) -> Envelope:
    """Map each run into [-1, 1]. A run has one non-zero in a row, so each adds 1 to the squared norm.

    `labels` names the term of each run, for errors.
    """
    found = ranges(plan.steps)
    root = 1.0
    if plan.weights is not None:
        if not _SMALLEST <= (heaviest := found[plan.weights][1]) <= _LARGEST:
            raise InvalidInput(
                "The weights need a declared upper bound that is positive and under 1e60.",
                code="unbounded_term",
            )
        root = math.sqrt(heaviest)
    centres, scales = [], []
    for run, label in zip(plan.runs, labels, strict=True):
        centre, scale = 0.0, 1.0
        if run.values is not None:
            low, high = found[run.values]
            if not (largest := max(abs(low), abs(high))) <= _LARGEST:
                raise InvalidInput(
                    f"{label!r} has no usable bound over the declared ranges, so no noise can hide a row. "
                    "A logarithm's argument and a divisor must stay away from 0, "
                    "as in log(max(x, 1)).",
                    code="unbounded_term",
                )
            if run.codes is None:
                centre = (low + high) / 2
            # The margin covers rounding in the weighting, the centring and the division.
            reach = max(high - centre, centre - low) or largest or 1.0
            scale = max(reach + _ROUNDING * largest, _SMALLEST)
        centres.append(centre)
        scales.append(scale * root)
    widths = [run.width for run in plan.runs]
    return Envelope(np.repeat(centres, widths), np.repeat(scales, widths), float(len(plan.runs)))
