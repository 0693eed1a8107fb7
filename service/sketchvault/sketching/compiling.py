"""How kernels are compiled and cached, and the typed pointers through which they read."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.core import caching
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


class _ShippedLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """The package's own `__pycache__`, which Numba would pass over if it cannot write there."""

    def ensure_cache_path(self) -> None:
        pass


class _ShippedImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes: ClassVar = [_ShippedLocator]


class _ShippedCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _ShippedImpl


class _TolerantCache(caching.NullCache):  # type: ignore[misc]
    """`cache=True`, except that it also reads a read-only install, and that no folder is no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stores = []
        for kind in (caching.FunctionCache, _ShippedCache):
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


def _pointer_to(element: Any) -> Callable[[Any], Any]:
    def typed(_context: Any, _address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(numba.intp), generate

    return cast(Callable[[Any], Any], intrinsic(typed))


floats_at = _pointer_to(numba.float64)
codes_at = _pointer_to(numba.int32)
