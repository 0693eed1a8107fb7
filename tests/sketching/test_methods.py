import subprocess
import sys
import tracemalloc

import pytest

from sketchvault.errors import InvalidInput, TooLarge
from sketchvault.sketching.methods import METHODS, Operator, check_cost, memory_needed
from sketchvault.sketching.operators import apply
from sketchvault.sketching.scanning import ThreadScanner
from tests.sketching.designs import KEY, survey


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gauss"}, "Choose one of: gaussian"),
        ({"size": 0}, "size must be"),
        ({"size": 2.0}, "size must be"),
        ({"key": b"short"}, "32 bytes"),
        ({"sparsity": 3}, "sparsity belongs to method 'sparse'"),
        ({"shrinkage": 0}, "shrinkage belongs"),
        ({"rescale": False}, "rescale belongs"),
        ({"part": 0}, "part belongs"),
        ({"method": "sparse", "sparsity": 0.5}, "sparsity must be"),
        ({"method": "sparse", "sparsity": float("nan")}, "sparsity must be"),
        ({"method": "leverage", "shrinkage": 1.5}, "shrinkage must be"),
        ({"method": "uniform", "part": -1}, "part must be"),
    ],
)
def test_a_bad_operator_names_its_fault(options, message):
    with pytest.raises(InvalidInput, match=message):
        Operator(**{"method": "gaussian", "size": 10, "key": KEY, **options})


def test_the_key_is_not_printed():
    assert "key" not in repr(Operator("gaussian", 10, KEY))


def test_only_slow_or_unstreamable_methods_have_a_limit():
    refused = []
    for method in METHODS:
        check_cost(Operator(method, 500, KEY), 10**6, 7)
        try:
            check_cost(Operator(method, 10_000, KEY), 10**9, 20)
        except TooLarge:
            refused.append(method)
    assert refused == ["rademacher", "sparse", "srft"]
    with pytest.raises(TooLarge, match="Disjoint"):
        check_cost(Operator("uniform", 10_000, KEY, part=10_000), 10**9, 20)


@pytest.mark.parametrize("method", METHODS)
def test_the_memory_estimate_covers_what_is_allocated(method):
    source = survey(140_000)
    operator = Operator(method, 40 if method in ("rademacher", "sparse") else 50_000, KEY)
    apply(operator, ThreadScanner(source, 2))
    tracemalloc.start()
    try:
        apply(operator, ThreadScanner(source, 2))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < memory_needed(operator, source.rows, source.width, 2)


def test_describing_an_operator_loads_no_compiler():
    modules = "sketchvault.sketching.methods, sketchvault.sketching.blocks, sketchvault.sketching.keystream"
    program = f"import sys, {modules}; print('numba' in sys.modules, 'scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["False", "False"]
