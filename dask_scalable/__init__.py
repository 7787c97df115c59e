"""Cluster a table that is too big for memory, in one scan, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_scalable.errors import InputError
    from dask_scalable.estimators import ScalableGaussianMixture, ScalableKMeans
    from dask_scalable.model import Model, fit, load

__version__ = "0.1.0"
__all__ = ["InputError", "Model", "ScalableGaussianMixture", "ScalableKMeans", "fit", "load"]

# Imported on first use, so that `--help` does not wait for numba and scikit-learn.
_HOMES = {
    "InputError": "errors",
    "Model": "model",
    "ScalableGaussianMixture": "estimators",
    "ScalableKMeans": "estimators",
    "fit": "model",
    "load": "model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
