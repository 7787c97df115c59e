"""Cluster a table that is too big for memory, in one scan, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_scalable.version import __version__ as __version__

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.jobs import build_cube, fit, merge, resume
    from dask_scalable.api.loading import load
    from dask_scalable.api.model import Model, Status
    from dask_scalable.errors import DataWarning, Failure, InputError
    from dask_scalable.estimators import ScalableGaussianMixture, ScalableKMeans


__all__ = [
    "Cube",
    "DataWarning",
    "Failure",
    "InputError",
    "Model",
    "ScalableGaussianMixture",
    "ScalableKMeans",
    "Status",
    "build_cube",
    "fit",
    "load",
    "merge",
    "resume",
]

# Imported on first use, so that `--help` does not wait for numba and scikit-learn.
_HOMES = {
    **dict.fromkeys(["build_cube", "fit", "merge", "resume"], "api.jobs"),
    **dict.fromkeys(["DataWarning", "Failure", "InputError"], "errors"),
    **dict.fromkeys(["ScalableGaussianMixture", "ScalableKMeans"], "estimators"),
    "Cube": "api.cube",
    **dict.fromkeys(["Model", "Status"], "api.model"),
    "load": "api.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
