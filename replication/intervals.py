"""How often guarded 95% intervals hold the true coefficient, with a fresh population and key for each.

python -m replication.intervals [NAME ...] [--scale 1] [--seed 0]
"""

import argparse
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from replication.cells import Floats
from replication.guarded_fits import GuardedSketch, Population
from replication.populations import TRUTH, clustered, heteroskedastic, panel, skewed_with_x
from sketchvault.inference import FitOptions, FitResult


@dataclass(frozen=True)
class Case:
    draw: Callable[[np.random.Generator], Population]
    replications: int


CASES = {
    "heteroskedastic-900": Case(partial(heteroskedastic, rows=900), 1000),
    "heteroskedastic-3000": Case(partial(heteroskedastic, rows=3000), 1000),
    "heteroskedastic-20000": Case(partial(heteroskedastic, rows=20_000), 1000),
    "absorbed-3000": Case(partial(heteroskedastic, rows=3000, controls=10), 600),
    "2sls-10000": Case(partial(heteroskedastic, rows=10_000, instrumented=True), 600),
    "50-clusters": Case(partial(clustered, rows=200_000, count=50, published=True), 400),
    "500-clusters": Case(partial(clustered, rows=200_000, count=500), 400),
    "20000-clusters": Case(partial(clustered, rows=200_000, count=20_000), 400),
    "50-clusters-in-5000": Case(partial(clustered, rows=5000, count=50), 600),
    "500-clusters-in-5000": Case(partial(clustered, rows=5000, count=500), 600),
    "1000-clusters-in-5000": Case(partial(clustered, rows=5000, count=1000), 600),
    "panel-3000-by-5": Case(partial(panel, people=3000, years=5), 400),
    "skewed-10000": Case(partial(heteroskedastic, rows=10_000, skew=1.0), 400),
    "skewed-with-x-0.5": Case(partial(skewed_with_x, rows=10_000, skew=0.5), 400),
    "skewed-with-x-1": Case(partial(skewed_with_x, rows=10_000, skew=1.0), 400),
}
_HEADINGS = ("case", "draws", "refused", "covers", "without scores", "error / spread", "bias / spread")


@dataclass(frozen=True)
class Intervals:
    """Of the coefficient of x, an entry for each fit."""

    estimates: Floats
    errors: Floats
    hits: Floats

    @classmethod
    def of(cls, fits: list[FitResult]) -> "Intervals":
        found = [next(each for each in fit.coefficients if each.term == "x") for fit in fits]
        numbers = np.array([(c.estimate, c.std_error, c.ci_low, c.ci_high) for c in found], float)
        estimates, errors, low, high = numbers.reshape(-1, 4).T
        return cls(estimates, errors, 1.0 * ((low <= TRUTH) & (high >= TRUTH)))


def simulate(case: Case, rng: np.random.Generator, replications: int) -> tuple[Intervals, Intervals]:
    """With `cluster`, or `robust` where there are no clusters; and with target "population" alone."""
    scored, plain = [], []
    with threadpool_limits(1):
        for _ in range(replications):
            population = case.draw(rng)
            sketch = GuardedSketch(population, rng)
            options = FitOptions(robust=True) if population.clusters is None else FitOptions(cluster="group")
            scored.append(sketch.fit(options))
            plain.append(sketch.fit(FitOptions(target="population")))
    return Intervals.of([fit for fit in scored if fit]), Intervals.of([fit for fit in plain if fit])


def _cells(scored: Intervals, plain: Intervals) -> list[str]:
    draws, served, spread = len(plain.hits), len(scored.hits), plain.estimates.std(ddof=1)
    if not served:
        return [f"{draws:,}", f"{draws:,}", "", f"{plain.hits.mean():.1%}", "", ""]
    rate = scored.hits.mean()
    return [
        f"{draws:,}",
        f"{draws - served:,}",
        f"{rate:.1%} ± {100 * math.sqrt(rate * (1 - rate) / served):.1f}",
        f"{plain.hits.mean():.1%}",
        f"{math.sqrt(np.square(scored.errors).mean()) / spread:.2f}",
        f"{(plain.estimates.mean() - TRUTH) / spread:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m replication.intervals", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if not 0 < arguments.scale < math.inf or arguments.seed < 0:
        parser.error("--scale must be above 0, and --seed 0 or more")
    for line in (_HEADINGS, ["---"] * len(_HEADINGS)):
        print(f"| {' | '.join(line)} |")
    for name in arguments.names or CASES:
        # A stream for each case, so that one run alone gives the figures of the whole run.
        rng, case = np.random.default_rng([arguments.seed, zlib.crc32(name.encode())]), CASES[name]
        found = simulate(case, rng, max(round(case.replications * arguments.scale), 2))
        print(f"| `{name}` | {' | '.join(_cells(*found))} |", flush=True)


if __name__ == "__main__":
    main()
