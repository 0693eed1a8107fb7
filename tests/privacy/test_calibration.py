"""The privacy curve, against known values, numerical integration and the mechanism's own densities."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from sketchvault.privacy.dp.calibration import delta_at, noise_ratio
from tests.inference.support import NORMAL_BOUND


@pytest.mark.parametrize(("size", "ratio"), [(500, 72.3522), (15_283, 374.7724)])
def test_known_values(size, ratio):
    assert noise_ratio(1.0, 1e-6, size) == pytest.approx(ratio, abs=5e-5)


def integrated_delta(epsilon, t, size):
    """E[(1 - e^(epsilon - loss))+] for adding a row: an integral in which nothing cancels."""
    start, unit, half = (size * math.log1p(t) + 2 * epsilon) / t, math.sqrt(2 * size), size / 2

    def density(x):
        if size < 1000:
            return math.exp((half - 1) * math.log(x) - x / 2 - half * math.log(2) - math.lgamma(half))
        excess = x / size - 1  # Stirling's series, since the terms above would cancel
        return math.exp(half * (math.log1p(excess) - excess) - 1 / (12 * half)) * (half / math.tau) ** 0.5 / x

    def integrand(step):
        return density(start + step * unit) * -math.expm1(-t * step * unit / 2) * unit

    return integrate.quad(integrand, 0, 80, epsabs=0, epsrel=1e-10, limit=500, points=[0.01, 0.1, 1, 5])[0]


@pytest.mark.parametrize("size", [2, 100, 15_283, 25_000_000])
@pytest.mark.parametrize("epsilon", [1e-6, 0.01, 1, 50])
def test_the_noise_is_enough_and_hardly_more(epsilon, size):
    for delta in (1e-30, 1e-12, 1e-6, 0.1):
        achieved = integrated_delta(epsilon, 1 / noise_ratio(epsilon, delta, size), size)
        assert 0.98 * delta < achieved <= delta


def test_an_epsilon_whose_exponential_overflows_errs_toward_noise():
    assert 0 < integrated_delta(1e4, 1 / noise_ratio(1e4, 1e-6, 15_283), 15_283) <= 1e-6


def simulated_delta(first, second, epsilon, size, rng):
    """The mean and standard error of (1 - e^(epsilon - loss))+ over whole releases drawn under `first`."""
    laws = [stats.multivariate_normal(cov=gram / size) for gram in (first, second)]
    releases = laws[0].rvs((40_000, size), random_state=rng)
    loss = (laws[0].logpdf(releases) - laws[1].logpdf(releases)).sum(axis=1)
    excess = np.maximum(-np.expm1(epsilon - loss), 0)
    return excess.mean(), excess.std() / math.sqrt(len(excess))


@pytest.mark.parametrize(("epsilon", "delta", "size"), [(0.5, 0.05, 10), (1.0, 0.01, 30)])
def test_the_full_multivariate_likelihood_ratio_gives_the_same_delta(epsilon, delta, size):
    rng = np.random.default_rng(0)
    row = np.array([1.0, 1.0, -1.0])
    ridge = 3 * noise_ratio(epsilon, delta, size) * np.eye(3)
    # The worst case: the other rows have nothing in the new row's direction.
    others = rng.uniform(-1, 1, (50, 3))
    across = others - np.outer(others @ row / 3, row)
    without = across.T @ across + ridge
    added, error = simulated_delta(without + np.outer(row, row), without, epsilon, size, rng)
    assert abs(added - delta) < NORMAL_BOUND * error
    assert simulated_delta(without, without + np.outer(row, row), epsilon, size, rng)[0] < delta
    ordinary = others.T @ others + ridge
    assert simulated_delta(ordinary + np.outer(row, row), ordinary, epsilon, size, rng)[0] < delta


@pytest.mark.parametrize("size", [3, 500, 100_000])
def test_a_shorter_row_is_never_less_private(size):
    longest = 1 / noise_ratio(1.0, 1e-6, size)
    deltas = [delta_at(1.0, share * longest, size) for share in np.linspace(0.3, 1, 50)]
    assert deltas == sorted(deltas)
