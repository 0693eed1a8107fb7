import runpy

import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher

from sketchvault.sketching import kernels
from sketchvault.sketching.compiled import buckets, hadamard, loops
from sketchvault.sketching.methods import METHODS, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.quality import sketch_quality
from tests.sketching.designs import KEY, scan, survey

MODULE = (
    "from sketchvault.sketching.compiled.compiling import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
)


def test_warming_up_compiles_all_that_any_design_needs():
    kernels.warm_up()
    scanner = scan(survey(300))
    for method in METHODS:
        operator = Operator(method, 40, KEY)
        sketch_quality(operator, scanner, apply(operator, scanner, min_bucket_rows=3), 1)
    # A private kernel is compiled with its callers, for each one's types.
    named = {name: f for name, f in (vars(loops) | vars(buckets) | vars(hadamard)).items() if name[0] != "_"}
    counts = {name: len(f.signatures) for name, f in named.items() if isinstance(f, Dispatcher)}
    assert {name for name, count in counts.items() if count > 1} == set()
    assert counts["add_products"] == counts["bucket_columns"] == counts["add_transforms"] == 1


@pytest.mark.parametrize("shipped", [True, False])
def test_kernels_run_where_no_folder_is_writable_and_use_a_shipped_cache(shipped, tmp_path, monkeypatch):
    def refuse(_locator):
        raise PermissionError

    path = tmp_path / "example.py"
    path.write_text(MODULE)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    if shipped:
        runpy.run_path(str(path), run_name="__main__")["double"](1)
    # File modes would not stop the root user, under whom CI may run.
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    double = runpy.run_path(str(path), run_name="__main__")["double"]
    assert double(21) == 42
    assert sum(double.stats.cache_hits.values()) == shipped
