"""Time and memory of absorbing one hidden category, as its levels and the rows grow.

python -m benchmarks.levels [--scale 1]
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.deployment import Deployment, chunks_of
from benchmarks.growth import watched
from benchmarks.timing import parse_options, print_table

SHAPES = ((2_000_000, 200_000), (8_000_000, 200_000), (8_000_000, 2_000_000))
PLAIN, ABSORBED = "y ~ x + C(year)", "y ~ x | person + year"


def write_panel(file: Path, rows: int, people: int) -> None:
    """Sorted by person, whose identifier is text."""
    rng = np.random.default_rng(0)
    person = np.sort(rng.integers(0, people, rows))
    talent, year = rng.normal(size=people)[person], rng.integers(2000, 2008, rows)
    x = talent + rng.normal(size=rows)
    columns = {"person": person, "year": year, "x": x, "y": 0.5 * x + talent + rng.normal(size=rows)}
    pl.DataFrame(columns).with_columns(person=pl.format("p{}", "person")).write_parquet(file)


def measure(rows: int, people: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        write_panel(file := Path(folder, "panel.parquet"), rows, people)
        write_panel(sample := Path(folder, "sample.parquet"), 20_000, 6_000)
        deployment = Deployment(Path(folder))
        with deployment.serving() as server, deployment.client("cus") as http:

            def fit(path: str, **fields: str) -> None:
                http.post(path, json=fields).raise_for_status()

            for name, table in (("warm", sample), ("panel", file)):
                deployment.add(name, chunks_of(table), {"analysts": []})
                steps = (
                    partial(fit, "/v1/fits", dataset=name, formula=PLAIN, size="best"),
                    partial(fit, f"/v1/datasets/{name}/exact-fits", formula=ABSORBED),
                    partial(fit, "/v1/fits", dataset=name, formula=ABSORBED, size="best"),
                )
                found = [watched(server, step) for step in steps]
    plain = found[0][0]
    cells = [f"{seconds:.1f} s ({seconds / plain:.1f}x), {peak:.0f} MiB" for seconds, peak in found]
    return [f"{rows:,}", f"{people:,}", *cells]


def main() -> None:
    scale = parse_options(__doc__).scale
    table = [measure(int(rows * scale), int(people * scale)) for rows, people in SHAPES]
    print(f"{ABSORBED}, beside {PLAIN}; one run\n")
    print_table(["rows", "levels", "guarded, plain", "exact, absorbed", "guarded, absorbed"], table)


if __name__ == "__main__":
    main()
