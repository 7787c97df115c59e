"""The one place for compile options and the cache of compiled code."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from dask_scalable.kernels.numba_hooks import (
    improve_cache,
    listen_for_first_compile,
    supported_options,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: gaps are NaN, and results must not depend on how the compiler reorders sums.
# No runtime (_nrt): callers supply all memory, which spares loops an atomic count at every slice.
_KERNEL_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    **supported_options(no_cfunc_wrapper=True, _nrt=False),
}
_HELPER_OPTIONS = {**_KERNEL_OPTIONS, **supported_options(no_cpython_wrapper=True)}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and keep the machine code for later processes."""
    folder = cache_folder()
    if folder is None:
        return cast(Function, numba.njit(**_KERNEL_OPTIONS)(function))
    with _caching_in(folder):
        dispatcher = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
    improve_cache(dispatcher)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Python cannot call the result."""
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


@cache
def on_first_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, if this process ever finds a kernel missing from the cache."""
    listen_for_first_compile(callback)


@cache
def cache_folder() -> Path | None:
    """Return a writable folder named after all kernel sources, or None if there is none.

    Numba's own check misses edits to a callee in another file.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    try:
        base = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(base) / "dask-scalable" / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Make `folder` the cache of functions decorated in this block, and of no others."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder
