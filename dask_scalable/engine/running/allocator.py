"""Keeping a worker's freed memory for its next batch.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, under which glibc takes every large array
fresh from the system. The page faults then cost nearly as much as the scan itself.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

# The numbers of two parameters of mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Where glibc's thresholds start, and how far it raises them when left alone.
_INITIAL_THRESHOLD_BYTES = 2**17
_MAX_THRESHOLD_BYTES = 2**25
_IDLE_SECONDS = 2.0


@cache
def _trimming_glibc() -> Any:
    """Return the C library if it is glibc and has been told to trim, and else None."""
    if not os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit() or os.name != "posix":
        return None
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


class _MemoryReuse:
    """A context in which freed memory is kept.

    Soon after the last task has left it, Dask's setting returns and the memory is given back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_tasks = 0
        self._timer: threading.Timer | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        glibc = _trimming_glibc()
        if glibc is None:
            yield
            return
        with self._lock:
            self._n_tasks += 1
            if self._timer is not None:
                self._timer.cancel()
            glibc.mallopt(_M_MMAP_THRESHOLD, _MAX_THRESHOLD_BYTES)
            glibc.mallopt(_M_TRIM_THRESHOLD, 2 * _MAX_THRESHOLD_BYTES)
        try:
            yield
        finally:
            with self._lock:
                self._n_tasks -= 1
                if not self._n_tasks:
                    self._timer = threading.Timer(_IDLE_SECONDS, self._restore, [glibc])
                    self._timer.daemon = True
                    self._timer.start()

    def _restore(self, glibc: Any) -> None:
        with self._lock:
            if self._n_tasks:
                return
            mmap_threshold = os.environ.get("MALLOC_MMAP_THRESHOLD_") or _INITIAL_THRESHOLD_BYTES
            glibc.mallopt(_M_MMAP_THRESHOLD, int(mmap_threshold))
            glibc.mallopt(_M_TRIM_THRESHOLD, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
            glibc.malloc_trim(0)


reusing_memory = _MemoryReuse()


def release_memory() -> None:
    """Hand back what the workers' threads have freed, before the driver makes large arrays."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
