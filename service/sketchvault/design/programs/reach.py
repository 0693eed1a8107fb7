"""The region that a design's filter can reach, worked out from its program. No row is read.

The program has the policy's bounds, levels and derived columns built in. Following it back to the stored
columns gives a region that stays true when the policy changes.
"""

import hashlib
import json
import operator
import sys
from collections.abc import Collection
from functools import reduce

from sketchvault.design.programs.program import READERS, Step
from sketchvault.design.programs.source import DesignSource
from sketchvault.privacy.scopes import (
    ALL_ROWS,
    MISSING,
    MOST_CUTS,
    PRESENT,
    Region,
    Values,
    after,
    held_to,
    intersection,
    union,
)

_MOST_VISITS = 300
_DEEPEST = 60
_FEW_LEVELS = 64
_ZERO, _ONE = Values.of([0.0]), Values.of([1.0])
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_LOGIC = ("both", "and", "either", "or", "not")
_NEVER_INFINITE = ("numbers", "finite", "clip", "listed", "member")
# Another machine may round a logarithm otherwise, and so put one row on both sides of a line.
_REPEATABLE = {
    *(
        *READERS,
        *_MIRRORED,
        *_LOGIC,
        *_NEVER_INFINITE,
        "constant",
        "number_codes",
        "same_level",
        "is_missing",
    ),
    *("+", "-", "*", "/", "negate", "small_power", "sqrt", "abs", "min", "max", "mod", "sign", "ifelse"),
    *("floor", "ceil", "round", "trunc", "year", "quarter", "month", "day", "wday"),
}


def reach_of(source: DesignSource, columns: Collection[str] | None = None) -> Region:
    """It holds every row that passes the filter, and may hold more.

    Given `columns`, it is described by those stored columns alone.
    """
    if not source.plan.conditions:
        return ALL_ROWS
    tracer = _Tracer(source.plan.steps, columns)
    regions = (tracer.where(step, _ZERO.others()) for step in source.plan.conditions)
    return reduce(intersection, regions) or ALL_ROWS


class _Tracer:
    def __init__(self, steps: tuple[Step, ...], allowed: Collection[str] | None) -> None:
        self._steps, self._visits = steps, 0
        self._subjects: list[str | None] = []
        for step in steps:
            self._subjects.append(self._subject(step, allowed))

    def _subject(self, step: Step, allowed: Collection[str] | None) -> str | None:
        """A name for the step's result that is the same in every program, if it may be relied on."""
        inputs = [self._subjects[each] for each in step.inputs]
        columns = step.settings[: READERS.get(step.operation, 0)]
        if allowed is not None and any(column not in allowed for column in columns):
            return None
        if None in inputs or step.operation not in _REPEATABLE:
            return None
        if step.operation == "numbers":
            return f"number {columns[0]}"
        return hashlib.sha256(json.dumps([step.operation, inputs, step.settings]).encode()).hexdigest()

    def where(self, position: int, values: Values, depth: int = 0) -> Region:
        """The rows in which the step's result may be among `values`."""
        self._visits += 1
        if not values:
            return ()
        if self._visits > _MOST_VISITS or depth > _DEEPEST:
            return ALL_ROWS
        traced = self._traced(self._steps[position], values, depth + 1)
        if traced is not None:
            return traced
        subject = self._subjects[position]
        return ALL_ROWS if subject is None else held_to(subject, values)

    def _traced(self, step: Step, values: Values, depth: int) -> Region | None:
        """The same, in terms of the step's inputs. None if that is not known."""
        match step:
            case Step("clip", (inner,), (low, high)) if _has_next(high):
                ends = [Values((low,), True)] * (low in values) + [Values((after(high),))] * (high in values)
                between = values & Values((low, after(high)), missing=True)
                return self.where(inner, reduce(operator.or_, ends, between), depth)
            case Step("finite", (inner,)) if not values.missing:
                return self.where(inner, values, depth)
            case Step("listed", (inner, codes)):
                levels = self._steps[codes].settings[0]
                if not all(map(_has_next, levels)) or (len(levels) > _FEW_LEVELS and not values.missing):
                    return None if values.missing else self.where(inner, values, depth)
                listed = Values.of(levels)
                unlisted = listed.others() | MISSING if values.missing else Values()
                return self.where(inner, (values & listed) | unlisted, depth)
            case Step("member", (codes,), (chosen, count)):
                wanted = {-1} if values.missing else set()
                wanted |= set(chosen) if 1.0 in values else set()
                wanted |= set(range(count)) - set(chosen) if 0.0 in values else set()
                return self._coded(codes, wanted, depth)
        if values.missing:
            return None
        outcomes = [self._test(step, truth, depth) for truth in (False, True) if float(truth) in values]
        known = [each for each in outcomes if each is not None]
        is_test = step.operation in (*_MIRRORED, *_LOGIC, "is_missing")
        return union(*known) if is_test and len(known) == len(outcomes) else None

    def _test(self, step: Step, truth: bool, depth: int) -> Region | None:
        operation, inputs = step.operation, step.inputs
        if operation in _LOGIC:
            if operation == "either":  # it takes 1 for true and any other number for false
                wanted = _ONE if truth else _ONE.others()
            else:
                wanted = _ZERO.others() if truth != (operation == "not") else _ZERO
            sides = [self.where(each, wanted, depth) for each in inputs]
            return reduce(intersection, sides) if truth == (operation in ("both", "and")) else union(*sides)
        if operation == "is_missing" and self._steps[inputs[0]].operation in _NEVER_INFINITE:
            return self.where(inputs[0], MISSING if truth else PRESENT, depth)
        if operation in _MIRRORED:
            for (subject, other), test in ((inputs, operation), (inputs[::-1], _MIRRORED[operation])):
                constant = self._steps[other]
                if constant.operation == "constant" and _has_next(constant.settings[0]):
                    passing = _passing(test, constant.settings[0])
                    return self.where(subject, passing if truth else passing.others(), depth)
        return None

    def _coded(self, position: int, wanted: set[int], depth: int) -> Region | None:
        step = self._steps[position]
        if step.operation not in ("text_codes", "number_codes"):
            return None
        *_, levels, rest = step.settings
        if step.operation == "number_codes" and not all(map(_has_next, levels)):
            return None
        # Leaving out the levels that are not wanted lets in more, but may take fewer cuts.
        if rest in wanted or 2 * len(wanted) > MOST_CUTS:
            values = Values.of([level for code, level in enumerate(levels) if code not in wanted]).others()
        else:
            values = Values.of([level for code, level in enumerate(levels) if code in wanted])
        if len(values.cuts) > MOST_CUTS:
            return ALL_ROWS
        values |= MISSING if -1 in wanted else Values()
        if step.operation == "number_codes":
            return self.where(step.inputs[0], values, depth)
        return ALL_ROWS if self._subjects[position] is None else held_to(f"text {step.settings[0]}", values)


def _has_next(value: float) -> bool:
    return abs(value) < sys.float_info.max


def _passing(test: str, constant: float) -> Values:
    if test in ("==", "!="):
        return Values.of([constant]) if test == "==" else Values.of([constant]).others()
    return Values((constant if test in ("<", ">=") else after(constant),), lowest=test in ("<", "<="))
