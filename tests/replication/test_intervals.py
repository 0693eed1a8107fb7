"""Short, seeded runs of the coverage simulations. They show gross faults; the long runs give the figures."""

from functools import partial

import numpy as np
import pytest

from replication.guarded_fits import GuardedSketch
from replication.intervals import Case, simulate
from replication.populations import clustered, heteroskedastic
from sketchvault.inference import FitOptions
from tests.inference.support import NORMAL_BOUND, assert_rate, assert_rate_below


@pytest.mark.parametrize(
    "draw",
    [partial(heteroskedastic, rows=3000), partial(clustered, rows=5000, count=50)],
    ids=["heteroskedastic", "clustered"],
)
def test_intervals_cover_with_scores_and_not_without(draw):
    scored, plain = simulate(Case(draw, 0), np.random.default_rng(0), 150)
    assert len(scored.hits) >= 145  # the survey's noise refuses 1 in 200 at most, so 6 once in 8,000 runs
    assert_rate(scored.hits, 0.95)
    assert np.mean(plain.errors) < 0.85 * np.mean(scored.errors)
    if draw.func is clustered:
        assert_rate_below(plain.hits, 0.95)


def test_many_absorbed_controls_do_not_hide_heteroskedasticity():
    """The full data's variance is E[z²(0.5 + |z|)²] / n, which is 2.4 times the homoskedastic one."""
    rng, rows, ratios = np.random.default_rng(0), 3000, []
    for _ in range(20):
        sketch = GuardedSketch(heteroskedastic(rng, rows, controls=25), rng)
        whole, own = (sketch.fit(FitOptions(robust=robust)).std_errors["x"] for robust in (True, False))
        ratios.append((whole**2 - own**2) * rows / (3.25 + 2 * np.sqrt(2 / np.pi)))
    # Tempering takes about a tenth from it.
    assert np.mean(ratios) > 0.9 - NORMAL_BOUND * np.std(ratios) / np.sqrt(len(ratios))
