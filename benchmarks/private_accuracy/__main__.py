"""Private fits beside AdaSSP and sufficient-statistics perturbation (SSP), at delta 1e-6.

python -m benchmarks.private_accuracy [--data ../shared/data] [--runs 20] [--draws 400] [NAME ...]
"""

import argparse
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import fmean, median

import numpy as np

from benchmarks.private_accuracy.regressions import REGRESSIONS, Regression
from benchmarks.private_accuracy.trials import Outcome, Trials
from benchmarks.timing import print_table, verdict
from sketchvault.sketching.blas import serial_blas

_BEST, _SMALL, _WIDE = 1_000_000, 15_283, 3.0
_EPSILONS = (0.3, 1.0, 3.0)
_WIDE_DESIGN = 20

Run = Callable[[Regression, str, float, int, float], Outcome]
"""From a method, epsilon, size and the widening of the bounds."""


def _is_ols(regression: Regression) -> bool:
    return "[" not in regression.formula


def _shown(found: Outcome, regression: Regression) -> str:
    """2SLS has no variance when it is just identified, so there it is the median absolute error."""
    if found.swamped > 0.5:
        return "swamped"
    figure = f"{found.rmse if _is_ols(regression) else found.median:.2f}"
    return figure + (f" ({found.swamped:.0%} swamped)" if found.swamped >= 0.005 else "")


def _beside_peers(run: Run, regressions: list[Regression]) -> None:
    rows = []
    for each in regressions:
        for epsilon in _EPSILONS:
            ours, plain, ssp = (run(each, name, epsilon, _BEST, 1) for name in ("adaptive", "bounds", "SSP"))
            ada = _shown(run(each, "AdaSSP", epsilon, _BEST, 1), each) if _is_ols(each) else ""
            coverage = f"{fmean(ours.covered):.0%}" if ours.swamped <= 0.5 else ""
            bias = f"{np.sqrt(np.mean(np.square(ours.biases))):.2f}"
            shown = [_shown(ours, each), _shown(plain, each), ada, _shown(ssp, each)]
            rows.append([each.name, f"{epsilon:g}", *shown, coverage, bias])
    print_table(["model", "epsilon", "adaptive", "bounds", "AdaSSP", "SSP", "coverage", "shrinking"], rows)


def _ratios(run: Run, each: Regression) -> list[float]:
    def error(name: str, size: int = _BEST, widening: float = 1) -> float:
        found = run(each, name, 1.0, size, widening)
        return found.rmse if _is_ols(each) else found.median

    ours, peer = error("adaptive"), min(map(error, ("AdaSSP", "SSP") if _is_ols(each) else ("SSP",)))
    small = error("adaptive", _SMALL) / error("bounds", _SMALL)
    return [ours / peer, ours / error("bounds"), small, error("adaptive", widening=_WIDE) / ours]


def _against_targets(run: Run, regressions: list[Regression]) -> None:
    ratios = {each: _ratios(run, each) for each in regressions}
    print_table(
        [
            "epsilon 1",
            "over the best peer",
            "over bounds",
            f"the same at size {_SMALL:,}",
            "bounds 3 times as wide",
        ],
        [[each.name, *(f"{ratio:.2f}" for ratio in found)] for each, found in ratios.items()],
    )
    if not (ols := [each for each in regressions if _is_ols(each)]):
        return
    peer, best, small, wide = zip(*(ratios[each] for each in ols), strict=True)
    cases = [(_BEST, 1.0), (_SMALL, 1.0), (_BEST, _WIDE)]
    coverage = min(fmean(run(each, "adaptive", 1.0, *case).covered) for each in ols for case in cases)
    print("For OLS at epsilon 1:")
    print(verdict(f"half the best peer's error, in the median ({median(peer):.2f})", median(peer) <= 0.5))
    print(verdict(f"never 1.2 times that of bounds ({max(best + small):.2f})", max(best + small) <= 1.2))
    print(verdict(f"30% more at most with wide bounds ({max(wide):.2f})", max(wide) <= 1.3))
    print(verdict(f"90% coverage of the full-data estimate ({coverage:.1%})", coverage >= 0.9))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: every regression")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--runs", type=int, default=20, help="of the pilots; a quarter for wide designs")
    parser.add_argument("--draws", type=int, default=400, help="fits behind each figure")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    known = {each.name: each for each in REGRESSIONS}
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no regression {min(unknown)!r}; choose from {', '.join(map(repr, known))}")

    @cache
    def trials(regression: Regression, widening: float) -> Trials:
        return Trials(regression, options.data, widening, rng)

    @cache
    def run(regression: Regression, method: str, epsilon: float, size: int, widening: float) -> Outcome:
        ready = trials(regression, widening)
        if method not in ("adaptive", "bounds"):
            return ready.peer(method, epsilon, options.draws)
        runs = options.runs if len(ready.design.columns) < _WIDE_DESIGN else max(options.runs // 4, 1)
        return ready.ours(method, epsilon, size, runs, options.draws)

    chosen = [known[name] for name in options.names or known]
    with serial_blas():
        _beside_peers(run, chosen)
        _against_targets(run, chosen)


if __name__ == "__main__":
    main()
