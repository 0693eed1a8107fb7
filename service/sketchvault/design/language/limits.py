"""How much a request may ask of the parsers and of a design."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignLimits:
    """`max_formula_chars` holds for the formula, the filter, and the `columns` list as a whole."""

    max_formula_chars: int = 10_000
    max_nesting: int = 20
    max_columns: int = 2_000
    free: bool = True
    """Whether the policy allows free expressions. The parsers read them either way, but advise none."""

    def on_arithmetic(self, example: str) -> str:
        """A sentence on how to get a term such as `example`."""
        if self.free:
            return f"Arithmetic goes inside I(), as in {example}."
        return "This dataset allows only basic expressions; the custodian can add a derived column."
