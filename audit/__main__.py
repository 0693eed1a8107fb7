"""`python -m audit`: print each pair's separation beside its charge, and fail if one is too high."""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from threadpoolctl import threadpool_limits

from audit import report
from audit.experiment import draw
from audit.findings import LIMIT, Finding, judge
from audit.pairs import PAIRS
from audit.weakened import WEAKENED
from sketchvault.sketching.blas import serial_blas

_ALL = {pair.name: pair for pair in (*PAIRS, *WEAKENED)}
_LEAST_KEYS = 100
# A weakened guard fails by a wide margin, which needs few keys to see.
_KEYS_FOR_WEAKENED = 400


def examine(name: str, keys: int, seed: int = 0) -> list[Finding]:
    with serial_blas(), threadpool_limits(1, "openmp"):
        return judge(name, draw(_ALL[name], range(keys), seed))


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m audit", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PAIR", help="default: all, then the weakened guards")
    parser.add_argument("--keys", type=int, default=2000, help="secret keys drawn for each table")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1, help="pairs examined at once")
    parser.add_argument("--list", action="store_true", help="describe the pairs, and stop")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.names if name not in _ALL]:
        parser.error(f"there is no pair {unknown[0]!r}; --list names them")
    if arguments.keys < _LEAST_KEYS or arguments.processes < 1:
        parser.error(f"--keys must be {_LEAST_KEYS} or more, and --processes 1 or more")
    return arguments


def _tabulate(names: Sequence[str], keys: int, seed: int, processes: int) -> Iterator[list[Finding]]:
    work = partial(examine, keys=keys, seed=seed)
    print(report.HEADER)
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for findings in map(work, names) if processes == 1 else pool.map(work, names):
            print("\n".join(map(report.line, findings)), flush=True)
            yield findings


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _arguments(argv)
    chosen = [_ALL[name] for name in arguments.names or _ALL]
    if arguments.list:
        print("\n".join(f"{pair.name}: {pair.description}" for pair in chosen))
        return 0
    start, faults = time.monotonic(), []
    tabulate = partial(_tabulate, seed=arguments.seed, processes=arguments.processes)
    if names := [pair.name for pair in chosen if pair in PAIRS]:
        print(f"The product, on {arguments.keys:,} keys. No ratio may be above {LIMIT}.\n")
        for findings in tabulate(names, arguments.keys):
            faults += [f"{each.pair} ({each.request}) fails" for each in findings if not each.passes]
    if names := [pair.name for pair in chosen if pair in WEAKENED]:
        keys = min(arguments.keys, _KEYS_FOR_WEAKENED)
        print(f"\nGuards weakened on purpose, on {keys:,} keys. Each must leak.\n")
        for findings in tabulate(names, keys):
            if not any(each.leaks for each in findings):
                faults.append(f"{findings[0].pair} was not detected")
    print("", *faults or ["The audit passes."], f"{time.monotonic() - start:.0f} seconds.", sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
