"""No possible row of a private design is longer than its envelope says."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchvault.design.resolve import resolve
from sketchvault.errors import InvalidInput
from tests.design.strategies import expressions, seeded, sums
from tests.design.tables import dense, view_of

AK = view_of(
    {"lwage": [5.0], "educ": [12], "yob": [1921], "qob": [1], "w": [1.0], "age": [40]},
    {
        "columns": {
            "lwage": {"bounds": [-1, 9]},
            "educ": {"bounds": [0, 18]},
            "yob": {"levels": list(range(1920, 1930))},
            "qob": {"levels": [1, 2, 3, 4]},
            "w": {"bounds": [0, 4], "weight": True},
            "age": {"weight": True},
            "exper": {"bounds": [0, 50]},
        },
        "derived": {"exper": "age - educ - 6", "twice": "2 * educ"},
    },
)


def test_the_angrist_krueger_example():
    envelope = resolve(AK, formula="lwage ~ educ + C(yob)", private=True).envelope
    assert envelope.norm_squared == 4
    assert envelope.centre.tolist() == [0, 4, 9] + [0] * 9
    assert envelope.scale == pytest.approx([1, 5, 9] + [1] * 9, rel=1e-13)


def test_a_term_with_a_category_is_only_scaled_and_weights_scale_everything():
    envelope = resolve(AK, formula="exper ~ qob + lwage:C(qob)", weights="w", private=True).envelope
    assert envelope.norm_squared == 4
    assert envelope.centre.tolist() == [0, 25, 2.5, 0, 0, 0, 0]
    assert envelope.scale == pytest.approx([2, 50, 3, 18, 18, 18, 18], rel=1e-13)


@pytest.mark.parametrize("term", ["I(0)", "I(3)", "I(0 * educ)", "sqrt(-1 - educ)"])
def test_a_range_of_no_width_has_a_positive_scale(term):
    assert (resolve(AK, columns=[term], private=True).envelope.scale > 0).all()


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ({"columns": ["log(educ)"]}, "unbounded_term"),
        ({"columns": ["log1p(lwage)"]}, "unbounded_term"),
        ({"columns": ["I(1 / lwage)"]}, "unbounded_term"),
        ({"columns": ["I(educ^-2)"]}, "unbounded_term"),
        ({"columns": ["exp(exp(educ))"]}, "unbounded_term"),
        ({"columns": ["age"]}, "undeclared_column"),
        ({"columns": ["twice"]}, "undeclared_column"),
        ({"columns": ["C(educ)"]}, "undeclared_column"),
        ({"columns": ["educ"], "where": "age > 1"}, "undeclared_column"),
        ({"columns": ["educ"], "weights": "age"}, "undeclared_column"),
    ],
)
def test_what_has_no_declared_bound_is_refused(request_, code):
    with pytest.raises(InvalidInput) as caught:
        resolve(AK, private=True, **request_)
    assert caught.value.code == code


ENDS = st.floats(-20, 20) | st.sampled_from([0.0, 1.0, -1.0, 0.1, 1e-310, -745.0, 709.0, 1e15, -1e15])
BOUNDS = st.builds(
    lambda low, width: (low, max(low + width, math.nextafter(low, math.inf))),
    ENDS,
    st.floats(0, 40) | st.sampled_from([0.0, 1e-9]),
)
FACTORS = st.sampled_from(["a", "b", "g", "C(k)"]) | expressions(
    ["a", "a", "b", "b", "k", "(g == 'u')", "2", "0.1", "-3", "1e30"]
).map("I({})".format)


def values_near(low, high, share):
    """Both ends, values beyond and between them, and the points where functions turn."""
    return [low - 1, high + 1, math.nextafter(high, low), low + share * (high - low), 0.0, 1.0, -1.0, None]


def test_no_row_exceeds_the_norm():
    accepted = []

    @seeded(300)
    @given(sums(FACTORS), BOUNDS, BOUNDS, st.floats(0, 1), st.none() | st.floats(1e-3, 1e6))
    def check(terms, a, b, share, heaviest):
        categories = [("u", -2, 1e9), ("v", 7, 1e9), ("w", 1, 0.3), ("?", 7, 0.0)]
        rows = [
            (x, y, *rest) for x, y, rest in product(*(values_near(*e, share) for e in (a, b)), categories)
        ]
        rules = {
            "a": {"bounds": a},
            "b": {"bounds": b},
            "g": {"levels": ["u", "v", "w"]},
            "k": {"levels": [1, 7, -2]},
            "w": {"bounds": [0, heaviest or 1], "weight": True},
        }
        view = view_of(
            dict(zip(rules, zip(*rows, strict=True), strict=True)), {"columns": rules}, batch_rows=256
        )
        try:
            design = resolve(view, columns=[terms], weights=heaviest and "w", private=True)
        except InvalidInput:
            return
        envelope, matrix = design.envelope, dense(design.source)
        mapped = (matrix - matrix[:, :1] * envelope.centre) / envelope.scale
        assert envelope.centre[0] == 0
        assert np.abs(mapped).max() <= 1
        assert (mapped**2).sum(axis=1).max() <= envelope.norm_squared
        accepted.append(terms)

    check()
    assert len(accepted) > 150
