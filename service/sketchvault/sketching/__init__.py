"""Random projections and row samples of arrays. Arrays in, arrays out; no I/O and no disclosure rules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchvault.sketching.arrays import leverage_scores, quality_report, sketch
    from sketchvault.sketching.hessian import hessian_sketch, iterative_hessian_sketch
    from sketchvault.sketching.quality import Quality

__all__ = [
    "Quality",
    "hessian_sketch",
    "iterative_hessian_sketch",
    "leverage_scores",
    "quality_report",
    "sketch",
]

# Loaded on first use, so that importing `methods` or `blocks` does not load Numba.
_MODULES = {
    "Quality": "quality",
    "hessian_sketch": "hessian",
    "iterative_hessian_sketch": "hessian",
    "leverage_scores": "arrays",
    "quality_report": "arrays",
    "sketch": "arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
