"""A guarded fit with two-way fixed effects and robust errors, over HTTP, beside pyfixest in memory.

python -m benchmarks.fixed_effects [--repeats 5] [--scale 1]
"""

import tempfile
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.deployment import Deployment, chunks_of
from benchmarks.releases import GUARDED, forget_surveys, measure_after
from benchmarks.timing import measure, parse_options, print_table, verdict

ROWS, FIRMS, YEARS, TARGET = 10_000_000, 100_000, 20, 1.5
FORMULA = "y ~ x1 + x2 + x3 | firm + year"
POLICY = GUARDED | {"columns": {"firm": {"hidden": True}}}


def panel(rows: int, firms: int) -> pl.DataFrame:
    """In no order, so that neither side finds a firm's rows together. Every slope is 1."""
    rng = np.random.default_rng(0)
    firm, year = rng.integers(0, firms, rows), rng.integers(0, YEARS, rows)
    effect = rng.normal(size=firms)[firm]
    x = rng.normal(size=(3, rows)) + effect / 2
    y = x.sum(axis=0) + effect + year / 10 + rng.normal(size=rows) * (1 + np.abs(x[0]) / 2)
    return pl.DataFrame({"y": y, "x1": x[0], "x2": x[1], "x3": x[2], "firm": firm, "year": 2000 + year})


def guarded(table: pl.DataFrame, repeats: int) -> tuple[float, float, float]:
    """Seconds for a design that the guard has not seen, and the first slope with its error."""
    with tempfile.TemporaryDirectory() as folder, (deployment := Deployment(Path(folder))).serving():
        table.write_ipc(file := Path(folder, "panel.arrow"))
        deployment.add("panel", chunks_of(file), POLICY)
        with deployment.client("ana") as analyst, deployment.client("cus") as custodian:
            request = {"dataset": "panel", "formula": FORMULA, "size": "best", "robust": True}
            slope: dict[str, Any] = {}

            def fit() -> None:
                answer = analyst.post("/v1/fits", json=request).raise_for_status()
                slope.update(answer.json()["coefficients"][0])

            timing = measure_after(partial(forget_surveys, custodian, "panel", POLICY), fit, repeats)
    return timing.wall, slope["estimate"], slope["std_error"]


def in_memory(table: pl.DataFrame, repeats: int) -> tuple[float, float, float]:
    """With the options that spare pyfixest its copies."""
    options = {"vcov": "hetero", "lean": True, "copy_data": False, "store_data": False}
    feols, frame = partial(import_module("pyfixest").feols, FORMULA, **options), table.to_pandas()
    fits = [feols(frame.head(200_000).copy())]  # which compiles its kernels
    timing = measure(lambda: fits.append(feols(frame)), repeats, warm=False)
    return timing.wall, fits[-1].coef().iloc[0], fits[-1].se().iloc[0]


def main() -> None:
    options = parse_options(__doc__)
    rows, firms, repeats = int(ROWS * options.scale), int(FIRMS * options.scale), min(options.repeats, 3)
    table = panel(rows, firms)
    found = {'guarded, "best", robust': guarded(table, repeats)}
    if find_spec("pyfixest"):
        found["pyfixest"] = in_memory(table, repeats)
    print(f"{FORMULA} on {rows:,} rows, with {firms:,} firms and {YEARS} years\n")
    cells = [[name, f"{s:.2f}", f"{slope:.5f}", f"{error:.5f}"] for name, (s, slope, error) in found.items()]
    print_table(["fit", "seconds", "slope of x1", "its error"], cells)
    ours, *peer = (wall for wall, _, _ in found.values())
    outcome = "not measured: pip install pyfixest"
    if peer:
        outcome = f"{peer[0] / ours:.1f}, target {verdict(f'{TARGET:g}', peer[0] / ours >= TARGET)}"
    print(f"Speed-up {outcome}\n")


if __name__ == "__main__":
    main()
