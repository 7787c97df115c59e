"""Cluster a table that is too big for memory, in one scan, on Dask.

The names in `__all__` are the whole public interface. `fit` and `build_cube` read a table, and
return a `Model` and a `Cube`; `load` opens their files. To read the code, start with `api/jobs.py`.
"""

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

# Each name is imported on first use, so that `--help` does not wait for numba and scikit-learn.
_MODULE_OF = {
    "Cube": "dask_scalable.api.cube",
    "DataWarning": "dask_scalable.errors",
    "Failure": "dask_scalable.errors",
    "InputError": "dask_scalable.errors",
    "Model": "dask_scalable.api.model",
    "ScalableGaussianMixture": "dask_scalable.estimators",
    "ScalableKMeans": "dask_scalable.estimators",
    "Status": "dask_scalable.api.model",
    "build_cube": "dask_scalable.api.jobs",
    "fit": "dask_scalable.api.jobs",
    "load": "dask_scalable.api.loading",
    "merge": "dask_scalable.api.jobs",
    "resume": "dask_scalable.api.jobs",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(_MODULE_OF[name])
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
