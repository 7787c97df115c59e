"""Every use of numba's private parts.

They make kernels faster to run, compile and load, but no result depends on them. Each is checked
before it is used. If it is missing or has changed shape, numba's public behaviour stays.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any


def supported_options(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented options of `numba.njit` that this numba knows."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def improve_cache(dispatcher: Any) -> None:
    """Make the cache of a function that has `cache=True` safe to share, and quick to load."""
    cache: Any = getattr(dispatcher, "_cache", None)
    files = getattr(cache, "_cache_file", None)
    if _FilePerSignature.can_wrap(files):
        cache._cache_file = _FilePerSignature(files)
    if _has_method(cache, "load_overload", n_parameters=2):
        dispatcher._cache = _QuickLoadingCache(cache)


def listen_for_first_compile(callback: Callable[[], None]) -> None:
    """Call `callback` when numba next starts to compile, or never if numba does not tell."""
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        from numba.core import event

        class FirstCompileListener(event.Listener):
            has_called = False

            def on_start(self, _: object) -> None:
                if not self.has_called:
                    self.has_called = True
                    callback()

            def on_end(self, _: object) -> None:
                pass

        event.register("numba:compile", FirstCompileListener())


def _has_method(instance: Any, name: str, n_parameters: int) -> bool:
    method = getattr(instance, name, None)
    return inspect.ismethod(method) and len(inspect.signature(method).parameters) == n_parameters


class _NumbaProxy:
    """Stands in for an object of numba's, and passes on whatever a subclass does not define."""

    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapped, name)


class _FilePerSignature(_NumbaProxy):
    """Keeps compiled code in one file for each signature and processor, named after them.

    Numba numbers its files in a shared index, so processes that save at once can come to load
    each other's code.
    """

    @staticmethod
    def can_wrap(files: Any) -> bool:
        """Return whether `files` has the shape of numba's `IndexDataCacheFile`."""
        return (
            isinstance(getattr(files, "_index_name", None), str)
            and _has_method(files, "save", n_parameters=2)
            and _has_method(files, "load", n_parameters=1)
            and _has_method(files, "_save_data", n_parameters=2)
            and _has_method(files, "_load_data", n_parameters=1)
        )

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            self._wrapped._save_data(self._file_name(key), data)

    def load(self, key: Any) -> Any:
        with suppress(OSError, EOFError, UnpicklingError):
            return self._wrapped._load_data(self._file_name(key))
        return None

    def _file_name(self, key: Any) -> str:
        stem = self._wrapped._index_name.removesuffix(".nbi")
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return f"{stem}.{digest[:24]}.nbc"


class _QuickLoadingCache(_NumbaProxy):
    """Loads compiled code without first setting up numba's compiler, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._wrapped.load_overload(signature, _UnrefreshedContext(context))
        except Exception:
            # This numba may need its real context. Any other fault will be raised again.
            return self._wrapped.load_overload(signature, context)


class _UnrefreshedContext(_NumbaProxy):
    """A target context that ignores the request to set up the compiler."""

    def refresh(self) -> None:
        pass
