"""Lee and Ng on algorithmic subsampling, Table 1: how nine operators keep lengths and singular values."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import pdist

from replication import published
from replication.cells import Floats, Table, mean_cell, new_seed
from sketchvault.sketching import sketch
from sketchvault.sketching.methods import Method

# The paper's RS1 to RS3, RP1 to RP4, CS and LEV.
_METHODS: tuple[Method, ...] = (
    "uniform",
    "uniform_replace",
    "bernoulli",
    "gaussian",
    "rademacher",
    "srht",
    "sparse",
    "countsketch",
    "leverage",
)
_DENSE = ("rademacher", "sparse")
_SIZES = (161, 322, 644, 966, 1288, 2576)
_WIDTH = 5
_PAIRS = _WIDTH * (_WIDTH - 1) // 2
_PAPER_REPLICATIONS = 1000
# The share of replications that include the dense operators, which take most of the time.
_DENSE_EVERY = 2

_NORMS = {"normal": published.NORMAL_NORMS, "exponential": published.EXPONENTIAL_NORMS}
_DISTORTIONS = {"normal": published.NORMAL_DISTORTION, "exponential": published.EXPONENTIAL_DISTORTION}


def run(
    rng: np.random.Generator, replications: int, *, rows: int = 20_000, sizes: Sequence[int] = _SIZES
) -> list[Table]:
    norms, distortions = defaultdict(list), defaultdict(list)
    for replication in range(replications):
        data = {
            "normal": rng.standard_normal((rows, _WIDTH)),
            "exponential": rng.exponential(5, (rows, _WIDTH)),
        }
        full = {name: _shape(matrix) for name, matrix in data.items()}
        for method in _METHODS:
            if method in _DENSE and replication % _DENSE_EVERY:
                continue
            for size, sketches in _sketches(list(data.values()), sizes, method, rng):
                for name, small in zip(data, sketches, strict=True):
                    distances, values = _shape(small)
                    norms[name, size, method].append(np.mean(np.abs(distances / full[name][0] - 1) <= 0.1))
                    distortions[name, size, method].append(np.linalg.norm(values / full[name][1] - 1))
    dense = len(range(0, replications, _DENSE_EVERY))
    setup = (
        f"n = {rows:,} and d = 5; {replications:,} replications, {dense:,} "
        "for `rademacher` and `sparse` (paper: 1,000)."
    )
    return [
        Table(
            f"Algorithmic subsampling, Table 1: {title}",
            setup,
            "data, method",
            {
                (f"{name}, `{method}`", f"m = {size}"): mean_cell(
                    found[name, size, method], panel[str(size)][j], _PAPER_REPLICATIONS, trials=trials
                )
                for name, panel in panels.items()
                for j, method in enumerate(_METHODS)
                for size in sizes
            },
        )
        for title, found, panels, trials in (
            ("share of squared distances kept within 10%", norms, _NORMS, _PAIRS),
            ("singular-value distortion", distortions, _DISTORTIONS, None),
        )
    ]


def _shape(matrix: Floats) -> tuple[Floats, Floats]:
    """The squared distances between the columns, and the singular values."""
    return pdist(matrix.T, "sqeuclidean"), np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix))


def _sketches(
    matrices: list[Floats], sizes: Sequence[int], method: Method, rng: np.random.Generator
) -> Iterator[tuple[int, list[Floats]]]:
    """For each size, a sketch of each matrix. Where the operator ignores the data, they share one."""

    def draw(matrix: Floats, size: int) -> Floats:
        return sketch(matrix, size, method=method, seed=new_seed(rng), threads=1)

    joined = np.hstack(matrices)
    largest = draw(joined, max(sizes)) if method in _DENSE else None
    for size in sizes:
        if method == "leverage":
            yield size, [draw(matrix, size) for matrix in matrices]
        else:
            # A dense operator's rows are independent, so its first few are a smaller one.
            small = draw(joined, size) if largest is None else largest[:size] * np.sqrt(len(largest) / size)
            yield size, np.hsplit(small, len(matrices))
