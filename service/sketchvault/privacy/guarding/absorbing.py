"""Tempering what the controls leave of a design.

A residual depends on other rows, so those are steadied first: the whole design is tempered, at weights v,
before anything is partialled. The residuals are then a design of their own, with weights w. One row shifts
its level's mean, and so the weight of every capped row in that level; partialling again under the
residuals' own weights takes that away.
"""

from dataclasses import replace

import numpy as np

from sketchvault.privacy.guarding.draws import Draws
from sketchvault.privacy.guarding.near_rows import Known, NearRows, Weighed
from sketchvault.privacy.guarding.pricing import LEAST_STRENGTH, strength_below
from sketchvault.privacy.guarding.residual_holder import Reserve, ResidualHolder
from sketchvault.privacy.guarding.screening import Screened
from sketchvault.privacy.guarding.tempered import Absorbed, Tempered
from sketchvault.sketching.absorption.level_means import LevelMeans
from sketchvault.sketching.absorption.partialling import Combination, combined, partial_map
from sketchvault.sketching.blocks import Scanner
from sketchvault.sketching.mapping import mapped

_STEADYING_ROUNDS = 6


class Residuals:
    """`near` and `steady` belong to the whole design, less its levels' `means`."""

    def __init__(
        self,
        scanner: Scanner,
        means: LevelMeans | None,
        controls: int,
        near: NearRows,
        steady: Weighed,
        draws: Draws,
        noise: float,
    ) -> None:
        self._scanner, self._means, self._controls = mapped(scanner, steady.weights), means, controls
        self._near, self._steady, self._draws, self._noise = near, steady, draws, noise
        self._rows = Tempered.of(steady, near, 0).factor.rows
        self._shape, self._reserve = steady.shape, Reserve(near, steady.weights)
        self._alive = np.ones(len(steady.shape.r) - controls, bool)

    def temper(self, first_strength: float, known: float | None) -> tuple[float, Tempered | None]:
        """The residuals' secret strength, which is surveyed unless it is `known`, and the result."""
        # A row moves the controls' coefficients by 1/K1, and with them the residuals' squares by 1/K1².
        limit, runs = first_strength**2, len(self._alive)
        screened = self._screened()
        strength = screened.strength(runs, limit)
        for done in range(_STEADYING_ROUNDS + 1):
            last = done == _STEADYING_ROUNDS
            if last:
                strength = known or screened.strength(runs, limit)
            if (weighed := screened.tempered(strength)) is None:
                return known or LEAST_STRENGTH, None
            total = self._steady.weights.times(weighed.weights, 1.0 if last else 0.5)
            self._shape = self._near.reweighed(self._steady, total)
            screened = self._screened()
        if (weighed := screened.tempered(strength)) is None:
            return strength, None
        weights = self._steady.weights.times(weighed.weights)
        tempered = Tempered.of(replace(weighed, weights=weights), self._near, strength_below(strength))
        controls = self._shape.r[: self._controls, : self._controls]
        return strength, replace(tempered, absorbed=Absorbed(Combination(self._map, self._means), controls))

    def _screened(self) -> Screened:
        # What is left of a dependent column is rounding, or a direction that was never tempered.
        self._alive &= self._shape.independent[self._controls :]
        self._map = partial_map(self._shape.r, self._controls) * self._alive
        known = Known(
            np.asarray(np.linalg.qr(self._steady.shape.r @ self._map, mode="r")),
            self._rows,
            ResidualHolder(self._reserve, self._map, self._shape),
        )
        scanner = combined(self._scanner, self._map, self._means)
        return Screened(scanner, self._draws, self._noise, by_unit=self._steady.weights.by_unit, known=known)
