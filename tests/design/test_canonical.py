"""The text that goes into the release key: equal for one request however it is spelled, else distinct."""

import pytest

from sketchvault.design.resolve import resolve
from tests.design.tables import survey, view_of

DATA = survey()
VIEW = view_of(DATA)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"formula": "y ~ x + I(x^2)"}, {"formula": " `y`~1+x+I( (x) ** 2.0 )"}),
        ({"formula": "y ~ g + x + z"}, {"formula": "y ~ g + [x ~ z]"}),
        ({"formula": "y ~ x*g"}, {"columns": ["y", "x", "g", "x:g"]}),
        ({"formula": "y ~ x"}, {"formula": "y ~ 0 + x"}),
        (
            {"formula": "y ~ x", "where": "k in [2, 1] and g == 'west' and z > 0"},
            {"formula": "y ~ x", "where": '0.0 < z & g=="west" and k in (1, 2, 2) and z > 0'},
        ),
    ],
)
def test_spelling_and_roles_do_not_matter(first, second):
    assert resolve(VIEW, **first).canonical == resolve(VIEW, **second).canonical


def test_every_change_to_the_matrix_changes_the_text():
    request = {"formula": "y ~ d + g + C(k)"}
    policy = {"derived": {"d": "e * 2", "e": "x"}, "columns": {"w": {"weight": True}}, "min_level_count": 1}
    requests = [
        request,
        {"formula": "y ~ g + d + C(k)"},
        {"formula": "y ~ 0 + d + g + C(k)"},
        {"formula": "y ~ d + g + C(k, base=2)"},
        {**request, "weights": "w"},
        *({**request, "where": where} for where in ("z > 0", "z >= 0", "z > 1e-300", "h == 'f'", "h != 'f'")),
    ]
    policies = [
        {"derived": {"d": "e * 2", "e": "z"}},
        {"columns": {"x": {"bounds": [0, 3]}}},
        {"columns": {"x": {"bounds": [0, 3.0000000000000004]}}},
        {"columns": {"e": {"bounds": [0, 3]}}},
        {"columns": {"g": {"levels": ["west", "north", "south"]}}},
        {"columns": {"k": {"levels": [1, 2]}}},
        {"min_level_count": min(DATA["g"].count(level) for level in set(DATA["g"])) + 1},
    ]
    texts = [resolve(view_of(DATA, policy), **each).canonical for each in requests]
    texts += [resolve(view_of(DATA, policy | each), **request).canonical for each in policies]
    assert len(set(texts)) == len(texts)


def test_rules_for_other_columns_do_not_matter():
    views = [view_of(DATA, {}), view_of(DATA, {"columns": {"z": {"bounds": [0, 1]}}, "derived": {"d": "x"}})]
    assert len({resolve(view, formula="y ~ x + g").canonical for view in views}) == 1
