"""Private requests through the client: the mechanism, and the warning that comes before the charge."""

import warnings

import pytest

from sketchvault import errors
from tests.client.support import OLS

STARVED = {"epsilon": 0.002, "size": 500}


def test_the_mechanism_reaches_the_quote_and_the_release(client):
    request = {"epsilon": 2, "size": 2000, "mechanism": "adaptive"}
    plain, robust = (client.quote("survey", OLS, robust=each, **request) for each in (False, True))
    assert plain.pilots
    assert robust.ridge > plain.ridge
    assert client.release("survey", OLS, **request).privacy.mechanism == "adaptive"


@pytest.mark.parametrize(
    ("call", "more"), [("sketch", {}), ("fit", {"robust": True}), ("pool", {"count": 2})]
)
def test_a_warning_that_is_made_an_error_costs_nothing(client, call, more):
    before = client.budget("survey").epsilon.spent
    with warnings.catch_warnings():
        warnings.simplefilter("error", errors.SwampedFitWarning)
        with pytest.raises(errors.SwampedFitWarning, match="likely to swamp"):
            getattr(client, call)("survey", OLS, **STARVED, **more)
    assert client.budget("survey").epsilon.spent == before


def test_the_warning_names_the_callers_line_and_stops_once_the_release_is_paid_for(client):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", errors.SwampedFitWarning)
        first, again = (client.sketch("survey", OLS, seed=1, **STARVED) for _ in range(2))
    assert first.id == again.id
    assert [each.filename for each in caught if each.category is errors.SwampedFitWarning] == [__file__]


def test_a_refusal_still_comes_from_the_request_and_is_logged(client, custodian):
    with pytest.raises(errors.MethodNotAllowed):
        client.sketch("survey", OLS, method="countsketch", epsilon=1)
    assert any(entry.event == "refusal" for entry in custodian.ledger())
