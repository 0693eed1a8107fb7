"""The rows that a release may read, described without looking at any.

A subject is a value that each row has, such as a stored column. A box holds some subjects to sets of values,
and a region is a union of boxes. Every operation here may err toward a larger region, never a smaller one.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any, Self

_MOST_BOXES = 16
MOST_CUTS = 512
_LARGEST_REGION = 2 * MOST_CUTS


@dataclass(frozen=True)
class Values:
    """A set of floats or of texts. Going up from the lowest, membership flips at each cut."""

    cuts: tuple[Any, ...] = ()
    lowest: bool = False
    """Whether it holds the values below the first cut."""
    missing: bool = False

    @classmethod
    def of(cls, members: Iterable[float | str]) -> Self:
        cuts: set[Any] = set()
        for member in set(members):
            cuts ^= {member, after(member)}
        return cls(tuple(sorted(cuts)))

    def __contains__(self, value: float | str) -> bool:
        return self.lowest != (bisect_right(self.cuts, value) % 2 == 1)

    def __bool__(self) -> bool:
        return bool(self.cuts) or self.lowest or self.missing

    def __and__(self, other: "Values") -> "Values":
        return self._combined(other, and_)

    def __or__(self, other: "Values") -> "Values":
        return self._combined(other, or_)

    def meets(self, other: "Values") -> bool:
        if (self.missing and other.missing) or (self.lowest and other.lowest):
            return True
        # The least value that they share is where a stretch of one of them starts.
        return any(cut in other for cut in self.cuts[self.lowest :: 2]) or any(
            cut in self for cut in other.cuts[other.lowest :: 2]
        )

    def others(self) -> "Values":
        """The values that it lacks. A missing value is not among them."""
        return Values(self.cuts, not self.lowest)

    def _combined(self, other: "Values", rule: Callable[[bool, bool], bool]) -> "Values":
        inside = lowest = rule(self.lowest, other.lowest)
        cuts = []
        for cut in sorted({*self.cuts, *other.cuts}):
            if rule(cut in self, cut in other) != inside:
                cuts.append(cut)
                inside = not inside
        return Values(tuple(cuts), lowest, rule(self.missing, other.missing))


def after(value: float | str) -> float | str:
    """The very next value."""
    return value + "\0" if isinstance(value, str) else math.nextafter(value, math.inf)


MISSING = Values(missing=True)
PRESENT = Values(lowest=True)

Box = tuple[tuple[str, Values], ...]
Region = tuple[Box, ...]
ALL_ROWS: Region = ((),)


def held_to(subject: str, values: Values) -> Region:
    if len(values.cuts) > MOST_CUTS:
        return ALL_ROWS
    return (((subject, values),),) if values else ()


def union(*regions: Region) -> Region:
    boxes = tuple(dict.fromkeys(box for region in regions for box in region))
    if () in boxes:
        return ALL_ROWS
    one_subject = len({subject for box in boxes for subject, _ in box}) == 1
    if one_subject or len(boxes) > _MOST_BOXES or cuts_in(boxes) > _LARGEST_REGION:
        boxes = (_hull(boxes),)
    return boxes if cuts_in(boxes) <= _LARGEST_REGION else ALL_ROWS


def cuts_in(region: Region) -> int:
    return sum(len(values.cuts) for box in region for _, values in box)


def meet(first: Region, second: Region) -> bool:
    """Whether a row could be in both."""
    return any(
        all(values.meets(held[subject]) for subject, values in box if subject in held)
        for held in map(dict, first)
        for box in second
    )


def intersection(first: Region, second: Region) -> Region:
    if len(first) * len(second) > 4 * _MOST_BOXES:
        second = (_hull(second),)
    shared = (_shared(one, other) for one in first for other in second)
    return union(tuple(box for box in shared if box is not None))


def _shared(first: Box, second: Box) -> Box | None:
    held = dict(first)
    for subject, values in second:
        both = held[subject] & values if subject in held else values
        if not both:
            return None
        held[subject] = both if len(both.cuts) <= MOST_CUTS else values
    return tuple(sorted(held.items()))


def _hull(boxes: Region) -> Box:
    held = [dict(box) for box in boxes]
    common = sorted(set(held[0]).intersection(*held))
    joined = ((subject, reduce(or_, (each[subject] for each in held))) for subject in common)
    return tuple((subject, values) for subject, values in joined if len(values.cuts) <= MOST_CUTS)


@dataclass(frozen=True)
class Scope:
    """Whatever a release reads lies in `region`. The default is for one that may read anything."""

    version: str = ""
    """A row may hold other values in another version, so regions are compared only within one."""
    region: Region = ALL_ROWS
    unit: str | None = None
    """If set, all rows of a unit agree on every subject of the region."""

    def document(self) -> dict[str, Any] | None:
        if self.region == ALL_ROWS:
            return None
        boxes = [
            {subject: [list(each.cuts), each.lowest, each.missing] for subject, each in box}
            for box in self.region
        ]
        return {"version": self.version, "boxes": boxes, "unit": self.unit}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        region = tuple(
            tuple((subject, Values(tuple(cuts), *flags)) for subject, (cuts, *flags) in sorted(box.items()))
            for box in document["boxes"]
        )
        return cls(document["version"], region, document["unit"])


EVERYTHING = Scope()
