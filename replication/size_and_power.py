"""Lee and Ng on heteroskedastic errors, Table 1: the t test on six kinds of sketch."""

import numpy as np

from replication import published
from replication.cells import Floats, Table, mean_cell, new_seed
from replication.fitting import sample_of
from sketchvault.inference import FitOptions, Model, fit
from sketchvault.sketching import sketch
from sketchvault.sketching.methods import Method

_METHODS: tuple[Method, ...] = ("bernoulli", "uniform_replace", "leverage", "countsketch", "srht", "srft")
_REGRESSORS = ("Intercept", "x2", "x3", "x4", "x5", "x6")
# Each design's outcome column, the false null at which power is taken, and the paper's panel.
_DESIGNS = {
    "homoskedastic": (1.1, published.HOMOSKEDASTIC_TESTS),
    "heteroskedastic": (1.4, published.HETEROSKEDASTIC_TESTS),
}
_COLUMNS = ("size, S.E.0", "size, S.E.1", "power, S.E.0", "power, S.E.1")
_SIZE = 500
_PAPER_REPLICATIONS = 5000


def run(rng: np.random.Generator, replications: int, *, rows: int = 100_000) -> list[Table]:
    rejections = np.array([_replicate(rng, rows) for _ in range(replications)])
    cells = {
        (f"{design}, `{method}`", column): mean_cell(
            rejections[:, j, i, k], panel[method][k], _PAPER_REPLICATIONS, trials=1
        )
        for i, (design, (_, panel)) in enumerate(_DESIGNS.items())
        for j, method in enumerate(_METHODS)
        for k, column in enumerate(_COLUMNS)
    }
    setup = f"m = {_SIZE}; n = {rows:,} (paper: 1,000,000); {replications:,} replications (paper: 5,000)."
    return [Table("Heteroskedastic errors, Table 1: size and power", setup, "design, method", cells)]


def _data(rng: np.random.Generator, rows: int) -> Floats:
    """The regressors, then an outcome for each design."""
    lags = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    x = np.linalg.cholesky(0.5**lags) @ rng.standard_normal((5, rows))
    signal, (plain, scaled) = x.sum(axis=0), rng.standard_normal((2, rows))
    return np.vstack([np.ones(rows), x, signal + plain, signal + np.exp(x[-1]) * scaled]).T


def _replicate(rng: np.random.Generator, rows: int) -> list[list[list[bool]]]:
    """Rejections at 5%, by method, design and column of the table."""
    data, found = _data(rng, rows), []
    for method in _METHODS:
        scored = range(len(_REGRESSORS)) if method == "leverage" else None
        small = sketch(data, _SIZE, method=method, seed=new_seed(rng), leverage_columns=scored, threads=1)
        sample, by_design = sample_of(small, (*_REGRESSORS, *_DESIGNS), method), []
        for design, (false_null, _) in _DESIGNS.items():
            tests = ["x6 = 1", f"x6 = {false_null}"]
            fits = [
                fit(
                    sample,
                    Model(design, _REGRESSORS),
                    FitOptions.model_validate({"cov": cov, "tests": tests}),
                )
                for cov in ("classical", "hc0")
            ]
            p_values = [result.tests[null].p_value for null in (0, 1) for result in fits]
            by_design.append([p is not None and p < 0.05 for p in p_values])
        found.append(by_design)
    return found
