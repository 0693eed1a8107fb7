"""One design under one key: screened, and then surveyed or tempered."""

from dataclasses import replace

import numpy as np

from sketchvault.privacy.guarding.draws import Caps, Draws
from sketchvault.privacy.guarding.near_rows import MARGIN, Known, NearRows, Weighed
from sketchvault.privacy.guarding.pricing import LEAST_STRENGTH
from sketchvault.privacy.guarding.tempering import strength_at_loss, temper
from sketchvault.sketching.blocks import Scanner

# Half of this is just above 2^15, where a release of any size costs less than its survey.
_MOST_STRENGTH = 72_000.0
_MOST_HELD_BYTES = 2**30
_RESTORED = 8


def bytes_a_row(runs: int) -> int:
    return 32 * runs + 64


def most_strength(width: int, runs: int) -> float:
    """Leverages sum to the width, so at most width * K rows can be near a cap of 1/K."""
    return min(_MOST_STRENGTH, _MOST_HELD_BYTES / (MARGIN * width * bytes_a_row(runs)))


class Screened:
    """A design whose small groups have been left out, at a threshold with noise that no two groups share."""

    def __init__(
        self,
        scanner: Scanner,
        draws: Draws,
        noise: float,
        *,
        by_unit: bool,
        known: Known | None = None,
    ) -> None:
        self.draws, self._noise = draws, noise
        # A floor on the loss would make some strengths impossible for some tables.
        self._loss = noise * (3 + draws.normal("loss"))
        caps = Caps(draws, max(self._loss, 1.5 * noise), "screen")
        self.near = near = NearRows(scanner, caps, by_unit=by_unit, known=known)
        self._start = temper(near, near.untouched, near.untouched.weights, caps)
        # What collapsed stays out, groups of like outliers stay down, and ordinary rows are back at 1.
        weights = (self._start or near.untouched).weights
        self._ceiling = replace(weights, values=np.minimum(_RESTORED * weights.values, 1))

    def strength(self, runs: int, limit: float = np.inf) -> float:
        """K, with noise. Without the noise it would be at most `limit`."""
        largest = 0.0
        if self._start is not None:
            most = min(2 * limit, most_strength(len(self._start.shape.r), runs))
            largest = strength_at_loss(self.near, self._start, self._ceiling, self._loss, most)
        # The half keeps what survives well away from collapse, where one row would move many others.
        return max((largest + self._noise * self.draws.normal("strength")) / 2, LEAST_STRENGTH)

    def tempered(self, strength: float, *, harder: bool = False) -> Weighed | None:
        """None if no row is left."""
        caps = Caps(self.draws, strength, "harder" if harder else "equal")
        weighed = None if self._start is None else temper(self.near, self._start, self._ceiling, caps)
        return weighed if weighed is not None and weighed.shape.independent.any() else None
