"""Writing a file on a local disk whole or not at all, and in turn with other writers."""

import glob
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_UUID_HEX_LENGTH = 32


@contextmanager
def written_aside(path: str, content: bytes) -> Iterator[str]:
    """Yield the path of a synced temporary file beside `path`, for the block to rename or link."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    temporary_path = f"{_temporary_prefix(path)}{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary_path, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        yield temporary_path
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary_path)


def remove_temporary_files(path: str) -> None:
    """Remove all that `written_aside` has made for `path`."""
    pattern = glob.escape(_temporary_prefix(path)) + "?" * _UUID_HEX_LENGTH + ".tmp"
    for leftover in glob.glob(pattern):
        with suppress(OSError):
            os.remove(leftover)


def _temporary_prefix(path: str) -> str:
    """Return how the hidden temporary files for `path` start. A long name is cut to leave room."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:100]}.")


@contextmanager
def turn_to_replace(path: str) -> Iterator[None]:
    """Keep other writers from replacing the file while the block runs.

    The lock is on the file itself, so that a killed writer leaves nothing behind. If there is no
    file, or its disk has no locks, the block runs all the same.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            _lock_present_file(path, stack)
        yield


def _lock_present_file(path: str, stack: ExitStack) -> None:
    """Wait for the lock of the file that is now at `path`, and hold it until `stack` closes."""
    if sys.platform == "win32":
        return
    import fcntl

    while True:
        # NFS locks only a file that is open for writing.
        mode = os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY
        descriptor = os.open(path, mode)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        # A process that was forked meanwhile would keep the lock after the file is closed.
        stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        # The writer before this one may have put another file in its place.
        if os.path.samestat(os.fstat(descriptor), os.stat(path)):
            return
