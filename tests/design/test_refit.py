"""A new formula on a stored sketch means what it would mean on the table, or is refused."""

import subprocess
import sys
from itertools import product

import pytest

from sketchvault.design.refit import model_over
from sketchvault.design.resolve import resolve
from sketchvault.errors import InvalidInput
from tests.design.tables import survey, view_of
from tests.design.test_matrices import RIGHT_SIDES

ODD_LEVELS = ["T.rex", "a]:g[T.b", "(0,10]", "'quoted'", "", "two\nlines"]
VIEW = view_of(survey(402) | {"odd one": ODD_LEVELS * 67, "Intercept": range(402)})
FORMULAS = [
    *(f"y ~ {right}" for right in RIGHT_SIDES),
    "y ~ `odd one`*g",
    "y ~ 0 + `odd one`",
    "y ~ `odd one`",
    "y ~ `odd one`:x",
    "y ~ C(g, base='west')",
    "y ~ C(k) + [x ~ C(j):C(k)]",
    "y ~ 0 + [x ~ g]",
    "x ~ y",
]


def refit(formula, stored):
    return model_over(formula, resolve(VIEW, formula=stored).terms)


def test_a_refit_is_the_model_of_a_fresh_design_or_an_error():
    designs = {formula: resolve(VIEW, formula=formula) for formula in FORMULAS}
    for stored, wanted in product(FORMULAS, repeat=2):
        model = designs[wanted].model
        needed = {model.outcome, *model.exogenous, *model.endogenous, *model.instruments}
        if needed <= set(designs[stored].columns):
            assert model_over(wanted, designs[stored].terms) == model, (stored, wanted)
        else:
            with pytest.raises(InvalidInput):
                model_over(wanted, designs[stored].terms)


def test_an_interaction_may_be_spelled_in_either_order():
    assert refit("y ~ x*g", "y ~ g*x").exogenous[-2:] == ("g[T.south]:x", "g[T.west]:x")
    assert refit("y ~ h:g", "y ~ g:h") == refit("y ~ g:h", "y ~ g:h")


def test_single_columns_are_named_in_backticks():
    model = refit("`C(k)[T.2]` ~ 0 + Intercept + `g[T.west]`:x + `g[T.south]` + g", "y ~ g*x + C(k)")
    assert model.outcome == "C(k)[T.2]"
    assert model.exogenous == ("Intercept", "g[T.south]", "g[T.west]", "g[T.west]:x")


def test_a_stored_column_named_intercept_is_not_the_constant():
    assert refit("y ~ 0 + Intercept", "y ~ Intercept").exogenous == ("`Intercept`",)


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ("y ~ log(x)", "not_in_sketch", "nothing non-linear can be done after sketching"),
        ("y ~ C(x)", "not_in_sketch", "nothing non-linear"),
        ("y ~ x:z", "not_in_sketch", "nothing non-linear"),
        ("y ~ x^2", "not_in_sketch", "not a power"),
        ("y ~ k", "not_in_sketch", "which has C(k)"),
        ("y ~ 0 + C(k)", "coding_mismatch", "needs other dummies"),
        ("y ~ g:C(k)", "coding_mismatch", "needs other dummies"),
        ("y ~ `C(k)[T.4]`", "unknown_column", "Did you mean 'C(k)[T.3]'?"),
        ("y ~ C(k)[T.2]", "syntax_error", "backticks"),
        ("y ~ g + [x ~ `g[T.west]`]", "under_identified", "0 instrument(s)"),
        ("`g[T.west]` ~ g", "invalid_formula", "both the outcome"),
    ],
)
def test_what_the_sketch_cannot_give_is_explained(formula, code, words):
    with pytest.raises(InvalidInput) as caught:
        refit(formula, "y ~ x + z + g*C(k)")
    assert caught.value.code == code
    assert words in caught.value.message


def test_refitting_loads_no_table_library():
    script = (
        "import sys, sketchvault.design.refit; print(*{'polars', 'pyarrow', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
