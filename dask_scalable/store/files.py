"""Reading and atomically writing whole files at any location."""

import os
import uuid
from contextlib import suppress

from dask_scalable.errors import InputError
from dask_scalable.sources.locations import Location, is_local, storage_errors

WRITE_REMEDY = "Check that the place exists, has room and may be written."


def read_file(location: Location) -> bytes:
    system, path = location.open()
    with storage_errors("read", location, "Check the path."):
        return bytes(system.cat_file(path))


def write_file(location: Location, content: bytes) -> None:
    """Afterwards the location holds all of `content`, or what it held before."""
    system, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        if is_local(system):
            _write_local(os.path.realpath(path), content)
        elif system.async_impl or "memory" in system.protocol:
            # An object store publishes a key whole or not at all, and has no atomic rename.
            system.pipe_file(path, content)
        else:
            aside = f"{path}.{uuid.uuid4().hex}.tmp"
            system.pipe_file(aside, content)
            system.mv(aside, path)


def _write_local(path: str, content: bytes) -> None:
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    aside = os.path.join(folder, f".{name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(aside, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(aside, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(aside)


def check_replaceable(location: Location, magic: bytes) -> None:
    """Refuse now what would fail, or destroy something else, after a long scan.

    A file may be replaced only if it has `magic` near its start.
    """
    system, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        if system.isdir(path) or location.url.endswith("/"):
            raise InputError(f"{location} is a folder. Give the name of a file to write.")
        if system.exists(path):
            if (is_local(system) and not os.path.isfile(path)) or (
                system.size(path) and magic not in system.cat_file(path, 0, 64)
            ):
                raise InputError(f"{location} exists and is not a model, so it is not replaced. Give another name.")
        elif is_local(system):
            folder = os.path.dirname(path)
            while not os.path.exists(folder):
                folder = os.path.dirname(folder)
            if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
                raise InputError(
                    f"Cannot write {location}: {folder} is not a folder that may be written. Give another."
                )
        elif "s3" in system.protocol and not system.exists(path.partition("/")[0]):
            raise InputError(f"Cannot write {location}: no such bucket. Create it, or give another.")
