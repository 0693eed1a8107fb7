"""Lee and Ng on algorithmic subsampling, section 1: a rare dummy that uniform sampling misses."""

from dataclasses import replace

import numpy as np
from scipy import special

from replication import published
from replication.cells import Table, mean_cell, new_seed
from sketchvault.sketching import quality_report
from sketchvault.sketching.methods import METHODS

# The paper does not say; one of its rates has three decimals.
_PAPER_REPLICATIONS = 1000
RARE = 2 * float(special.ndtr(-3))


def run(rng: np.random.Generator, replications: int, *, rows: int = 20_000) -> list[Table]:
    cases = [(method, size) for method in METHODS for name, size in published.RANK_FAILURE if name == method]
    lost = np.zeros((replications, len(cases)))
    for outcome in lost:
        x = rng.standard_normal((3, rows))
        data = np.vstack([np.ones(rows), x[:2], np.abs(x[2]) > 3]).T
        for j, (method, size) in enumerate(cases):
            report = quality_report(data, size, regressors=[], method=method, seed=new_seed(rng), threads=1)
            outcome[j] = report.rank_loss > 0
    cells = {}
    for (method, size), values in zip(cases, lost.T, strict=True):
        cell = mean_cell(values, published.RANK_FAILURE[method, size], _PAPER_REPLICATIONS, trials=1)
        note = f"exactly {(1 - RARE) ** size:.4f}" if method == "uniform" else ""
        cells[f"`{method}`, {size}", "chance of losing rank"] = replace(cell, note=note)
    setup = f"n = {rows:,}; {replications:,} replications (the paper gives neither)."
    return [Table("Algorithmic subsampling, section 1: rank failure", setup, "method, m", cells)]
