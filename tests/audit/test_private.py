"""The audit of private mode on few keys. Halving the pilots' noise is left to `make audit`."""

import numpy as np
import pytest

from audit.private.__main__ import examine
from audit.private.attack import log_ratios
from audit.private.epsilons import shown_by
from audit.private.neighbours import PAIRS, UNPROTECTED
from sketchvault.privacy.dp.accounting import gaussian_mu
from sketchvault.privacy.dp.contributions import Contributions

CLAIM, KEYS = (4.0, 1e-6), 150
NAMED = {pair.name: pair for pair in PAIRS}


@pytest.mark.parametrize("pair", [NAMED["row, bounds"], NAMED["unit, bounds"]], ids=["row", "unit"])
def test_no_epsilon_above_the_claim_is_found_until_the_noise_is_halved(pair):
    assert examine(pair, *CLAIM, KEYS // 3).passes(CLAIM[0])
    assert not examine(pair, *CLAIM, KEYS, halved=True).passes(CLAIM[0])


def test_a_person_of_2000_rows_is_found_without_a_unit():
    absent, present = log_ratios(UNPROTECTED, *CLAIM, 3)
    assert absent.max() < -CLAIM[0] < CLAIM[0] < present.min()


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.name)
def test_every_pair_keeps_to_its_recorded_loss(pair):
    assert np.isfinite(log_ratios(pair, *CLAIM, 1)).all()


def test_rows_that_are_not_shrunk_break_the_recorded_loss(monkeypatch):
    monkeypatch.setattr(Contributions, "shrunk", lambda rows, matrix, bound: rows)
    with pytest.raises(AssertionError, match="further than its recorded loss"):
        log_ratios(NAMED["row, adaptive"], *CLAIM, 2)


def test_a_gaussian_mechanism_shows_its_own_epsilon():
    mu, noise = gaussian_mu(1.0, 0.05), np.random.default_rng(0).normal(size=100_000)
    shown = shown_by(mu * noise + np.array([[-1], [1]]) * mu**2 / 2, 0.05)
    assert shown.estimate == pytest.approx(1, abs=0.03)
    assert 0.85 < shown.proven <= 1
