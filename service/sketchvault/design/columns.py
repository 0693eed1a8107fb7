"""One column as a policy presents it, and its levels."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sketchvault.design.language.tree import Expression, plain_number
from sketchvault.schema import ColumnSchema, ColumnType, Level

OTHER = "(other)"
TEMPORAL = ("date", "datetime", "time")
MICROSECONDS_A_DAY = 86_400e6
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)

Value = float | str
"""A value as programs hold it: text, or a float. Dates and times count in days."""


@dataclass(frozen=True)
class Levels:
    """`labels` are the published forms of `values`, and then the pool's label if there is a pool."""

    values: tuple[Value, ...]
    labels: tuple[Level, ...]

    @property
    def code_of_rest(self) -> int:
        """The code of a value that is not listed: the pool's, or -1 for missing."""
        return len(self.values) if len(self.labels) > len(self.values) else -1

    def code(self, constant: Level, kind: ColumnType) -> int | None:
        if self.code_of_rest >= 0 and constant == self.labels[-1]:
            return self.code_of_rest
        value = value_of(constant, kind)
        return self.values.index(value) if value in self.values else None


@dataclass(frozen=True)
class Column:
    """Either `stored` or `expression` is set."""

    name: str
    type: ColumnType
    stored: ColumnSchema | None = None
    expression: Expression | None = None
    bounds: tuple[float, float] | None = None
    declared_levels: Levels | None = None
    hidden: bool = False
    weight: bool = False
    grouping: bool = True

    @property
    def declared(self) -> bool:
        return self.bounds is not None or self.declared_levels is not None

    @property
    def numeric(self) -> bool:
        return self.type in ("integer", "float", "boolean")


def value_of(level: Level, kind: ColumnType) -> Value | None:
    """What a constant stands for in a column of this type; None if it cannot be one of its values."""
    if kind == "text":
        return level if isinstance(level, str) else None
    if kind in TEMPORAL:
        return _days(level, kind) if isinstance(level, str) else None
    return None if isinstance(level, str) or abs(level) > 1.79e308 else float(level) + 0.0


def _days(text: str, kind: ColumnType) -> float | None:
    try:
        if kind == "time":
            moment = dt.datetime.combine(_EPOCH.date(), dt.time.fromisoformat(text))
        else:
            moment = dt.datetime.fromisoformat(text)
    except ValueError:
        return None
    elapsed = moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH
    return elapsed // dt.timedelta(microseconds=1) / MICROSECONDS_A_DAY


def number_label(value: float, kind: ColumnType) -> Level:
    return bool(value) if kind == "boolean" and value in (0, 1) else plain_number(value)


def pool(
    counts: Mapping[Value, int],
    labels: Mapping[Value, Level],
    least: int,
    units: Mapping[Value, Collection[int]] | None = None,
) -> Levels:
    """Pool the levels with under `least` rows, and then the next rarest until the pool has that many.

    Given each level's `units`, it counts those: a unit that is in several pooled levels counts once.
    """
    if units is not None:
        counts = {value: len(units[value]) for value in counts}
    pooled: set[Value] = set()
    members: set[int] = set()
    size = 0
    for value in sorted(counts, key=counts.__getitem__):
        if counts[value] >= least and not (pooled and size < least):
            break
        pooled.add(value)
        members.update(() if units is None else units[value])
        size = size + counts[value] if units is None else len(members)
    kept = tuple(value for value in counts if value not in pooled)
    published = [labels[value] for value in kept]
    if pooled:
        other = OTHER
        while other in published:
            other = f"({other})"
        published.append(other)
    return Levels(kept, tuple(published))
