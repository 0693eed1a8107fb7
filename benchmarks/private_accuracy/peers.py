"""Two published estimators, in the units of the declared box, where |x|² <= C² - 1 and |y| <= 1.

Both get the exact calibration of the Gaussian mechanism, and noise that is isotropic in Frobenius norm.
That is less noise than their papers add.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchvault.sketching.blocks import Floats

_FAILURE = 0.05


@dataclass(frozen=True)
class Statistics:
    """U'U, and where the model's columns are in it. For OLS the instruments are the regressors."""

    gram: Floats
    bound: float
    outcome: int
    regressors: list[int]
    instruments: list[int]

    def estimate(self, gram: Floats) -> Floats:
        moments = gram[np.ix_(self.instruments, self.regressors)]
        fitted = np.linalg.solve(gram[np.ix_(self.instruments, self.instruments)], moments).T
        return np.linalg.solve(fitted @ moments, fitted @ gram[self.instruments, self.outcome])


def _symmetric(rng: np.random.Generator, side: int) -> Floats:
    draws = rng.normal(size=(side, side))
    return (draws + draws.T) / 2


def perturbed_statistics(exact: Statistics, mu: float, rng: np.random.Generator) -> Floats:
    """Sufficient-statistics perturbation: one noisy Gram matrix, with the outcome in it."""
    return exact.estimate(exact.gram + exact.bound / mu * _symmetric(rng, len(exact.gram)))


def adassp(exact: Statistics, mu: float, delta: float, rng: np.random.Generator) -> Floats:
    """Wang (2018), algorithm 2: a third each for X'X, X'y and the least eigenvalue, which sets a ridge."""
    chosen, bound = exact.regressors, exact.bound - 1
    gram, side, noise = exact.gram[np.ix_(chosen, chosen)], len(chosen), math.sqrt(3) / mu
    least = np.linalg.eigvalsh(gram)[0] + bound * noise * (rng.normal() - math.sqrt(math.log(6 / delta)))
    ridge = max(bound * noise * math.sqrt(side * math.log(2 * side**2 / _FAILURE)) - max(least, 0), 0)
    estimate = np.linalg.solve(
        gram + bound * noise * _symmetric(rng, side) + ridge * np.eye(side),
        exact.gram[chosen, exact.outcome] + math.sqrt(bound) * noise * rng.normal(size=side),
    )
    return np.asarray(estimate, np.float64)
