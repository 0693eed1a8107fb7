"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


@cache
def _ingredients() -> str:
    """A digest of the files that are compiled into kernels. Numba watches only a kernel's own file."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class _WritableCache(caching.FunctionCache):  # type: ignore[misc]
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _ingredients()


class _ShippedLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """The package's own `__pycache__`, which Numba would pass over if it cannot write there."""

    def ensure_cache_path(self) -> None:
        pass


class _ShippedImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes: ClassVar = [_ShippedLocator]


class _ShippedCache(_WritableCache):
    _impl_class = _ShippedImpl


class _TolerantCache(caching.NullCache):  # type: ignore[misc]
    """`cache=True`, except that it also reads a read-only install, and that no folder is no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stores = []
        for kind in (_WritableCache, _ShippedCache):
            with suppress(RuntimeError):
                self._stores.append(kind(function))

    def load_overload(self, signature: Any, context: Any) -> Any:
        for store in self._stores:
            with suppress(OSError):
                if (compiled := store.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for store in self._stores[:1]:
            with suppress(OSError):
                store.save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, or load from the cache. The kernel runs without the GIL."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(
        function
    )
    compiled._cache = _TolerantCache(function)
    return cast(Function, compiled)
