"""A simulated register, and one dataset of a service that a module's tests share."""

import hashlib

import numpy as np
import polars as pl

from sketchvault.sketching.scanning import ArraySource, ThreadScanner
from tests.harness import ok, problem

ROWS = 20_000
SURVEY = 0.075  # what one costs under the default policy
PROJECTIONS = ("gaussian", "countsketch", "srht")
DECLARED = {
    "wage": {"bounds": [10, 50]},
    "age": {"bounds": [20, 60]},
    "ill": {"levels": [0, 1]},
    "region": {"levels": ["east", "north", "south"]},
}


def people(rows=ROWS, seed=0):
    """`serial` is a row's position. One person in fifty has a bonus."""
    rng = np.random.default_rng(seed)
    serial = np.arange(rows)
    return pl.DataFrame(
        {
            "serial": serial,
            "wage": rng.uniform(10, 50, rows),
            "age": rng.integers(20, 60, rows),
            "ill": rng.integers(0, 2, rows),
            "bonus": np.where(serial % 50 == 0, rng.uniform(500, 1000, rows), 0.0),
            "region": rng.choice(["east", "north", "south"], rows),
        }
    )


def changed(table, serial, **values):
    """The table with other values for one person."""
    is_them = pl.col("serial") == serial
    return table.with_columns(
        pl.when(is_them).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
    )


def key(number):
    return hashlib.sha256(str(number).encode()).digest()


def scanner_of(matrix):
    return ThreadScanner(ArraySource(matrix), threads=1)


def private_budget(epsilon=1, delta=1e-5, **policy):
    return {"mode": "private", "columns": DECLARED, "dp": {"epsilon": epsilon, "delta": delta}} | policy


class Dataset:
    """Requests come from the analyst ana, unless `by` names another caller."""

    def __init__(self, service, name):
        self.service, self.name = service, name
        self.analyst, self.custodian = service.analyst, service.custodian
        self.path = f"/v1/datasets/{name}"

    def load(self, table=None, **policy):
        self.service.load(people() if table is None else table, self.name, **policy)

    def upload(self, table):
        ok(self.service.upload(table, self.name), 201)

    def set_policy(self, **policy):
        self.service.set_policy(self.name, **policy)

    def request(self, terms="wage ~ age", **fields):
        """`terms` is a formula or a list of columns."""
        design = "formula" if isinstance(terms, str) else "columns"
        return {"dataset": self.name, design: terms, "size": 200} | fields

    def ask(self, terms="wage ~ age", *, by=None, route="/v1/sketches", **fields):
        return (by or self.analyst).post(route, self.request(terms, **fields))

    def matrix(self, terms="wage ~ age", *, by=None, **fields):
        return (by or self.analyst).matrix(ok(self.ask(terms, by=by, **fields)))

    def refusal(self, terms="wage ~ age", code="disclosure_risk", **fields):
        return problem(self.ask(terms, **fields), 403, code)

    def dry_run(self, terms="wage ~ age", analyst=None, **fields):
        route = "/v1/dry-runs" + (f"?analyst={analyst}" if analyst else "")
        return ok(self.ask(terms, by=self.custodian, route=route, **fields))

    def catalogue(self):
        return {column["name"]: column for column in ok(self.analyst.get(self.path))["columns"]}

    def budget(self):
        return ok(self.custodian.get(f"{self.path}/budget"))

    def events(self, event):
        return self.service.ledger(dataset=self.name, event=event)
