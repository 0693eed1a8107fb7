"""The operators on arrays in memory. No disclosure rule applies here: the caller has the rows."""

import secrets
from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from sketchvault.errors import InvalidInput
from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.factor import factorize
from sketchvault.sketching.families.sampling import Sample, draw_sample, gather
from sketchvault.sketching.influence import block_leverages
from sketchvault.sketching.keystream import derive_key
from sketchvault.sketching.methods import KEY_BYTES, Method, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.quality import Quality, quality, sample_spread, sketch_quality
from sketchvault.sketching.scanning import ArraySource, ThreadScanner

Seed = int | bytes | None


def key_from_seed(seed: Seed) -> bytes:
    """A fresh secret key for None, a public one for a number, and the key itself for bytes."""
    if seed is None:
        return secrets.token_bytes(KEY_BYTES)
    if isinstance(seed, bytes):
        return seed
    if not isinstance(seed, Integral):
        raise InvalidInput("seed must be None, a whole number or a key of 32 bytes.", code="invalid_key")
    return derive_key(bytes(KEY_BYTES), "array seed", str(int(seed)).encode())


def sketch(
    array: ArrayLike,
    size: int,
    *,
    method: Method = "gaussian",
    seed: Seed = None,
    sparsity: float | None = None,
    shrinkage: float | None = None,
    rescale: bool = True,
    part: int | None = None,
    leverage_columns: Sequence[int] | None = None,
    threads: int | None = None,
) -> Floats:
    """`size` random combinations of the rows of `array`, as float64.

    Put the outcome, the regressors and the column of ones in one array, so that one operator acts on
    them all. `seed` is a number, a key of 32 bytes, or None for fresh randomness. `leverage_columns`
    names the columns whose leverage sets the probabilities (by default, all). The other options are
    described at `methods.Operator`.
    """
    operator = Operator(method, size, key_from_seed(seed), sparsity, shrinkage, rescale, part)
    scanner = ThreadScanner(ArraySource(array), threads)
    if leverage_columns is None:
        return apply(operator, scanner)
    return gather(_sample_by_columns(operator, array, leverage_columns, threads), scanner)


def quality_report(
    array: ArrayLike,
    size: int,
    *,
    outcome: int | None = None,
    regressors: Sequence[int] | None = None,
    method: Method = "gaussian",
    seed: Seed = None,
    sparsity: float | None = None,
    shrinkage: float | None = None,
    rescale: bool = True,
    part: int | None = None,
    leverage_columns: Sequence[int] | None = None,
    threads: int | None = None,
) -> Quality:
    """Compare `array` with the sketch that `sketch` gives for the same arguments.

    `outcome` and `regressors` are column indices; by default all columns but the outcome are regressors.
    """
    operator = Operator(method, size, key_from_seed(seed), sparsity, shrinkage, rescale, part)
    scanner = ThreadScanner(ArraySource(array), threads)
    factor = factorize(scanner)
    if leverage_columns is None:
        sketched = apply(operator, scanner, factor=factor)
        return sketch_quality(operator, scanner, sketched, outcome, regressors, factor=factor)
    sample = _sample_by_columns(operator, array, leverage_columns, threads)
    return quality(
        factor.r,
        gather(sample, scanner),
        outcome=outcome,
        regressors=regressors,
        rows=factor.rows,
        spread=partial(sample_spread, sample),
    )


def leverage_scores(array: ArrayLike, *, threads: int | None = None) -> Floats:
    """The diagonal of the hat matrix. The scores add up to the rank."""
    source = ArraySource(array)
    factor = factorize(ThreadScanner(source, threads))
    scores = np.zeros(source.rows)
    for block, values in block_leverages(source.blocks(0, source.rows), factor):
        scores[block.start : block.start + block.rows] = values
    return scores


def _sample_by_columns(
    operator: Operator, array: ArrayLike, columns: Sequence[int], threads: int | None
) -> Sample:
    if operator.method != "leverage":
        raise InvalidInput(
            f"leverage_columns belongs to method 'leverage', not {operator.method!r}. Leave it out.",
            code="invalid_option",
        )
    try:
        scored = np.asarray(array)[:, list(columns)]
    except IndexError:
        raise InvalidInput(
            "leverage_columns must be indices of the array's columns.", code="unknown_column"
        ) from None
    return draw_sample(operator, ThreadScanner(ArraySource(scored), threads))
