"""Fresh populations in which the coefficient of x is 1, and plain errors are wrong."""

from dataclasses import replace

import numpy as np

from replication.cells import Floats
from replication.guarded_fits import Population
from sketchvault.inference import Model

TRUTH = 1.0


def _population(x: Floats, errors: Floats, controls: Floats, z: Floats | None = None) -> Population:
    """`controls` has a row for each. Any that there are get absorbed, with the intercept."""
    y = 1 + TRUTH * x + controls.sum(axis=0) + errors
    focus = {"x": x, "y": y} if z is None else {"x": x, "z": z, "y": y}
    shown = () if len(controls) else ("Intercept",)
    model = Model("y", (*shown, "x")) if z is None else Model("y", shown, ("x",), ("z",))
    rows = np.column_stack([np.ones(len(x)), *controls, *focus.values()])
    return Population(rows, (*shown, *focus), model, len(controls) + 1 - len(shown))


def heteroskedastic(
    rng: np.random.Generator, rows: int, *, controls: int = 0, instrumented: bool = False, skew: float = 0.0
) -> Population:
    """The errors' spread is 0.5 + |z|. With `skew` they are a centred lognormal of that sigma."""
    z, shocks, others = rng.normal(size=rows), rng.normal(size=rows), rng.normal(size=(controls, rows))
    errors = np.exp(skew * shocks) - np.exp(skew**2 / 2) if skew else shocks
    x = z + others.sum(axis=0) / 4
    if instrumented:
        x = x / 2 + (shocks + rng.normal(size=rows)) / 2
    return _population(x, errors * (0.5 + np.abs(z)), others, z if instrumented else None)


def skewed_with_x(rng: np.random.Generator, rows: int, *, skew: float) -> Population:
    """Lognormal errors whose spread rises with x, so that tempering takes more from one side."""
    x = rng.normal(size=rows)
    errors = (np.exp(skew * rng.normal(size=rows)) - np.exp(skew**2 / 2)) * np.exp(x / 2)
    return _population(x, errors, np.empty((0, rows)))


def clustered(
    rng: np.random.Generator, rows: int, count: int, *, published: bool = False, controls: int = 0
) -> Population:
    """Half of x's variance is the cluster's, and so is a share of the errors'. Clusters differ in size."""
    shares = rng.uniform(0.5, 1.5, count)
    codes = rng.choice(count, rows, p=shares / shares.sum()).astype(np.int32)
    # The share at which clusters make the estimate's variance about eleven times as large, or a half.
    within = min(20 * count / rows, 0.5)
    x = (rng.normal(size=count)[codes] + rng.normal(size=rows)) / np.sqrt(2)
    errors = np.sqrt(within) * rng.normal(size=count)[codes] + np.sqrt(1 - within) * rng.normal(size=rows)
    found = _population(x, errors, rng.normal(size=(controls, rows)))
    return replace(found, clusters=codes, levels=count if published else None)


def panel(rng: np.random.Generator, people: int, years: int, *, published: bool = False) -> Population:
    """Each person's effect is absorbed. Their x and errors are random walks, so clusters still matter."""
    x, errors = (np.cumsum(rng.normal(size=(people, years)), axis=1).ravel() for _ in range(2))
    codes = np.repeat(np.arange(people, dtype=np.int32), years)
    if published:
        dummies = 1.0 * (codes == np.arange(1, people)[:, None])
        return replace(_population(x, errors, dummies), clusters=codes, levels=people)
    rows = np.column_stack([np.ones(len(x)), x, TRUTH * x + errors])
    return Population(rows, ("x", "y"), Model("y", ("x",)), 1, codes, within=True)
