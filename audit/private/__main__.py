"""`python -m audit.private`: no attack may beat the claimed epsilon, and the worst must at half the noise."""

import argparse
import sys
from collections.abc import Sequence

from audit.private.attack import log_ratios
from audit.private.epsilons import Shown, shown_by
from audit.private.neighbours import PAIRS, UNPROTECTED, Neighbours
from sketchvault.sketching.blas import serial_blas

_KEYS_FOR_UNPROTECTED = 100


def examine(pair: Neighbours, epsilon: float, delta: float, keys: int, *, halved: bool = False) -> Shown:
    with serial_blas():
        return shown_by(log_ratios(pair, epsilon, delta, keys, halved=halved), delta)


def _cells(shown: Shown) -> str:
    return f"{shown.proven:.2f} | {shown.estimate:.2f} ({shown.least:.2f})"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m audit.private", description=__doc__)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument(
        "--delta", type=float, default=1e-6, help="a large one lets few keys prove an epsilon"
    )
    parser.add_argument("--keys", type=int, default=1000, help="secret keys drawn for each table")
    asked, faults = parser.parse_args(argv), []
    if not (asked.epsilon > 0 and 0 < asked.delta < 1 and asked.keys > 1):
        parser.error("--epsilon must be positive, --delta between 0 and 1, and --keys 2 or more")
    claim, few = (asked.epsilon, asked.delta), min(asked.keys, _KEYS_FOR_UNPROTECTED)
    print(f"The claim is epsilon {asked.epsilon:g} at delta {asked.delta:g}.\n")
    print("| neighbours | proven | estimate (at least) | noise halved: proven | estimate (at least) |")
    print("| --- | --- | --- | --- | --- |")
    for pair in PAIRS:
        product, halved = (examine(pair, *claim, asked.keys, halved=each) for each in (False, True))
        print(f"| {pair.name} | {_cells(product)} | {_cells(halved)} |", flush=True)
        faults += [] if product.passes(asked.epsilon) else [f"{pair.name}: LEAKS"]
        # Rows in two directions move a Gram matrix less than the worst case, so half the noise nearly does.
        if halved.passes(asked.epsilon) and not pair.spread:
            faults.append(f"{pair.name}: half the noise was not detected")
    found = examine(UNPROTECTED, *claim, few)
    print(f"| {UNPROTECTED.name} | {_cells(found)} | | |")
    faults += [f"{UNPROTECTED.name}: she was not found"] if found.passes(asked.epsilon) else []
    print("", *faults or ["The audit passes."], sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
