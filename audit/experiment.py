"""What the audit runs. A new mechanism implements `Experiment`; a new pair is listed in `audit.pairs`."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol


@dataclass(frozen=True)
class Observation:
    """What an analyst knows after some requests. Nothing secret may go in."""

    charge: float
    """The exposure of all those requests, as a root sum of squares."""
    outcome: Mapping[str, Hashable]
    """Whatever takes few values: the published strength, a refusal, the empty columns."""
    statistics: Mapping[str, float] = field(default_factory=dict)
    """Numbers that may betray the row. One that is absent, or not finite, counts as unknown."""


class Experiment(Protocol):
    """Two tables one row apart, and an analyst who knows both."""

    def observe(self, key: bytes, *, with_row: bool) -> Mapping[str, Observation]:
        """Run the product under a secret key. Each named way of asking is judged against its own charge."""
        ...


@dataclass(frozen=True)
class Pair:
    name: str
    description: str
    build: Callable[[], Experiment]
    """Called once in each process, and gives the same tables every time."""


Draws = dict[str, list[tuple[Observation, Observation]]]
"""For each way of asking and each key: the observation without the row, and with it."""


def draw(pair: Pair, keys: range, seed: int) -> Draws:
    """Both tables get the same keys.

    No test sees more than one observation, so this changes no separation. It cancels most of the
    sampling error, which would otherwise be half the charge of a survey.
    """
    experiment = pair.build()
    draws: Draws = {}
    for number in keys:
        key = hashlib.sha256(f"{seed} {pair.name} {number}".encode()).digest()
        without, with_row = (experiment.observe(key, with_row=present) for present in (False, True))
        for request in without:
            draws.setdefault(request, []).append((without[request], with_row[request]))
    return draws
