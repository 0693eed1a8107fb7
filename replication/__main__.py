"""`python -m replication`: print our figures beside the papers', as Markdown."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from replication import census, efficiency, embeddings, pooling, rank_failure, size_and_power
from replication.cells import Table
from replication.report import LEGEND, render

Experiment = Callable[[np.random.Generator, int], list[Table]]

_CENSUS = Path(__file__).resolve().parents[2] / "shared" / "data" / "ak1970.parquet"
_LEAST_REPLICATIONS = 4


def _experiments(census_file: Path) -> dict[str, tuple[Experiment, int]]:
    """Each experiment, with its default count of independent draws."""
    return {
        "size-and-power": (size_and_power.run, 2000),
        "census-ols": (partial(census.run_ols, path=census_file), 50),
        "census-2sls": (partial(census.run_2sls, path=census_file), 30),
        "embeddings": (embeddings.run, 300),
        "pooling": (pooling.run, 100),
        "rank-failure": (rank_failure.run, 1000),
        "efficiency": (efficiency.run, 100),
    }


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    names = list(_experiments(_CENSUS))
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--census", type=Path, help="a Parquet file with lwage, educ, yob and qob")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.names if name not in names]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(names)}")
    if not 0 < arguments.scale < math.inf or arguments.seed < 0:
        parser.error("--scale must be above 0, and --seed 0 or more")
    if arguments.census and not arguments.census.is_file():
        parser.error(f"--census: there is no file {arguments.census}")
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _arguments(argv)
    census_file = arguments.census or _CENSUS
    print(LEGEND)
    for index, (name, (experiment, count)) in enumerate(_experiments(census_file).items()):
        if arguments.names and name not in arguments.names:
            continue
        if name.startswith("census") and not census_file.is_file():
            print(f"{name}: skipped, since it needs the Census extract. Give --census.", file=sys.stderr)
            continue
        # A stream for each experiment, so that one run alone gives the figures of the whole run.
        rng, start = np.random.default_rng([arguments.seed, index]), time.process_time()
        with threadpool_limits(1):
            tables = experiment(rng, max(round(count * arguments.scale), _LEAST_REPLICATIONS))
        for table in tables:
            print(f"\n{render(table)}", flush=True)
        print(f"{name}: {time.process_time() - start:.0f} CPU seconds", file=sys.stderr)


if __name__ == "__main__":
    main()
