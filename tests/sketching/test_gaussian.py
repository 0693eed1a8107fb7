import numpy as np
import pytest
from scipy import stats

from sketchvault.sketching import keystream
from sketchvault.sketching.factor import factorize, gaussian_from_factor
from sketchvault.sketching.methods import Operator
from sketchvault.sketching.operators import apply
from tests.sketching.designs import KEY, columns, scan, survey

# Each test below makes fewer than 100 comparisons, so it fails by chance less than once in 10,000 keys.
FAILURE = 1e-6


def singular():
    rng = np.random.default_rng(3)
    x, group = rng.normal(5, 1, 120), rng.integers(0, 2, 120)
    return columns(np.ones(120), group, 1 - group, np.zeros(120), x, 3 * x - group, rng.exponential(size=120))


def fewer_rows_than_columns():
    return columns(*np.random.default_rng(4).normal(size=(6, 3)))


@pytest.mark.parametrize("source", [survey(120), singular(), fewer_rows_than_columns()])
def test_rows_are_distributed_as_those_of_the_dense_product(source):
    size, design, rng = 10_000, source.dense(), np.random.default_rng(5)
    ours = apply(Operator("gaussian", size, KEY), scan(source, 2))
    dense = rng.standard_normal((size, len(design))) @ design / size**0.5
    _, values, right = np.linalg.svd(design, full_matrices=False)
    rank = np.linalg.matrix_rank(design)
    ours, dense = (sketch @ right[:rank].T / values[:rank] * size**0.5 for sketch in (ours, dense))
    for direction in [*np.eye(rank), *rng.normal(size=(10, rank))]:
        assert stats.ks_2samp(ours @ direction, dense @ direction, method="asymp").pvalue > FAILURE
    assert stats.kstest((ours**2).sum(axis=1), "chi2", (rank,)).pvalue > FAILURE
    # Entries of the whitened Gram matrix have variance 1/m, or 2/m on the diagonal.
    limit = stats.norm.isf(FAILURE) * (2 / size) ** 0.5
    assert np.abs(ours.T @ ours / size - np.eye(rank)).max() < limit
    assert np.abs(ours[1:].T @ ours[:-1] / size).max() < limit


def test_exact_collinearity_stays_exact():
    sketch = apply(Operator("gaussian", 500, KEY), scan(singular()))
    ones, group, other, empty, x, mixed, _ = sketch.T
    assert not empty.any()
    assert np.abs(ones - group - other).max() < 1e-14 * np.abs(ones).max()
    assert np.abs(3 * x - group - mixed).max() < 1e-14 * np.abs(mixed).max()


def test_the_sketch_is_keyed_normals_times_the_cholesky_factor_for_any_blocks_and_threads():
    source = survey(1500)
    r = np.linalg.cholesky(source.dense().T @ source.dense()).T
    expected = keystream.normals(KEY, "gaussian", 40 * 9).reshape(40, 9) @ r / 40**0.5
    for source.block_rows, threads in [(65_536, 1), (13, 2), (600, 5)]:
        np.testing.assert_allclose(
            apply(Operator("gaussian", 40, KEY), scan(source, threads)), expected, atol=1e-9
        )


def test_a_given_factor_is_used_without_reading_rows():
    source, seen = survey(300), []
    sketch = apply(
        Operator("gaussian", 20, KEY), scan(source, 1, seen.append), factor=factorize(scan(source))
    )
    assert seen == []
    assert sketch.tobytes() == apply(Operator("gaussian", 20, KEY), scan(source)).tobytes()


def test_any_root_will_do_and_long_sketches_continue_the_stream():
    root, size = np.arange(15.0).reshape(5, 3), 60_000
    expected = keystream.normals(KEY, "gaussian", size * 5).reshape(size, 5) @ root / size**0.5
    np.testing.assert_allclose(gaussian_from_factor(root, size, KEY), expected, atol=1e-13)
