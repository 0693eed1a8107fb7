"""Hypotheses written as text, and points to predict at."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sketchvault.errors import InvalidInput
from sketchvault.inference import ols
from sketchvault.inference.restrictions import parse_restrictions
from tests.inference.support import OLS, run

TERMS = [
    "educ",
    "educ2",
    "C(yob)[T.1921]",
    "educ:g[T.a, b = c]",
    "I(x ** 2)",
    "lønn (kr)",
    "2020",
    "log(`a b`)",
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("educ = 0.08, educ2 = 0", [({0: 1}, 0.08), ({1: 1}, 0)]),
        ("educ", [({0: 1}, 0)]),
        ("educ=educ2==1e-2", [({0: 1}, 0.01), ({1: 1}, 0.01)]),
        ("2*(educ - C(yob)[T.1921]/4) + 1 = -educ2*3", [({0: 2, 1: 3, 2: -0.5}, -1)]),
        ("educ:g[T.a, b = c] = I(x ** 2)", [({3: 1, 4: -1}, 0)]),
        (" `lønn (kr)` + lønn (kr) = .5 ", [({5: 2}, 0.5)]),
        ("`2020` = 2020", [({6: 1}, 2020)]),
        ("log(`a b`) - `C(yob)[T.1921]`", [({7: 1, 2: -1}, 0)]),
    ],
)
def test_text_becomes_a_matrix(text, expected):
    weights, values = parse_restrictions(text, TERMS)
    assert [
        ({k: w for k, w in enumerate(row) if w}, v) for row, v in zip(weights, values, strict=True)
    ] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("eduk = 0", "'eduk' is not a coefficient of this fit. Did you mean 'educ'"),
        ("C(yob)[T.1920] = 0", r"Did you mean 'C\(yob\)\[T.1921\]'"),
        ("educ3", "'educ3' is not"),
        ("gone = 0", "dropped as collinear"),
        ("educ * educ2 = 0", "linear"),
        ("1 / educ = 2", "linear"),
        ("educ / 0 = 1", "divides by zero"),
        ("educ = 1e999", "overflows"),
        ("educ - educ = 1", "involve a coefficient"),
        ("educ > 0", "alternative"),
        ("educ = ", "character 8"),
        ("`educ = 0", "not closed"),
        ("(educ = 0", r"expected '\)'"),
        ("(" * 5000, "nested"),
        ("print('x')", "is not a coefficient"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_names_its_cause(text, message):
    with pytest.raises(InvalidInput, match=message):
        parse_restrictions(text, TERMS, ["gone"])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*TERMS, *"+-*/()=,` .e01[]"]), max_size=8).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        weights, values = parse_restrictions(text, TERMS)
    except InvalidInput:
        return
    assert weights.shape == (len(values), len(TERMS))


def test_one_sided_tests(data):
    tests = [{"restrictions": "w = 1.7", "alternative": side} for side in ("greater", "less", "two-sided")]
    greater, less, both = run(data, OLS, tests=tests).tests
    assert greater.statistic > 0
    assert_allclose([greater.p_value, less.p_value], [both.p_value / 2, 1 - both.p_value / 2])


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("w = 0, 2*w = 1", "repeats or contradicts"),
        ("w, x, Intercept, w + x", "repeats or contradicts"),
        ({"restrictions": "w, x", "alternative": "less"}, "one restriction"),
    ],
)
def test_impossible_tests_are_refused(data, test, message):
    with pytest.raises(InvalidInput, match=message):
        run(data, OLS, tests=[test])


def test_a_point_may_leave_out_levels_but_not_numbers(data):
    level, x = data[:, 2] > 0, data[:, 3]
    columns = {"Intercept": np.ones(400), "x": x, "g[T.a:b]": level, "x:g[T.a:b]": x * level}
    result = ols(data[:, 0], columns, predict=[{"x": 2}])
    assert_allclose(result.predictions[0].estimate, result.params["Intercept"] + 2 * result.params["x"])
    for point, message in [({}, "for 'x'"), ({"x": 2, "g[T.a:b]": 1}, "for 'x:g"), ({"xx": 1}, "mean 'x'")]:
        with pytest.raises(InvalidInput, match=message):
            ols(data[:, 0], columns, predict=[point])


def test_a_prediction_keeps_its_digits_in_an_ill_conditioned_design(data):
    expected = run(data, OLS, predict=[{"w": 0, "x": 1}]).predictions[0]
    data[:, 3] += 1e9
    found = run(data, OLS, predict=[{"w": 0, "x": 1e9 + 1}]).predictions[0]
    assert_allclose(found.std_error, expected.std_error, rtol=1e-5)
