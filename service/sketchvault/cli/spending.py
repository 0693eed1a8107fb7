"""What a release cost, and what is left."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from sketchvault.cli import output
from sketchvault.cli.session import Session
from sketchvault.errors import SketchvaultError

if TYPE_CHECKING:
    from sketchvault.contract.datasets import Budget
    from sketchvault.contract.sketches import SketchInfo


def remark_on_cost(session: Session, sketches: Sequence[str]) -> None:
    """`sketches` differ only in their seed."""
    if session.as_json:
        return
    with suppress(SketchvaultError):  # the result has been printed, and must not look like a failure
        info = session.client.info(sketches[0])
        if words := _cost_and_rest(info, session.client.budget(info.dataset)):
            subject = "This sketch" if len(sketches) == 1 else f"Each of the {len(sketches)} sketches"
            output.remark("", f"{subject} cost {words} Asking for it again is free.")


def _cost_and_rest(info: "SketchInfo", budget: "Budget") -> str | None:
    if info.privacy and budget.tight:
        return f"epsilon {output.cell(info.privacy.epsilon)}. {budget.tight}"
    if info.privacy and budget.epsilon:
        return f"epsilon {output.cell(info.privacy.epsilon)}, and {output.cell(budget.epsilon.left)} is left."
    if info.exposure is not None and budget.exposure and budget.exposure.available is not None:
        return f"an exposure of {info.exposure:.3g}, and {budget.exposure.available:.3g} is left."
    return None
