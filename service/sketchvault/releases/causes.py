"""What limits a design and what mends it, in words for the custodian. No value of a row is quoted."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from sketchvault.design.resolve import Design
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.factor import Factor, column_norms

# A row whose leverage is within this many times the average is no outlier: the table is just small.
_ORDINARY_LEVERAGE = 8
_OTHER_METHOD = "Use method 'gaussian' or 'srht', or a smaller size."
_POOL = "Pool rare levels (raise min_level_count or derive a coarser category), or drop the term."


@dataclass(frozen=True)
class Cause:
    column: str | None
    text: str
    mend: str


NO_ROWS = Cause(None, "No row passes the filter with every column present.", "Widen the filter.")


def out_of_range(column: str | None) -> Cause:
    subject = "A column" if column is None else repr(column)
    return Cause(column, f"{subject} is too large or too small to compute with.", "Rescale or bound it.")


def nearly_collinear(column: str) -> Cause:
    text = f"{column!r} differs from a combination of the columns before it by little more than rounding."
    return Cause(column, text, "Drop the term, or centre the column before taking powers.")


def crowded_buckets(rows: int) -> Cause:
    return Cause(None, f"CountSketch needs ten rows to a bucket, and the design has {rows:,}.", _OTHER_METHOD)


def sparse_column(column: str, nonzeros: int) -> Cause:
    text = f"{column!r} is not zero in only {nonzeros:,} rows, so some buckets would hold one value."
    return Cause(column, text, _OTHER_METHOD)


def exposed_row(design: Design, factor: Factor, row: Floats, leverage: float) -> Cause:
    """Why `row`, the most exposed one, has this leverage."""
    share = f"a leverage of {leverage:.2g}"
    if leverage * factor.rows <= _ORDINARY_LEVERAGE * factor.rank:
        text = f"With {factor.rows:,} rows and {len(row)} columns, even an ordinary row has {share}."
        return Cause(None, text, "Use a smaller size, fewer columns or a wider filter.")
    term, from_reference = _smallest_reference_level(design, factor, row)
    if 2 * from_reference >= leverage:
        return Cause(term, f"The reference level of {term!r} is a small group: one row has {share}.", _POOL)
    kept = np.flatnonzero(factor.independent)
    position = int(kept[_leverage_lost_without(factor.r[np.ix_(kept, kept)], row[kept]).argmax()])
    name = design.columns[position]
    if "[" in name or row[position] in (0.0, row[0]):
        text = f"A small group, or an extreme row within it, in {name!r} gives one row {share}."
        return Cause(name, text, _POOL)
    return Cause(
        name,
        f"An extreme or unusual value of {name!r} gives one row {share}.",
        "Top-code the column with `bounds` in the policy, or take its log.",
    )


def _smallest_reference_level(design: Design, factor: Factor, row: Floats) -> tuple[str | None, float]:
    """Of the terms whose dummies are all zero in the row: the one with the fewest such rows, and 1/that."""
    positions = {name: position for position, name in enumerate(design.columns)}
    found: dict[str | None, float] = {None: 0.0}
    for term, names in design.terms.items():
        dummies = [positions[name] for name in names]
        if "[" in names[0] and not row[dummies].any():
            reference = factor.r[:, 0] - factor.r[:, dummies].sum(axis=1)
            found[term] = float(row[0] ** 2 / (reference @ reference))
    return max(found.items(), key=lambda item: item[1])


def _leverage_lost_without(factor: Floats, row: Floats) -> Floats:
    """For each column j, with G = A'A: (G^-1 a)_j² / (G^-1)_jj."""
    norms = column_norms(factor)
    inverse = solve_triangular(factor / norms, np.eye(len(factor)))
    lost: Floats = (inverse @ (inverse.T @ (row / norms))) ** 2 / (inverse**2).sum(axis=1)
    return lost
