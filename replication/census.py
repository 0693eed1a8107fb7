"""Lee and Ng on heteroskedastic errors, Tables 2 and 3: the return to schooling in the 1970 Census."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from replication import published
from replication.cells import Cell, Floats, Table, mean_cell, new_seed
from replication.fitting import sample_of
from sketchvault.inference import FitOptions, Model, Sample, fit
from sketchvault.sketching import sketch
from sketchvault.sketching.methods import METHODS

_YEARS = {f"yob{year}": year for year in range(1921, 1930)}
_QUARTERS = {f"yob{year}q{qob}": (year, qob) for year in range(1920, 1930) for qob in (2, 3, 4)}
_OLS = Model("lwage", ("Intercept", *_YEARS, "educ"))
_2SLS = Model("lwage", ("Intercept", *_YEARS), ("educ",), tuple(_QUARTERS))
_COLUMNS = ("estimate", "S.E.0", "S.E.1")


def run_ols(rng: np.random.Generator, replications: int, *, path: Path) -> list[Table]:
    return [_table("Table 2: OLS", _OLS, 15_283, published.CENSUS_OLS, path, rng, replications)]


def run_2sls(rng: np.random.Generator, replications: int, *, path: Path) -> list[Table]:
    return [_table("Table 3: 2SLS", _2SLS, 61_133, published.CENSUS_2SLS, path, rng, replications)]


def _read(path: Path, names: tuple[str, ...]) -> Floats:
    source = pq.read_table(path)
    columns = {name: source[name].to_numpy() for name in ("lwage", "educ", "yob", "qob")}
    yob, qob = columns["yob"], columns["qob"]
    columns["Intercept"] = np.ones(len(yob))
    columns |= {name: yob == year for name, year in _YEARS.items()}
    columns |= {name: (yob == year) & (qob == quarter) for name, (year, quarter) in _QUARTERS.items()}
    return np.array([columns[name] for name in names], dtype=np.float64).T


def _figures(sample: Sample, model: Model) -> list[float]:
    classical, robust = (
        fit(sample, model, FitOptions(cov="classical")),
        fit(sample, model, FitOptions(cov="hc0")),
    )
    return [classical.params["educ"], classical.std_errors["educ"], robust.std_errors["educ"]]


def _table(
    title: str,
    model: Model,
    size: int,
    paper: dict[str, list[str]],
    path: Path,
    rng: np.random.Generator,
    replications: int,
) -> Table:
    names = (model.outcome, *model.exogenous, *model.endogenous, *model.instruments)
    data = _read(path, names)
    exact = _figures(Sample(data, names, kind="full"), model)
    cells = {("full data", name): Cell(exact[k], 0, paper["full"][k], 0) for k, name in enumerate(_COLUMNS)}
    for method in (method for name in paper for method in METHODS if method == name):
        scored = range(1, len(names)) if method == "leverage" else None
        sketches = (
            sketch(data, size, method=method, seed=new_seed(rng), leverage_columns=scored, threads=1)
            for _ in range(replications)
        )
        draws = np.array([_figures(sample_of(small, names, method), model) for small in sketches])
        for k, name in enumerate(_COLUMNS):
            cell = mean_cell(draws[:, k], paper[method][k], 1)
            cells[f"`{method}`", name] = replace(
                cell, note=f"sd {draws[:, k].std(ddof=1):.{len(cell.paper) - 1}f}"
            )
    setup = (
        f"n = {len(data):,} and m = {size:,}, as in the paper. It prints one sketch; ours is the mean of "
        f"{replications}, with the standard deviation of one in brackets."
    )
    return Table(f"Heteroskedastic errors, {title}", setup, "method", cells)
