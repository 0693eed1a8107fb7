"""Bad requests get an error that names the cause."""

import pytest

from sketchvault.design.language.limits import DesignLimits
from sketchvault.design.resolve import resolve
from sketchvault.errors import InvalidInput, TooLarge
from tests.design.tables import survey, view_of

MANY = [f"a{index}" for index in range(40)]
VIEW = view_of(survey() | {"educ": range(400), "one": ["u"] * 400} | {name: [0, 1] * 200 for name in MANY})


def error_of(**request):
    with pytest.raises(InvalidInput) as caught:
        resolve(VIEW, **request)
    return caught.value


@pytest.mark.parametrize(
    ("formula", "position", "words"),
    [
        ("", 0, "found the end"),
        ("~ x", 0, "outcome is missing"),
        ("y", 1, "expected '~'"),
        ("y = x", 2, "separated by '~'"),
        ("y ~ x +", 7, "found the end"),
        ("y ~ x + * z", 8, "found '*'"),
        ("y ~ (x + z", 10, "expected ')'"),
        ("y ~ hourly wage", 11, "backticks"),
        ("y ~ 2nd", 4, "backticks"),
        ("y ~ wage$", 8, "backticks"),
        ("y ~ `x", 4, "never closed"),
        ("y ~ 2*x", 4, "inside I()"),
        ("y ~ 1/x", 5, "inside I()"),
        ("y ~ x^0.5", 6, "I(x^0.5)"),
        ("y ~ sqrt(x, 2)", 4, "takes 1 argument"),
        ("y ~ poly(x, 0)", 4, "from 1 to 20"),
        ("y ~ cut(x)", 4, "needs its breaks"),
        ("y ~ cut(x, c(1, 1, 2))", 11, "different numbers"),
        ("y ~ cut(x, 3, labels=c('a', 'b'))", 4, "3 different labels"),
        ("y ~ cut(x, 3, dig.lab=2)", 14, "options of cut()"),
        ("y ~ cut(x, seq(0, 1e9))", 22, "from 1 to 5,000 values"),
        ("y ~ I(1e999)", 6, "too large"),
        ("y ~ C(g, Sum)", 9, "dummies against a base"),
        ("y ~ log(C(g))", 8, "factor of a term"),
        ("y ~ x | log(g)", 8, "List it in `absorb`"),
        ("y ~ [x ~ z] + [w ~ v]", 12, "one first stage"),
        ("y ~ x ~ z", 6, "found '~'"),
        ("y ~ I(x).real", 8, "found '.'"),
        ("y ~ {x}", 4, "no meaning"),
        ("y ~ `\ud800`", 5, "not a character"),
    ],
)
def test_bad_syntax_has_a_position(formula, position, words):
    error = error_of(formula=formula)
    assert (error.code, error.details["field"], error.details["position"]) == (
        "syntax_error",
        "formula",
        position,
    )
    assert words in error.message


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ("y ~ eduk", "unknown_column", "'eduk' is not a column of this dataset. Did you mean 'educ'?"),
        ("y ~ log(EDUC)", "unknown_column", "Did you mean 'educ'?"),
        ("y ~ I(__import__('os'))", "unknown_function", "'__import__' is not a function"),
        ("y ~ gamma(x)", "unknown_function", "There are C, cut, poly, I, log"),
        ("y ~ [x + w ~ z]", "under_identified", "2 endogenous column(s) but 1 instrument(s)"),
        ("y ~ z + [x ~ z]", "under_identified", "0 instrument(s)"),
        ("y ~ g:h + [x ~ g]", "under_identified", "0 instrument(s)"),
        ("y ~ [g ~ z]", "under_identified", "2 endogenous"),
        ("y ~ x + [x ~ z]", "invalid_formula", "both an exogenous regressor and an endogenous"),
        ("y ~ [x ~ x + z]", "invalid_formula", "both an endogenous regressor and an instrument"),
        ("y ~ [g:h ~ C(j):h]", "invalid_formula", "'h[T.m]' is both"),
        ("y ~ g:h + [g ~ z]", "invalid_formula", "already span it"),
        ("y ~ [x - x ~ z]", "invalid_formula", "no endogenous regressor"),
        ("y ~ [x ~ 0 + z]", "invalid_formula", "Both stages"),
        ("y ~ y + x", "invalid_formula", "both the outcome"),
        ("y + x ~ z", "invalid_formula", "one outcome"),
        ("g ~ x", "invalid_formula", "must be numeric, or have two"),
        ("y ~ 0", "invalid_formula", "no regressor"),
        ("y ~ log(g)", "wrong_type", "g is of type text"),
        ("y ~ year(x)", "wrong_type", "needs a date"),
        ("y ~ one", "not_a_category", "fewer than two levels"),
        ("y ~ C(g, base='sooth')", "unknown_level", "Did you mean 'south'?"),
    ],
)
def test_bad_formula(formula, code, words):
    error = error_of(formula=formula)
    assert error.code == code
    assert words in error.message


@pytest.mark.parametrize(
    ("where", "code", "words"),
    [
        ("k = 1", "syntax_error", "'where' at position 2"),
        ("k in 1", "syntax_error", "expected a list"),
        ("x + 1", "invalid_filter", "test of each row"),
        ("g", "wrong_type", "text in quotes"),
        ("g == x", "wrong_type", "text in quotes"),
        ("g == 1", "wrong_type", "text in quotes"),
        ("k in ['1']", "wrong_type", "without quotes"),
        ("g < 'n'", "wrong_type", "no order"),
    ],
)
def test_bad_filter(where, code, words):
    error = error_of(formula="y ~ x", where=where)
    assert error.code == code
    assert words in error.message


def test_a_request_needs_exactly_one_of_formula_and_columns():
    assert "either" in error_of().message
    assert "either" in error_of(formula="y ~ x", columns=["x"]).message
    assert "no column" in error_of(columns=[]).message
    assert error_of(columns=["x", "y ~ x"]).details == {"field": "columns[1]", "position": 2}


@pytest.mark.parametrize(
    ("right", "code"),
    [
        (f"({' + '.join(MANY)})^9", "too_many_columns"),
        ("*".join(MANY), "too_many_columns"),
        (":".join(f"C({name})" for name in MANY), "too_many_columns"),
        (" + ".join([f"({' + '.join(MANY)})^2"] * 39), "too_many_columns"),
        ("C(educ):C(x):C(y):C(z)", "too_many_columns"),
        ("(" * 21 + "x" + ")" * 21, "too_deeply_nested"),
        ("I(" + "-" * 3000 + "x)", "too_deeply_nested"),
        ("I(" + "x^" * 3000 + "x)", "too_deeply_nested"),
        ("I(" + "x+" * 3000 + "x)", "too_deeply_nested"),
        ("x + " * 3000 + "x", "formula_too_long"),
    ],
    ids=range(10),
)
def test_a_formula_past_a_limit_is_refused_without_being_expanded(right, code):
    with pytest.raises(TooLarge) as caught:
        resolve(VIEW, formula=f"w ~ {right}")
    assert caught.value.code == code


def test_the_column_limit_counts_the_intercept_and_the_outcome():
    limits = DesignLimits(max_columns=4)
    assert len(resolve(VIEW, formula="y ~ g", limits=limits).columns) == 4
    with pytest.raises(TooLarge, match="more than 4 columns"):
        resolve(VIEW, formula="y ~ g + x", limits=limits)


def test_long_formulas_within_the_limits_are_read():
    assert resolve(VIEW, formula="y ~ (" + "x + " * 2000 + "z)^999").columns[2:] == ("x", "z", "x:z")
    assert resolve(VIEW, formula="y ~ I(" + "x + " * 118 + "z)").source.width == 3
