"""Getting the compiled loops ready."""

import numpy as np

from sketchvault.sketching.compiled import by_group
from sketchvault.sketching.factor import factorize
from sketchvault.sketching.influence import max_leverage
from sketchvault.sketching.methods import KEY_BYTES, PROJECTIONS, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.scanning import ArraySource, ThreadScanner


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, so that the first request does not wait."""
    array = np.vander(np.arange(4.0), 2)
    for ordered in (np.ascontiguousarray(array), np.asfortranarray(array)):
        scanner = ThreadScanner(ArraySource(ordered), 1)
        max_leverage(scanner, factorize(scanner))
        for method in PROJECTIONS:
            apply(Operator(method, 2, bytes(KEY_BYTES)), scanner)
    groups = np.zeros(2, np.int32)
    by_group.add_by_group(np.eye(2), np.ones(2), groups, np.zeros((1, 2)))
    by_group.subtract_means(np.eye(2), groups, np.zeros((1, 2)))
    by_group.rotate_into(np.eye(2), groups, np.zeros((1, 2, 2)))
