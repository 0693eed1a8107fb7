"""Raskutti and Mahoney, the tables of Figures 3 and 5: OLS on sketches barely taller than they are wide."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from replication import published
from replication.cells import Cell, Floats, Table, mean_cell, new_seed
from sketchvault.sketching import Quality, quality_report

_ROWS, _WIDTH = 1024, 50
_OPERATORS: dict[str, dict[str, Any]] = {
    "R": {"method": "leverage", "leverage_columns": range(_WIDTH)},
    "NR": {"method": "leverage", "leverage_columns": range(_WIDTH), "rescale": False},
    "Unif": {"method": "uniform_replace"},
    "Shr": {"method": "leverage", "leverage_columns": range(_WIDTH), "shrinkage": 0.1},
    "GP": {"method": "gaussian"},
    "Had": {"method": "srht"},
}
_PAPER_REPLICATIONS = 100


def heavy_tailed(rng: np.random.Generator, freedom: int) -> Floats:
    """[X y] with multivariate t rows. No figure depends on their scale matrix, so it is the identity."""
    x = rng.standard_normal((_ROWS, _WIDTH)) / np.sqrt(rng.chisquare(freedom, (_ROWS, 1)) / freedom)
    return np.column_stack([x, x.sum(axis=1) + rng.standard_normal(_ROWS)])


def run(
    rng: np.random.Generator,
    replications: int,
    *,
    freedoms: Sequence[int] = (10, 2, 1),
    sizes: Sequence[int] = (80, 90, 100, 200),
) -> list[Table]:
    reports = defaultdict(list)
    for freedom in freedoms:
        for _ in range(replications):
            data = heavy_tailed(rng, freedom)
            for size in sizes:
                for name, options in _OPERATORS.items():
                    report = quality_report(
                        data, size, outcome=_WIDTH, seed=new_seed(rng), threads=1, **options
                    )
                    reports[freedom, size, name].append(report)
    prediction, worst_case = {}, {}
    for (freedom, size, name), found in reports.items():
        row, position = f"{freedom},{size}", list(_OPERATORS).index(name)
        key = f"{freedom}, {size}", name
        prediction[key], worst_case[key] = _cells(
            found, published.PREDICTION_EFFICIENCY[row][position], published.WORST_CASE_ERROR[row][position]
        )
    setup = f"n = 1,024 and p = 50; {replications} replications (paper: 100), each with a new X."
    corner = "degrees of freedom, m"
    return [
        Table("Raskutti and Mahoney, Figure 3: prediction efficiency", setup, corner, prediction),
        Table("Raskutti and Mahoney, Figure 5: residual ratio", setup, corner, worst_case),
    ]


def _cells(reports: list[Quality], paper_prediction: str, paper_ratio: str) -> tuple[Cell, Cell]:
    """Means over the sketches that keep the rank. On the others the error has no bound."""
    kept = [report for report in reports if report.prediction_efficiency is not None]
    note = f"{1 - len(kept) / len(reports):.0%} lose rank" if len(kept) < len(reports) else ""
    if len(kept) < 2:
        return Cell(math.inf, 0, paper_prediction, 0, note=note), Cell(math.inf, 0, paper_ratio, 0, note=note)
    efficiencies, ratios = np.array([(each.prediction_efficiency, each.residual_ratio) for each in kept]).T
    prediction = mean_cell(efficiencies, paper_prediction, _PAPER_REPLICATIONS)
    # Ours is exact in the noise. The paper draws it, which adds to the spread of the sketch's error (seen
    # in the residual ratio) and of the full data's (chi-squared on p).
    drawn = math.hypot(ratios.std(ddof=1) * (_ROWS / _WIDTH - 1), prediction.ours * math.sqrt(2 / _WIDTH))
    noise = math.hypot(prediction.error, drawn / math.sqrt(_PAPER_REPLICATIONS))
    return (
        replace(prediction, noise=noise, note=note),
        replace(mean_cell(ratios, paper_ratio, _PAPER_REPLICATIONS), note=note),
    )
