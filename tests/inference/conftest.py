import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.inference.support import survey


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """Thousands of tiny factorisations are slower, not faster, on a pool of threads."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def data(rng):
    return survey(400, rng, heteroskedasticity=0.5)
