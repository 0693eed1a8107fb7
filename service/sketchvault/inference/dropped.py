"""Why a fit dropped some columns, and what that does to the others' meaning."""

import re

import numpy as np

from sketchvault.inference.linalg import Array
from sketchvault.inference.model import INTERCEPT
from sketchvault.inference.names import listed
from sketchvault.inference.sample import Sample

ALL_ZERO = "zero in every row that is used."
COLLINEAR = (
    "collinear with earlier columns to working precision. If a column is only nearly collinear, the design "
    "is too ill-conditioned: centre it."
)
_CONTRAST = re.compile(r"(.+?)\[T\.((?:(?!\]:).)*)\]", re.DOTALL)
_SAME = 1e-7


def dropped_warnings(sample: Sample, dropped: list[str]) -> list[str]:
    factor, scales = sample.factor()
    columns = dict(zip(sample.columns, (factor * scales).T, strict=True))
    zero = [name for name in dropped if not columns[name].any()]
    bases = {
        found[1]: found[2]
        for name in dropped
        if name not in zero and (found := _CONTRAST.fullmatch(name)) and _base_is_empty(columns, found[1])
    }
    # An interaction loses the same level as its category.
    lost = [f"{category}[T.{level}]" for category, level in bases.items()]
    rest = [name for name in dropped if name not in zero and not any(each in name for each in lost)]
    cause = "" if INTERCEPT in columns else ", or is among what was absorbed"
    missed = " Row sampling can miss a rare level that a projection would keep." * (sample.kind == "sampling")
    return [
        *(
            f"The base level of {category} has no rows here{cause}. So its other levels are set against "
            f"'{level}', which has no coefficient. Name a base that has rows to choose another.{missed}"
            for category, level in bases.items()
        ),
        *(
            f"Dropped {listed(names)}: {why}{missed}"
            for names, why in ((zero, ALL_ZERO), (rest, COLLINEAR))
            if names
        ),
    ]


def _base_is_empty(columns: dict[str, Array], category: str) -> bool:
    """Whether the category's dummies add up to the intercept, which is zero once it is absorbed."""
    dummies = [
        column
        for name, column in columns.items()
        if (found := _CONTRAST.fullmatch(name)) and found[1] == category
    ]
    gap = np.sum(dummies, axis=0) - columns.get(INTERCEPT, 0.0)
    return bool(np.linalg.norm(gap) <= _SAME * np.linalg.norm(dummies))
