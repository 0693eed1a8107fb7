"""A simulated register in which the region 'A' has one judge."""

import numpy as np
import polars as pl

ROWS, JUDGE, INCOME = 6000, 4321, 91_300
TOP_INCOME = 2**17
AMPLE = {"exposure": {"total": 1e6}}
"""A budget that never runs out, for attacks that must fail without its help."""


def register():
    rng = np.random.default_rng(0)
    serial = np.arange(ROWS)
    region = np.where(serial % 2, "A", "B")
    occupation = rng.choice(["clerk", "farmer"], ROWS)
    income = rng.integers(20_000, 90_000, ROWS)
    occupation[(region == "B") & (serial < 600)] = "judge"
    occupation[JUDGE], income[JUDGE] = "judge", INCOME
    age = rng.uniform(20, 60, ROWS)
    return pl.DataFrame({"serial": serial, "region": region, "occ": occupation, "income": income, "age": age})
