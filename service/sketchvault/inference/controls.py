"""A fit whose controls were in the sample, reported as if they had been absorbed."""

from collections.abc import Sequence

import numpy as np

from sketchvault.inference.estimation import fit
from sketchvault.inference.model import Model
from sketchvault.inference.records import FitResult
from sketchvault.inference.sample import Sample


def without_controls(result: FitResult, sample: Sample, model: Model, controls: Sequence[str]) -> FitResult:
    """The other coefficients are the same (Frisch-Waugh-Lovell). R-squared becomes the within one."""
    shown = [place for place, each in enumerate(result.coefficients) if each.term not in controls]
    short = fit(sample, Model(model.outcome, tuple(controls)))

    def within(long: float | None, short: float | None) -> float | None:
        return None if long is None or short is None or short >= 1 else 1 - (1 - long) / (1 - short)

    return result.model_copy(
        update={
            "coefficients": [result.coefficients[place] for place in shown],
            "covariance": np.array(result.covariance)[np.ix_(shown, shown)].tolist(),
            "r_squared": within(result.r_squared, short.r_squared),
            "adjusted_r_squared": within(result.adjusted_r_squared, short.adjusted_r_squared),
        }
    )
