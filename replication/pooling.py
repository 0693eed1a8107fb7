"""Lee and Ng on algorithmic subsampling, Table 2: estimates and tests pooled over J sketches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from replication import published
from replication.cells import Cell, Floats, Table, mean_cell, new_seed, spread_cell
from replication.fitting import sample_of
from sketchvault.inference import FitOptions, FitResult, Model, fit, pool
from sketchvault.sketching import sketch
from sketchvault.sketching.methods import Method

_SIZES = (500, 1000, 2000, 5000)
_COUNTS = (1, 5, 10)
_METHODS: dict[int, tuple[Method, ...]] = {
    3: ("uniform", "srht", "countsketch", "leverage"),
    9: ("uniform", "countsketch"),
}
_REGRESSORS = tuple(f"x{j}" for j in range(1, 10))
# Independent outcomes that go under one draw of the operators, which costs far more than a fit.
OUTCOMES = 6
# The paper does not say; its rates have three decimals, and its other experiment has this many.
_PAPER_REPLICATIONS = 1000
_CLASSICAL = FitOptions(cov="classical")
_CRITICAL_VALUE = 1.96
_EFFECT = 0.02

Key = tuple[int, Method, int]
"""K, the method and m."""


def pearson(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Draws from the Pearson distribution with mean 0, variance 1, skewness 1 and kurtosis 5.

    Its density solves f'/f = -(x + 0.4) / (0.85 + 0.4x + 0.05x^2), which is integrated on a grid.
    """
    x = np.linspace(-3.5, 60, 20_001)
    log_density = cumulative_trapezoid(-(x + 0.4) / (0.85 + 0.4 * x + 0.05 * x**2), x, initial=0)
    mass = cumulative_trapezoid(np.exp(log_density - log_density.max()), x, initial=0)
    draws: Floats = np.interp(rng.random(shape), mass / mass[-1], x)
    return draws


def run(
    rng: np.random.Generator, draws: int, *, rows: int = 1_000_000, sizes: Sequence[int] = _SIZES
) -> list[Table]:
    data = np.empty((rows, len(_REGRESSORS) + OUTCOMES), order="F")
    data[:, :9] = pearson(rng, (rows, 9))
    # The other coefficients do not affect that of x3, so one outcome serves both K.
    signal, found = data[:, :3].sum(axis=1), defaultdict(list)
    for _ in range(draws):
        data[:, 9:] = (signal + rng.standard_normal((OUTCOMES, rows))).T
        for key, fits in _fits(data, sizes, rng):
            for count in _COUNTS:
                found[key, count].append(_pooled(fits[:count]))
    setup = (
        f"n = {rows:,}; {draws * OUTCOMES:,} replications, as {OUTCOMES} outcomes under each of {draws} "
        "draws of the operators (the paper gives no count)."
    )
    tables = []
    for width, methods in _METHODS.items():
        cells = {
            (f"{size}, {count}, `{method}`", name): cell
            for size in sizes
            for count in _COUNTS
            for method in methods
            for name, cell in _cells(
                np.reshape(found[(width, method, size), count], (draws, OUTCOMES, 2)),
                _published(width, methods.index(method), f"{size},{count}"),
            ).items()
        }
        title = f"Algorithmic subsampling, Table 2: pooling with K = {width}"
        tables.append(Table(title, setup, "m, J, method", cells))
    return tables


def _fits(
    data: Floats, sizes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Key, list[FitResult]]]:
    """For each outcome, its fits on ten sketches."""
    outcomes = [f"y{j}" for j in range(OUTCOMES)]
    for method in _METHODS[3]:
        if method == "leverage":
            # The paper scores the rows of [y X], so each outcome has its own sketches.
            parts = [(data[:, [0, 1, 2, 9 + j]], [*_REGRESSORS[:3], y]) for j, y in enumerate(outcomes)]
        else:
            parts = [(data, [*_REGRESSORS, *outcomes])]
        for matrix, names in parts:
            for size, sketches in _sketches(matrix, sizes, method, rng):
                samples = [sample_of(small, names, method) for small in sketches]
                for width in (width for width, methods in _METHODS.items() if method in methods):
                    for model in (Model(y, _REGRESSORS[:width]) for y in outcomes if y in names):
                        yield (width, method, size), [fit(sample, model, _CLASSICAL) for sample in samples]


def _sketches(
    data: Floats, sizes: Sequence[int], method: Method, rng: np.random.Generator
) -> Iterator[tuple[int, list[Floats]]]:
    """Ten sketches of each size, from as few scans as will give them."""
    count = max(_COUNTS)
    if method == "countsketch":
        # Adding up buckets that are equal modulo m gives a CountSketch of size m.
        common = int(np.lcm.reduce(sizes))
        large = [sketch(data, common, method=method, seed=new_seed(rng), threads=1) for _ in range(count)]
        for size in sizes:
            yield size, [each.reshape(-1, size, data.shape[1]).sum(axis=0) for each in large]
    else:
        # Rows come in random order, so runs of them are sketches too: for `uniform`, disjoint ones.
        long = sketch(data, count * max(sizes), method=method, seed=new_seed(rng), threads=1)
        for size in sizes:
            yield size, np.split(long[: count * size], count)


def _pooled(fits: list[FitResult]) -> tuple[float, float]:
    result = fits[0] if len(fits) == 1 else pool(fits)
    return result.params["x3"], result.std_errors["x3"]


def _published(width: int, position: int, row: str) -> list[str]:
    """The mean estimate, its se, the size and the power."""
    if width == 3:
        return published.POOLED_ESTIMATES[row][position::4] + published.POOLED_TESTS[row][position::4]
    size, power, mean, spread = published.POOLED_WIDE[row][position::2]
    return [mean, spread, size, power]


def _cells(results: Floats, paper: list[str]) -> dict[str, Cell]:
    estimates, reach = results[..., 0], _CRITICAL_VALUE * results[..., 1]
    return {
        "estimate": mean_cell(estimates, paper[0], _PAPER_REPLICATIONS),
        "se": spread_cell(estimates, paper[1], _PAPER_REPLICATIONS),
        "size": mean_cell(np.abs(estimates - 1) > reach, paper[2], _PAPER_REPLICATIONS, trials=1),
        "power": mean_cell(np.abs(estimates - _EFFECT - 1) > reach, paper[3], _PAPER_REPLICATIONS, trials=1),
    }
