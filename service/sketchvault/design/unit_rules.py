"""Columns that the custodian declares to have one value in all rows of a unit, and the check of that."""

import numpy as np

from sketchvault.design.programs.groups import Groups
from sketchvault.design.view import View
from sketchvault.errors import InvalidInput

_UNSEEN = -2


def check_fixed_in_unit(view: View) -> None:
    """The outcome depends on the rows, so it is for custodians alone."""
    if view.policy is None or view.policy.unit not in view.columns:
        return
    for name in sorted(view.policy.fixed_in_unit & view.columns.keys()):
        if split := units_split_by(view, name):
            raise InvalidInput(
                f"{name!r} is declared `fixed_in_unit`, but its value differs within {split:,} of the units "
                f"in {view.policy.unit!r}. A missing value counts as one.",
                code="not_fixed_in_unit",
            )


def units_split_by(view: View, name: str) -> int:
    """How many units have several values of a stored column, as it is stored."""
    unit = view.unit()
    assert unit is not None
    (units, _), values = view.groups(unit), Groups(view.table, view.schema.rows, name)
    held, split = np.full(len(units), _UNSEEN, np.int32), np.zeros(len(units), bool)
    for batch in view.table.batches(list(dict.fromkeys([name, *units.columns])), 0, view.schema.rows):
        owners, codes = units.codes(batch), values.codes(batch)
        owners, codes = owners[owners >= 0], codes[owners >= 0]
        new = held[owners] == _UNSEEN
        held[owners[new]] = codes[new]
        split[owners[held[owners] != codes]] = True
    return int(split.sum())
