"""Time and memory from a CSV upload to a fit, as the rows grow tenfold. It needs 4 GB of temporary disk.

python -m benchmarks.growth [--scale 1]
"""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.deployment import Deployment, chunks_of, memory_mib
from benchmarks.timing import parse_options, print_table, verdict
from sketchvault.sketching.methods import PROJECTIONS

ROWS, PART_ROWS, SIZE = (2_500_000, 25_000_000), 500_000, 10_000
FORMULA = "log(wage) ~ educ + exper + I(exper^2) + female + C(region)"  # 14 columns
HEAVY = "I(wage^4) ~ educ + exper + female"  # some rows would swamp the rest, so they are tempered
ABSORBED = "log(wage) ~ educ + exper + female | firm + region"
FIRMS = 100_000
GUARDED = {"analysts": [], "columns": {"firm": {"hidden": True}}, "exposure": {"total": 100}}
BOUNDS = {"wage": [0.1, 1000], "educ": [0, 18], "exper": [0, 44], "female": [0, 1]}
DECLARED = {name: {"bounds": ends} for name, ends in BOUNDS.items()} | {"region": {"levels": [*range(9)]}}
PRIVATE = {"analysts": [], "columns": DECLARED, "dp": {"epsilon": 4, "delta": 1e-5}}
GIGABYTE_IN_MIB = 1e9 / 2**20


def write_wages(file: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with file.open("wb") as stream:
        for first in range(0, rows, PART_ROWS):
            count = min(PART_ROWS, rows - first)
            educ, exper, female, region = (rng.integers(0, top, count) for top in (19, 45, 2, 9))
            wage = np.exp(1 + 0.08 * educ + 0.02 * exper - 0.1 * female + rng.normal(0, 0.5, count)).round(2)
            part = {"wage": wage, "educ": educ, "exper": exper, "female": female, "region": region}
            part["firm"] = rng.integers(0, FIRMS, count)
            pl.DataFrame(part).write_csv(stream, include_header=not first)


def watched(server: psutil.Process, step: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the server's peak MiB."""
    peak = 0.0

    def timed() -> float:
        started = time.monotonic()
        step()
        return time.monotonic() - started

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(timed)
        while not running.done():
            peak = max(peak, memory_mib(server))
            wait([running], 0.05)
        return running.result(), peak


def journey(rows: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as folder:
        write_wages(file := Path(folder, "wages.csv"), rows)
        write_wages(sample := Path(folder, "sample.csv"), 10 * SIZE)
        deployment = Deployment(Path(folder))
        with deployment.serving() as server, deployment.client("cus") as http:

            def steps(name: str, csv: Path) -> dict[str, Callable[[], object]]:
                def fit(path: str, **fields: object) -> None:
                    http.post(path, json={"formula": FORMULA, **fields}).raise_for_status()

                def adaptive() -> None:
                    http.put(f"/v1/datasets/{name}/policy", json=PRIVATE).raise_for_status()
                    best(epsilon=1, delta=1e-6, mechanism="adaptive")

                best = partial(fit, "/v1/fits", dataset=name, size="best")
                return {
                    "upload": partial(deployment.add, name, chunks_of(csv), GUARDED),
                    **{
                        f"guarded {method}": partial(fit, "/v1/fits", dataset=name, method=method, size=SIZE)
                        for method in PROJECTIONS
                    },
                    "exact fit": partial(fit, f"/v1/datasets/{name}/exact-fits"),
                    "guarded, heavy tails": partial(best, formula=HEAVY),
                    "guarded, absorbed, robust": partial(best, formula=ABSORBED, robust=True),
                    "private, adaptive": adaptive,
                }

            for step in steps("warm", sample).values():
                step()
            return {name: watched(server, step) for name, step in steps("wages", file).items()}


def main() -> None:
    sizes = [int(rows * parse_options(__doc__).scale) for rows in ROWS]
    small, large = journeys = [journey(rows) for rows in sizes]
    for found in journeys:
        seconds, peaks = zip(*found.values(), strict=True)
        found["all"] = sum(seconds), max(peaks)
    table = [
        [step, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}", f"{low:.0f}", f"{high:.0f}"]
        for step, (few, low), (many, high) in zip(small, small.values(), large.values(), strict=True)
    ]
    print(f"{FORMULA} at size {SIZE:,}; one run\n")
    header = [f"{rows / 1e6:g}M rows, {unit}" for unit in ("s", "MiB") for rows in sizes]
    print_table(["step", *header[:2], "growth", *header[2:]], table)
    print(verdict("Each time grows at most 12-fold", all(large[s][0] <= 12 * small[s][0] for s in small)))
    print(verdict("Anonymous memory stays under 1 GB", large["all"][1] < GIGABYTE_IN_MIB), end="\n\n")


if __name__ == "__main__":
    main()
