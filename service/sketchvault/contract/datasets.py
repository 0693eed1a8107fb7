"""Datasets, their versions and their budgets."""

from datetime import datetime

from pydantic import Field

from sketchvault.contract.common import Record
from sketchvault.design.catalogue import CatalogueColumn
from sketchvault.policy import Exact, Expressions, Mode
from sketchvault.schema import ColumnType
from sketchvault.sketching.methods import Method


class DatasetSummary(Record):
    name: str
    version: int
    rows: int = Field(description="For analysts outside open mode, to two significant digits.")
    mode: Mode | None = Field(description="Null until the dataset has a policy.")
    accepts_epsilon: bool


class Dataset(DatasetSummary):
    versions: list[int]
    expressions: Expressions
    methods: list[Method]
    columns: list[CatalogueColumn]
    hidden_columns: list[str] | None = Field(description="For custodians only.")
    unit: str | None = Field(
        None, description="The column whose rows are protected together. Null if each row stands alone."
    )


class StoredColumn(Record):
    name: str
    type: ColumnType
    label: str | None
    missing: int
    minimum: float | None
    maximum: float | None
    distinct: int | None = Field(description="Null when there are too many values to be a category.")


class FileReading(Record):
    format: str
    rows: int
    columns: list[StoredColumn]
    notes: list[str] = Field(description="Every guess made, and the rows or values that it affected.")


class FilePreview(FileReading):
    """How a file would be read. Nothing is stored."""

    head: list[list[str | None]]


class Version(FileReading):
    dataset: str
    version: int
    filename: str
    created_at: datetime


class Allowance(Record):
    limit: Exact
    spent: Exact
    left: Exact


class ExposureAllowance(Record):
    """Exposures add as a root sum of squares, so `spent` and `left` do too."""

    limit: float
    spent: float
    left: float
    by_analyst: dict[str, float] = Field(description="An analyst sees only their own share.")
    per_release: float | None = None
    per_analyst: float | None = None
    available: float | None = Field(None, description="What the caller may still spend, under both limits.")


class Budget(Record):
    dataset: str
    epsilon: Allowance | None
    delta: Allowance | None
    exposure: ExposureAllowance | None = Field(description="Analysts see it in guarded mode.")
