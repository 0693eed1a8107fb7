"""How much a request may ask of the parsers and of a design."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignLimits:
    """`max_formula_chars` holds for the formula, the filter, and the `columns` list as a whole."""

    max_formula_chars: int = 10_000
    max_nesting: int = 20
    max_columns: int = 2_000
