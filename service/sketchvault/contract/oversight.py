"""What custodians work with: keys, the ledger, dry runs and reports."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from sketchvault.contract.common import Record, Role
from sketchvault.contract.sketches import SketchInfo
from sketchvault.policy import Exact, Policy, StrictModel

Event = Literal[
    "upload",
    "policy",
    "release",
    "reuse",
    "download",
    "fit",
    "exact_fit",
    "refusal",
    "pause",
    "resume",
    "retire",
    "key_created",
    "key_revoked",
    "backup",
    "restore",
    "reconcile",
]


class KeyRequest(StrictModel):
    name: str = Field(pattern=r"^\w([\w .@+'-]{0,62}[\w.])?$", description="As policies list it.")
    role: Role
    expires_in_days: float | None = Field(None, gt=0, le=36_500)


class Key(Record):
    id: str = Field(description="The token's visible prefix.")
    name: str
    role: Role
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None


class NewKey(Key):
    token: str = Field(description="Shown once: only its hash is stored.")


class Identity(Record):
    name: str
    role: Role


class LedgerEntry(Record):
    seq: int
    at: datetime
    event: str
    actor: str
    dataset: str | None
    sketch: str | None
    details: dict[str, Any]
    mac: str


class Pause(Record):
    analyst: str
    since: datetime
    automatic: bool


class Charge(Record):
    exposure: float
    epsilon: Exact
    delta: Exact


class GuardFindings(Record):
    """What the guard saw. Never shown to analysts."""

    rows: int
    max_leverage: float
    rounded_leverage: float
    exposure: float | None = Field(description="Null when it is infinite.")
    passed: list[str]
    failed: list[str] = Field(
        description="Among `arithmetic`, `leverage`, `rows_per_bucket` and `nonzeros_per_bucket`."
    )
    max_size: int
    collinear_columns: list[str]
    limiting_column: str | None
    cause: str
    mend: str


class DryRun(Record):
    """Whether a request would be granted now. Nothing is released or charged."""

    passes: bool
    exists: bool = Field(description="The release has been made already, and is free.")
    size: int | None = None
    columns: list[str] | None = None
    code: str | None = Field(None, description="The refusal's code, if it would be refused.")
    detail: str | None = None
    charge: Charge | None = None
    guard: GuardFindings | None = None


class ReleaseReport(Record):
    """One release, for an ethics board: who, what, when, under which checks and at which charge."""

    sketch: SketchInfo
    summary: str
    requested_by: str
    source_columns: list[str]
    policy_revision: int
    policy: Policy
    guard: GuardFindings | None
    charge: Charge
    withheld: str | None = Field(description="Why analysts can no longer read it, if they cannot.")
    ledger_seq: int
    ledger_mac: str
    uses: dict[str, dict[str, int]] = Field(description="Ledger events on this sketch, counted by actor.")
