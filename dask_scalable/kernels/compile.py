"""The one place for compile options and the cache of compiled code."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: gaps are NaN, and results must not depend on how the compiler reorders sums.
# No runtime (_nrt): callers supply all memory, which spares loops an atomic count at every slice.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@cache
def cache_folder() -> Path | None:
    """A writable folder named after all kernel sources, or None.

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


class _CacheFiles(IndexDataCacheFile):
    """One file for each signature and processor, named after them.

    Numba numbers its files in a shared index, so processes that save at once can come to load each other's code.
    """

    def _name(self, key: Any) -> str:
        return (
            str(self._index_name).removesuffix("nbi")
            + hashlib.sha256(repr(key).encode()).hexdigest()[:24]
            + ".nbc"
        )

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        with suppress(OSError, EOFError, UnpicklingError):
            return self._load_data(self._name(key))
        return None


class _Cache(FunctionCache):
    """Numba would set up its whole compiler before it loads anything, which takes half a second."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base, None)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return super().load_overload(sig, _Unrefreshed(target_context))


class _Unrefreshed:
    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and keep the machine code for later processes."""
    compiled = numba.njit(**_OPTIONS)(function)
    folder = cache_folder()
    if folder is not None:
        users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _Cache(function)
        finally:
            numba.config.CACHE_DIR = users_choice
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


@cache
def on_first_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, if this process ever finds a kernel missing from the cache."""
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                callback()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())
