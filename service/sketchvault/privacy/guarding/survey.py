"""The survey: it picks, once for a design and under noise, how hard the design is tempered."""

from dataclasses import dataclass, field, replace

import numpy as np

from sketchvault.privacy.guarding.draws import Caps, Draws
from sketchvault.privacy.guarding.near_rows import FIRST_ROWS, MARGIN, NearRows, Weighed
from sketchvault.privacy.guarding.pricing import LEAST_STRENGTH, strength_below
from sketchvault.privacy.guarding.tempering import Tempered, strength_at_loss, temper
from sketchvault.privacy.guarding.weights import Weights
from sketchvault.sketching.blas import serial_blas
from sketchvault.sketching.blocks import Scanner

# Half of this is just above 2^15, where a release of any size costs less than its survey.
_MOST_STRENGTH = 72_000.0
_MOST_HELD_BYTES = 2**30
_RESTORED = 8


@dataclass(frozen=True)
class Survey:
    secret_strength: float = field(repr=False)
    """K. Rows are tempered to a leverage of 1/K."""
    strength: float
    """K rounded down to a power of the root of 2. It is published, and sets every charge."""
    rows: int
    """The row count, with noise."""
    empty: bool
    """No row is left after tempering."""


@dataclass(frozen=True)
class Guard:
    """`key` belongs to one design of one version and to this `noise`, sigma, and is used for nothing else."""

    key: bytes = field(repr=False)
    noise: float

    def survey(self, scanner: Scanner, *, most: float = _MOST_STRENGTH) -> tuple[Survey, Tempered]:
        draws = Draws(self.key)
        with serial_blas():
            near, screened = self._screen(scanner)
            largest = 0.0
            if screened is not None:
                most = min(most, _MOST_STRENGTH, _most_strength(near.held.width, len(near.held.runs)))
                largest = strength_at_loss(near, screened, _restored(screened), self._loss, most)
            # The half keeps what survives well away from collapse, where one row would move many others.
            secret = max((largest + self.noise * draws.normal("strength")) / 2, LEAST_STRENGTH)
            rows = max(round(near.rows + 3 * self.noise * draws.normal("rows")), 0)
            tempered = _finish(near, screened, Caps(draws, secret), strength_below(secret))
        return Survey(secret, tempered.strength, rows, empty=not tempered.factor.rows), tempered

    def temper(self, scanner: Scanner, survey: Survey, harder: float | None = None) -> Tempered:
        """At the survey's strength or, for a size beyond it, at the public strength `harder`."""
        draws = Draws(self.key)
        caps = Caps(draws, survey.secret_strength) if harder is None else Caps(draws, harder, "harder")
        with serial_blas():
            return _finish(*self._screen(scanner), caps, harder or survey.strength)

    @property
    def _loss(self) -> float:
        """The weight that may be lost. A floor on it would make some strengths impossible for some tables."""
        return self.noise * (3 + Draws(self.key).normal("loss"))

    def _screen(self, scanner: Scanner) -> tuple[NearRows, Weighed | None]:
        """Leaves out small groups, at a threshold with noise that no two groups share."""
        caps = Caps(Draws(self.key), max(self._loss, 1.5 * self.noise), "screen")
        near = NearRows(scanner, caps)
        return near, temper(near, near.untouched, Weights(), caps)


def _restored(screened: Weighed) -> Weights:
    """What collapsed stays out, groups of like outliers stay down, and ordinary rows are back at 1."""
    return replace(screened.weights, values=np.minimum(_RESTORED * screened.weights.values, 1))


def _finish(near: NearRows, screened: Weighed | None, caps: Caps, strength: float) -> Tempered:
    weighed = None if screened is None else temper(near, screened, _restored(screened), caps)
    return Tempered.of(weighed, near, strength)


def _bytes_a_row(runs: int) -> int:
    return 32 * runs + 64


def _most_strength(width: int, runs: int) -> float:
    """Leverages sum to the width, so at most width * K rows can be near a cap of 1/K."""
    return _MOST_HELD_BYTES / (MARGIN * max(width, 1) * _bytes_a_row(runs))


def memory_needed(published_rows: int, width: int, runs: int, noise: float) -> int:
    """An upper estimate in bytes, from public figures alone."""
    strength = min(_MOST_STRENGTH, _most_strength(width, runs)) + 8 * noise
    held = min(published_rows, 2 * FIRST_ROWS + MARGIN * width * strength)
    return int(held * _bytes_a_row(runs)) + 128 * width**2
