"""The scores that were released with a private sketch, for the server and for fits offline."""

import numpy as np

from sketchvault.contract.sketches import SketchInfo
from sketchvault.errors import InvalidInput
from sketchvault.inference.model import Model
from sketchvault.inference.options import FitOptions
from sketchvault.inference.population.score_design import ScoreDesign, Scores


def published_scores(info: SketchInfo, model: Model, options: FitOptions) -> Scores:
    """They serve the sketch's own model, with the errors that were first asked for."""
    found = info.privacy.scores if info.privacy else None
    if found is None or info.model is None:
        raise _lacking("was released without scores")
    if found.cluster != options.cluster:
        raise _lacking(f"has scores for {f'cluster {found.cluster!r}' if found.cluster else '`robust`'} only")
    if _roles(model) != _roles(info.model):
        raise _lacking("has scores for its own formula only")
    design = ScoreDesign(np.array(found.instruments), np.array(found.residuals))
    return Scores(design, np.array(found.root), df=found.df, clusters=found.clusters)


def _roles(model: Model) -> tuple[object, ...]:
    return model.outcome, set(model.exogenous), set(model.endogenous), set(model.instruments)


def _lacking(why: str) -> InvalidInput:
    return InvalidInput(
        f"This private sketch {why}, and more would cost more epsilon. Ask for the fit anew, with `dataset` "
        'and `epsilon`, which then covers both. Or use target "population", which is free and assumes '
        "independent rows of one variance.",
        code="not_valid_on_dp",
    )
