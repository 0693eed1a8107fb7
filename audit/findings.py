"""Holding what was drawn against what was charged."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from audit.experiment import Draws, Observation
from audit.scores import splits_of
from audit.separation import Separation, best_separation

LIMIT = 1.5
"""No separation may be above this many times its charge."""

SURE_ERRORS = 4.0
"""A normal estimate is this many errors too high once in 30,000."""

# An outcome of 2% for one table has 0.5% or more for the other at a separation of 0.5, and 2,000 keys
# then miss it once in 40,000. With fewer keys it is the count that keeps chance out.
_COMMON_SHARE, _COMMON_KEYS = 0.02, 30


@dataclass(frozen=True)
class Finding:
    pair: str
    request: str
    keys: int
    charge: float
    """The root mean square over keys, for the table that is charged less."""
    separation: Separation
    one_sided: tuple[str, ...]
    """Outcomes that are common for one table and were never seen for the other."""

    @property
    def ratio(self) -> float:
        return self.separation.estimate / self.charge

    @property
    def passes(self) -> bool:
        return self.ratio <= LIMIT and not self.one_sided

    @property
    def leaks(self) -> bool:
        """It fails by more than sampling error explains."""
        least = self.separation.estimate - SURE_ERRORS * self.separation.error
        return least > LIMIT * self.charge or bool(self.one_sided)


def judge(pair: str, draws: Draws) -> list[Finding]:
    return [_finding(pair, request, observed) for request, observed in draws.items()]


def _finding(pair: str, request: str, draws: Sequence[tuple[Observation, Observation]]) -> Finding:
    tables = list(zip(*draws, strict=True))
    charge = min(math.sqrt(fmean(each.charge**2 for each in table)) for table in tables)
    return Finding(pair, request, len(draws), charge, best_separation(splits_of(draws)), _one_sided(*tables))


def _one_sided(without: Sequence[Observation], with_row: Sequence[Observation]) -> tuple[str, ...]:
    common = max(_COMMON_KEYS, _COMMON_SHARE * len(without))
    absent, present = _count_outcomes(without), _count_outcomes(with_row)
    return tuple(
        f"{outcome}: {count} keys {side} the row, none {other_side}"
        for own, other, side, other_side in (
            (absent, present, "without", "with"),
            (present, absent, "with", "without"),
        )
        for outcome, count in own.items()
        if count >= common and not other[outcome]
    )


def _count_outcomes(observations: Sequence[Observation]) -> Counter[str]:
    """Each part of an outcome alone, and all parts together."""
    counts: Counter[str] = Counter()
    for each in observations:
        parts = [f"{name} is {value}" for name, value in each.outcome.items()]
        counts.update(dict.fromkeys([*parts, ", ".join(parts)], 1))
    return counts
