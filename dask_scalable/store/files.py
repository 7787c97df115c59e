"""Reading and atomically writing whole files at any location."""

import glob
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, is_local, storage_errors
from dask_scalable.store.archive import CorruptFile

MOST_BYTES = 8 * 10**9
WRITE_REMEDY = "Check that the place exists, has room and may be written."


class Kind(NamedTuple):
    """A kind of stored file, known by `magic` near its start."""

    noun: str
    magic: bytes
    command: str

    def is_in(self, content: bytes) -> bool:
        return self.magic in content[:64]


MODEL, CUBE = (
    Kind("model", b"dask-scalable.json", "fit"),
    Kind("cube", b"dask-scalable cube ", "cube"),
)
CHECKPOINT = Kind("checkpoint", b"dask-scalable.checkpoint.json", "<<checkpoint>>")
REPORT = Kind("report", b"<!-- dask-scalable report -->", "report")
JOB = Kind("job file from --save-job", b"# dask-scalable job", "--save-job")


@contextmanager
def opening(name: object, kind: Kind) -> Iterator[Callable[[int, int], None]]:
    """Any failure inside means a damaged file. Yields a check of its version against the newest that is known."""
    newer = []

    def check_version(version: int, known: int) -> None:
        if version > known:
            newer.append(
                f"{name} has format version {version}, and this release reads up to {known}."
            )
        if version not in range(1, known + 1):
            raise CorruptFile("unknown format")

    try:
        yield check_version
    except MemoryError:
        raise
    except Exception as problem:  # zipfile, zlib, json and numpy each have many ways to say it
        if newer:
            raise InputError(f"{newer[0]} Upgrade dask-scalable.") from None
        raise InputError(
            f"{name} is damaged ({str(problem)[:200]}). Restore it from a copy, or make it anew with {kind.command}."
        ) from None


def read_file(location: Location, *kinds: Kind, is_whole: bool = True) -> tuple[Kind, bytes]:
    """Which of `kinds` the file is, and its content. A file of another kind is not read through."""
    system, path = location.open()
    wanted = " or ".join(kind.noun for kind in kinds[:2])
    with storage_errors("read", location, "Check the path."):
        facts = system.info(path)
        head = (
            system.cat_file(path, start=0, end=64)
            if facts["type"] == "file" and facts["size"]
            else b""
        )
        kind = next((kind for kind in kinds if kind.is_in(head)), None)
        if kind is None:
            commands = " or ".join(kind.command for kind in kinds[:2])
            raise InputError(
                f"{location} is not a dask-scalable {wanted}. Give a file that {commands} wrote."
            )
        if facts["size"] > MOST_BYTES:
            raise InputError(
                f"{location} is larger than a {kind.noun} can be, {MOST_BYTES:,} bytes. Check the path."
            )
        return kind, bytes(system.cat_file(path) if is_whole else head)


def exists(location: Location) -> bool:
    """Whether it holds anything. Unlike the file system's own test, this does not take a failure for a no."""
    system, path = location.open()
    with storage_errors("read", location, CHECK_ACCESS):
        try:
            return bool(system.size(path))
        except FileNotFoundError:
            return False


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


def rescue_path(location: Location) -> Location:
    """A new name in the working folder, for a long job's work that a store has refused."""
    return Location.of(f"{uuid.uuid4().hex[:8]}-{str(location).rpartition('/')[2]}")


def replace_file(location: Location, kind: Kind, content: bytes) -> None:
    check_replaceable(location, kind)
    write_file(location, content)


def create_file(location: Location, content: bytes) -> bool:
    """Write unless the location exists, and tell whether it did. Of several callers at once, one succeeds."""
    system, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        try:
            if is_local(system):
                _write_local(os.path.realpath(path), content, os.link)
            else:
                system.pipe_file(path, content, mode="create")
        except (OSError, NotImplementedError) as problem:
            if isinstance(problem, FileExistsError) or system.exists(path):
                return False
            # The store has no conditional write, or the disk no hard links. The loser of a race finds out later.
            write_file(location, content)
    return True


def _write_local(
    path: str, content: bytes, publish: Callable[[str, str], None] | None = None
) -> None:
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    aside = os.path.join(folder, f".{name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(aside, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        (publish or os.replace)(aside, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(aside)


def remove_leftovers(location: Location) -> None:
    """What a killed writer left aside. Only for the one job that has claimed the location."""
    system, path = location.open()
    if is_local(system):
        folder, name = os.path.split(os.path.realpath(path))
        for leftover in glob.glob(
            glob.escape(os.path.join(folder, f".{name[:100]}.")) + "?" * 32 + ".tmp"
        ):
            with suppress(OSError):
                os.remove(leftover)


def check_replaceable(location: Location, kind: Kind) -> None:
    """Refuse now what would fail, or destroy something else, after a long scan.

    A file may be replaced only by one of its own kind.
    """
    system, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        if system.isdir(path) or location.url.endswith("/"):
            raise InputError(f"{location} is a folder. Give the name of a file to write.")
        if system.exists(path):
            if (is_local(system) and not os.path.isfile(path)) or (
                system.size(path) and not kind.is_in(system.cat_file(path, start=0, end=64))
            ):
                raise InputError(
                    f"{location} exists and is not a {kind.noun}, so it is not replaced. Give another name."
                )
        elif is_local(system):
            folder = os.path.dirname(path)
            while not os.path.exists(folder):
                folder = os.path.dirname(folder)
            if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
                raise InputError(
                    f"Cannot write {location}: {folder} is not a folder that may be written. Give another."
                )
        elif "s3" in system.protocol:
            bucket, _, key = path.partition("/")
            try:
                # Rights may end at a prefix, so the bucket itself is not asked.
                system.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
            except FileNotFoundError:
                raise InputError(
                    f"Cannot write {location}: no such bucket. Create it, or give another."
                ) from None
