"""Keeping a worker's freed memory for its next batch.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, under which glibc takes every large array fresh from the system.
The page faults then cost nearly as much as the scan itself.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Where glibc's thresholds start, and how far it raises them when left alone.
_FIRST_BYTES, _MOST_BYTES = 2**17, 2**25
_IDLE_SECONDS = 2.0


@cache
def _trimming_glibc() -> Any:
    if not os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit() or os.name != "posix":
        return None
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


class _Reuse:
    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        self._timer: threading.Timer | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Dask's setting returns, and the memory is given back, soon after the last task."""
        if (library := _trimming_glibc()) is None:
            yield
            return
        with self._lock:
            self._tasks += 1
            if self._timer is not None:
                self._timer.cancel()
            library.mallopt(_MMAP_THRESHOLD, _MOST_BYTES)
            library.mallopt(_TRIM_THRESHOLD, 2 * _MOST_BYTES)
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._timer = threading.Timer(_IDLE_SECONDS, self._restore, [library])
                    self._timer.daemon = True
                    self._timer.start()

    def _restore(self, library: Any) -> None:
        with self._lock:
            if not self._tasks:
                library.mallopt(
                    _MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _FIRST_BYTES))
                )
                library.mallopt(_TRIM_THRESHOLD, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
                library.malloc_trim(0)


reusing_memory = _Reuse()


def release_memory() -> None:
    """Hand back what the workers' threads have freed, before the driver makes large arrays of its own."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
