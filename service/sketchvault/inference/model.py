"""The role that each named column plays in a regression."""

from dataclasses import dataclass

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Model:
    """Column names by role, in formula order. Exogenous columns instrument themselves.

    No constant is ever added: list `Intercept` among `exogenous` to have one.
    """

    outcome: str
    exogenous: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
