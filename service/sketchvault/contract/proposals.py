"""What a custodian starts private mode from."""

from decimal import Decimal

from pydantic import Field

from sketchvault.contract.common import Record
from sketchvault.policy import Policy, PrivacyBudget
from sketchvault.schema import Level

FIRST_BUDGET = PrivacyBudget(
    epsilon=Decimal(4), delta=Decimal("1e-5"), mechanism="adaptive", accounting="tight"
)

OUTSIDE_THE_GUARANTEE = (
    "These bounds and levels were taken from the rows, and analysts will see them. Figures taken from the "
    "rows are outside the privacy guarantee, however round. Keep those that you could have written down "
    "without the data, as from a codebook, and change the rest."
)


class ProposedColumn(Record):
    """With neither bounds nor levels, private releases cannot use it."""

    name: str
    bounds: tuple[float, float] | None
    levels: tuple[Level, ...] | None
    note: str


class Proposal(Record):
    policy: Policy = Field(
        description="The one in force, in private mode and with the additions. It is not set."
    )
    columns: list[ProposedColumn]
    warning: str = OUTSIDE_THE_GUARANTEE
