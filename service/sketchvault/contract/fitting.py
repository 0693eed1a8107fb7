"""From a sketch and its metadata to a fit's inputs: the same steps on the server and offline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchvault.contract.sketches import DP_WARNING, EMPTY_COLUMNS, SketchInfo
from sketchvault.design.language.prefixes import OUTCOME_NOTE, SELF_INSTRUMENTING
from sketchvault.errors import InvalidInput
from sketchvault.inference.controls import without_controls
from sketchvault.inference.dropped import ALL_ZERO, COLLINEAR
from sketchvault.inference.estimation import fit
from sketchvault.inference.model import Model
from sketchvault.inference.options import FitOptions
from sketchvault.inference.population.score_design import Scores
from sketchvault.inference.records import FitResult, Kind
from sketchvault.inference.sample import Sample
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.methods import SAMPLING

_TOO_FEW = "too few rows to be released"
_OR_COLLINEAR = ", or collinear with earlier columns."


def kind_of(info: SketchInfo) -> Kind:
    return "sampling" if info.method in SAMPLING else "projection"


def sample_of(matrix: Floats, info: SketchInfo) -> Sample:
    return Sample(
        matrix,
        info.columns,
        kind=kind_of(info),
        rows=info.rows,
        noise=np.array(info.privacy.noise) if info.privacy else None,
        method=info.method,
        absorbed=info.absorbed.parameters if info.absorbed and not info.absorbed.columns else 0,
        absorbed_terms=info.absorbed.terms if info.absorbed else (),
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

    if info.absorbed is None:
        return model_over(formula, info.terms)
    model = model_over(formula, info.terms, info.absorbed.terms)
    return replace(model, exogenous=tuple(dict.fromkeys([*info.absorbed.columns, *model.exogenous])))


def check_absorbed_options(options: FitOptions, *, absorbs: bool) -> None:
    if absorbs and options.predict:
        raise InvalidInput(
            "A prediction needs the intercept and the absorbed terms' coefficients, which are not estimated. "
            "Leave out `predict`, or write those terms as regressors.",
            code="invalid_option",
        )


def fit_on(
    sample: Sample, info: SketchInfo, model: Model, options: FitOptions, scores: Scores | None = None
) -> FitResult:
    """The fit, with the sketch's own notes and warnings but for those that it has just heeded."""
    check_absorbed_options(options, absorbs=info.absorbed is not None)
    empty = [each for each in info.warnings if each.startswith(EMPTY_COLUMNS)]
    try:
        result = fit(sample, model, options, scores)
    except InvalidInput as error:
        if not empty:
            raise
        raise InvalidInput(f"{error.message} {empty[0]}", code=error.code, **error.details) from None
    if info.absorbed and info.absorbed.columns:
        result = without_controls(result, sample, model, info.absorbed.columns)
    own = result.warnings
    if empty and not result.residual_std:  # the outcome is among them
        own = [*empty, *own]
    if info.exposure is not None:
        own = [
            each.replace(ALL_ZERO, _TOO_FEW + ".").replace(COLLINEAR, _TOO_FEW + _OR_COLLINEAR)
            for each in own
        ]
    same_outcome = info.model is not None and info.model.outcome == model.outcome
    notes = [each for each in info.notes if same_outcome or not each.startswith(OUTCOME_NOTE)]
    warnings = [*_role_warnings(info, model), *lasting_warnings(info), *own]
    return result.model_copy(update={"warnings": warnings, "notes": [*notes, *result.notes]})


def _role_warnings(info: SketchInfo, model: Model) -> list[str]:
    stored = [each for each in info.warnings if each.startswith(SELF_INSTRUMENTING)]
    if model == info.model and stored:
        return stored
    if not model.endogenous:
        return []
    from sketchvault.design.refit import warnings_on

    return warnings_on(model, info.terms, absorbs=info.absorbed is not None)


def lasting_warnings(info: SketchInfo) -> list[str]:
    """The sketch's warnings that hold for every fit on it."""
    return [
        each for each in info.warnings if not each.startswith((DP_WARNING, EMPTY_COLUMNS, SELF_INSTRUMENTING))
    ]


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
