"""From a sketch to a sample that can be fitted."""

from collections.abc import Sequence

from replication.cells import Floats
from sketchvault.inference import Sample
from sketchvault.sketching.methods import SAMPLING, Method


def sample_of(rows: Floats, columns: Sequence[str], method: Method) -> Sample:
    return Sample(rows, columns, kind="sampling" if method in SAMPLING else "projection", method=method)
