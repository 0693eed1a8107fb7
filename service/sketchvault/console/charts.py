"""The geometry of the charts. Positions are percentages, so that a chart fits any width."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from pydantic import Field

from sketchvault.inference.model import INTERCEPT
from sketchvault.inference.planning import ObliviousRule, PowerRule, plan
from sketchvault.inference.records import Coefficient, PooledCoefficient
from sketchvault.policy import StrictModel

_CURVE_POINTS = 80
_MARGIN = 5.0
_WANTED_POWER = 0.8


def share(spent: float | Decimal, limit: float | Decimal) -> float:
    """A bar's length. A lowered limit can leave more than all of it spent."""
    return round(100 * min(float(spent) / float(limit), 1), 2) if limit else 0.0


@dataclass(frozen=True)
class Whisker:
    low: float
    point: float
    high: float
    zero: float
    excludes_zero: bool


@dataclass(frozen=True)
class IntervalPlot:
    whiskers: dict[str, Whisker]
    ticks: list[tuple[float, float]]
    """Position and value; none when each row has its own scale."""


def interval_plot(rows: Sequence[Coefficient | PooledCoefficient], *, shared: bool) -> IntervalPlot:
    """A shared axis leaves out the intercept, which would flatten all the rest."""
    if not shared:
        reaches = {row.term: max(abs(row.ci_low), abs(row.ci_high)) for row in rows}
        return IntervalPlot({r.term: _whisker(r, -reaches[r.term], reaches[r.term]) for r in rows}, [])
    drawn = [row for row in rows if row.term != INTERCEPT] or rows
    low, high = min([0, *(row.ci_low for row in drawn)]), max([0, *(row.ci_high for row in drawn)])
    ticks = [(_place(value, low, high), value) for value in _round_values(low, high)]
    return IntervalPlot({row.term: _whisker(row, low, high) for row in drawn}, ticks)


def _whisker(row: Coefficient | PooledCoefficient, low: float, high: float) -> Whisker:
    left, point, right, zero = (_place(x, low, high) for x in (row.ci_low, row.estimate, row.ci_high, 0))
    return Whisker(left, point, right, zero, excludes_zero=not row.ci_low <= 0 <= row.ci_high)


def _place(value: float, low: float, high: float) -> float:
    return round(_MARGIN + (100 - 2 * _MARGIN) * ((value - low) / (high - low) if high > low else 0.5), 2)


def _round_values(low: float, high: float) -> list[float]:
    """Two to five multiples of 1, 2 or 5 times a power of ten."""
    if not 1e-300 < high - low < 1e300:
        return [0.0]
    least = (high - low) / 4.9
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [step * k for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


class PowerQuestion(StrictModel):
    size: int | None = Field(None, ge=1, le=10**9)
    t_stat: float = Field(10, ge=0.01, le=10**4)
    sides: Literal["1", "2"] = "1"


@dataclass(frozen=True)
class PowerCurve:
    size: int
    power: float
    widening: float
    """A sketch's standard error over the full data's."""
    needed: int | None
    """The size for 80% power, if it is below the number of rows."""
    points: str
    x: float
    y: float
    ticks: list[tuple[float, str]]


def power_curve(question: PowerQuestion, *, rows: int, default_size: int) -> PowerCurve:
    """Size runs along a logarithmic axis, up to the published row count."""
    rows, size = max(rows, 2), question.size or default_size
    sides: Literal[1, 2] = 1 if question.sides == "1" else 2
    t_stat = question.t_stat

    def power_at(m: float) -> float:
        return plan(PowerRule(rule="power", size=round(m), n=rows, t_stat=t_stat, sides=sides)).power or 0.0

    needed = plan(ObliviousRule(rule="oblivious", n=rows, t_stat=t_stat, sides=sides, power=_WANTED_POWER))
    first = math.floor(math.log10(max(min(size, needed.size / 10, rows / 100), 1)))
    span = math.log10(max(rows, size)) - first
    points = (
        f"{100 * k / _CURVE_POINTS:.2f},{100 - 100 * power_at(10 ** (first + span * k / _CURVE_POINTS)):.2f}"
        for k in range(_CURVE_POINTS + 1)
    )
    return PowerCurve(
        size=size,
        power=power_at(size),
        widening=math.sqrt(rows / size),
        needed=None if needed.warnings else needed.size,
        points=" ".join(points),
        x=round(100 * (math.log10(size) - first) / span, 2),
        y=round(100 - 100 * power_at(size), 2),
        ticks=[(round(100 * k / span, 2), _power_of_ten(first + k)) for k in range(math.floor(span) + 1)],
    )


def _power_of_ten(exponent: int) -> str:
    return f"{10 ** (exponent % 3)}{('', 'k', 'M', 'G', 'T', 'P')[exponent // 3]}"
