"""Releases over HTTP on a stored dataset, beside peers that have the same table in memory.

python -m benchmarks.releases [--repeats 5] [--scale 1]
"""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import clarkson_woodruff_transform

from benchmarks.deployment import Deployment, chunks_of
from benchmarks.kernels import read_once
from benchmarks.timing import measure, measure_together, parse_options, print_table, verdict

ROWS, WIDTH, SIZE = (10_000_000, 1_000_000, 100_000), 20, 10_000
NAMES = [f"x{j}" for j in range(1, WIDTH)]  # the intercept is the last of the twenty
OPEN = {"analysts": ["ana"], "mode": "open"}
GUARDED = {"analysts": ["ana"], "exposure": {"total": 1e6}}


def compare(deployment: Deployment, rows: int, repeats: int) -> None:
    array = np.random.default_rng(0).random((rows, WIDTH))
    by_column, name, counter = np.asfortranarray(array), f"rows{rows}", itertools.count()
    file = deployment.folder / "table.arrow"
    pl.DataFrame(dict(zip(NAMES, by_column.T, strict=False))).write_ipc(file)
    deployment.add(name, chunks_of(file), OPEN)
    file.unlink()
    with deployment.client("ana") as analyst, deployment.client("cus") as custodian:

        def release(method: str, columns: list[str] = NAMES) -> None:
            request: dict[str, Any] = {"dataset": name, "columns": columns, "method": method, "size": SIZE}
            analyst.post("/v1/sketches", json=request | {"seed": next(counter)}).raise_for_status()

        # Another order of the columns is another design, so nothing of it is cached.
        orders = itertools.islice(itertools.permutations(NAMES), 1, None)
        tasks: dict[str, Callable[[], object]] = {
            "floor": partial(read_once, array),
            "SciPy": partial(clarkson_woodruff_transform, array, SIZE, rng=0),
            "open countsketch": partial(release, "countsketch"),
        }
        found = measure_together(tasks, repeats)
        custodian.put(f"/v1/datasets/{name}/policy", json=GUARDED).raise_for_status()
        tasks = {
            "first guarded gaussian": lambda: release("gaussian", list(next(orders))),
            "further seed": partial(release, "gaussian"),
            "guarded countsketch, further seed": partial(release, "countsketch"),
        }
        found |= measure_together(tasks, repeats)
    found["lstsq"] = measure(lambda: np.linalg.lstsq(by_column[:, 1:], by_column[:, 0]), min(repeats, 3))

    table, largest = [], rows == max(ROWS)
    for task, peer, target in (
        ("open countsketch", "SciPy", 1.5 if largest else None),
        ("first guarded gaussian", "lstsq", 8 if largest else None),
        ("further seed", "first guarded gaussian", 10),
        ("guarded countsketch, further seed", "SciPy", None),
    ):
        ours, theirs = found[task].wall, found[peer].wall
        outcome = verdict(f"{target:g}", theirs / ours >= target) if target else ""
        table.append([task, f"{ours:.3f}", peer, f"{theirs:.3f}", f"{theirs / ours:.1f}", outcome])
    print(f"Over HTTP: {rows:,} rows, {WIDTH} columns, size {SIZE:,}. Floor: {found['floor'].wall:.4f} s\n")
    print_table(["release", "seconds", "peer", "peer s", "speed-up", "target"], table)


def main() -> None:
    options = parse_options(__doc__)
    with tempfile.TemporaryDirectory() as folder, (deployment := Deployment(Path(folder))).serving():
        for rows in ROWS:
            # Under this many rows the guard refuses a CountSketch of that size.
            compare(deployment, max(int(rows * options.scale), 10 * SIZE), options.repeats)


if __name__ == "__main__":
    main()
