"""From a sketch and its metadata to a fit's inputs: the same steps on the server and offline."""

from collections.abc import Sequence

import numpy as np

from sketchvault.contract.sketches import DP_WARNING, SketchInfo
from sketchvault.errors import InvalidInput
from sketchvault.inference.estimation import fit
from sketchvault.inference.model import Model
from sketchvault.inference.options import FitOptions
from sketchvault.inference.records import FitResult
from sketchvault.inference.sample import Sample
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.methods import SAMPLING


def sample_of(matrix: Floats, info: SketchInfo) -> Sample:
    return Sample(
        matrix,
        info.columns,
        kind="sampling" if info.method in SAMPLING else "projection",
        rows=info.rows,
        noise=np.array(info.privacy.noise) if info.privacy else None,
        method=info.method,
    )


def model_of(info: SketchInfo, formula: str | None) -> Model:
    """The model that `formula` states over the sketch's columns; by default, the sketch's own."""
    if info.model is not None and formula in (None, info.formula):
        return info.model
    if formula is None:
        raise InvalidInput(
            "This sketch was made from `columns` and has no model of its own. Give a `formula`.",
            code="formula_required",
        )
    from sketchvault.design.refit import model_over

    return model_over(formula, info.terms)


def fit_on(sample: Sample, info: SketchInfo, model: Model, options: FitOptions) -> FitResult:
    """The fit, with the sketch's own warnings but for the one that it has just heeded."""
    result = fit(sample, model, options)
    inherited = [warning for warning in info.warnings if warning != DP_WARNING]
    return result.model_copy(update={"warnings": [*inherited, *result.warnings]})


def check_poolable(draws: Sequence[tuple[int, float]], *, alike: bool) -> bool:
    """Returns whether the sketches are disjoint samples.

    `draws` has each one's seed and part. `alike`: they agree in all else.
    """
    if len(set(draws)) < len(draws) or not alike:
        raise InvalidInput(
            "Pool distinct sketches that differ only in their seed: one version, design, method and size.",
            code="cannot_pool",
        )
    return len({seed for seed, _ in draws}) == 1
