"""The kinds of stored file, and reading and atomically writing whole files at any location."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, is_local, storage_errors
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.local_writes import remove_temporary_files
from dask_scalable.store.whole_writes import write_always, write_if_absent

MAX_FILE_BYTES = 8 * 10**9
WRITE_REMEDY = "Check that the place exists, has room and may be written."

# A file's kind shows within this many bytes of its start.
_HEAD_BYTES = 64
_MAX_PROBLEM_LENGTH = 200


class StoredKind(NamedTuple):
    """A kind of file that the package writes."""

    noun: str  # what messages call it
    magic: bytes  # what it has near its start
    command: str  # what makes one

    def is_in(self, content: bytes) -> bool:
        """Tell whether a file that starts with `content` is of this kind."""
        return self.magic in content[:_HEAD_BYTES]


MODEL = StoredKind("model", b"dask-scalable.json", "fit")
CUBE = StoredKind("cube", b"dask-scalable cube ", "cube")
CHECKPOINT = StoredKind("checkpoint", b"dask-scalable.checkpoint.json", "<<checkpoint>>")
REPORT = StoredKind("report", b"<!-- dask-scalable report -->", "report")
JOB = StoredKind("job file from --save-job", b"# dask-scalable job", "--save-job")


class StoredContent(NamedTuple):
    """A file that was read, and the kind that it turned out to be."""

    kind: StoredKind
    content: bytes


class _NewerFormat(Exception):
    """The file was written by a later release."""


def _check_version(version: int, newest_known: int) -> None:
    if version > newest_known:
        raise _NewerFormat(
            f"has format version {version}, and this release reads up to {newest_known}"
        )
    if version not in range(1, newest_known + 1):
        raise CorruptFile("unknown format")


@contextmanager
def reporting_damage(name: object, kind: StoredKind) -> Iterator[Callable[[int, int], None]]:
    """Report any failure inside the block as damage to the file called `name`.

    It yields a function to call with the file's version and the newest that is known. A newer file
    is not called damaged: the error asks for an upgrade.
    """
    try:
        yield _check_version
    except MemoryError:
        raise
    except _NewerFormat as problem:
        raise InputError(f"{name} {problem}. Upgrade dask-scalable.") from None
    except Exception as problem:  # zipfile, zlib, json and numpy each have many ways to say it
        raise InputError(
            f"{name} is damaged ({str(problem)[:_MAX_PROBLEM_LENGTH]}). "
            f"Restore it from a copy, or make it anew with {kind.command}."
        ) from None


def read_file(location: Location, *kinds: StoredKind, is_whole: bool = True) -> StoredContent:
    """Read a file that must be of one of `kinds`; unless `is_whole`, only its first bytes.

    A file of another kind, or one that is too large, is refused before it is read through.
    """
    filesystem, path = location.open()
    with storage_errors("read", location, "Check the path."):
        info = filesystem.info(path)
        head = b""
        if info["type"] == "file" and info["size"]:
            head = _read_head(filesystem, path)
        kind = _recognise(location, head, kinds)
        if info["size"] > MAX_FILE_BYTES:
            raise InputError(
                f"{location} is larger than a {kind.noun} can be, {MAX_FILE_BYTES:,} bytes. "
                "Check the path."
            )
        content = filesystem.cat_file(path) if is_whole else head
        return StoredContent(kind, bytes(content))


def _read_head(filesystem: Any, path: str) -> bytes:
    return filesystem.cat_file(path, start=0, end=_HEAD_BYTES)


def _recognise(location: Location, head: bytes, kinds: tuple[StoredKind, ...]) -> StoredKind:
    """Return the kind of a file that starts with `head`. The error names the first two kinds."""
    for kind in kinds:
        if kind.is_in(head):
            return kind
    nouns = " or ".join(kind.noun for kind in kinds[:2])
    commands = " or ".join(kind.command for kind in kinds[:2])
    raise InputError(
        f"{location} is not a dask-scalable {nouns}. Give a file that {commands} wrote."
    )


def has_content(location: Location) -> bool:
    """Tell whether the location holds anything.

    Unlike the file system's own test, this does not take a failure for a no.
    """
    filesystem, path = location.open()
    with storage_errors("read", location, CHECK_ACCESS):
        try:
            return bool(filesystem.size(path))
        except FileNotFoundError:
            return False


def write_file(location: Location, content: bytes) -> None:
    """Write atomically: afterwards the location holds all of `content`, or what it held before."""
    filesystem, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        write_always(filesystem, path, content)


def replace_file(location: Location, kind: StoredKind, content: bytes) -> None:
    """Write a file of this kind, unless that would destroy a file of another."""
    check_replaceable(location, kind)
    write_file(location, content)


def create_file(location: Location, content: bytes) -> bool:
    """Write a file unless it exists, and tell whether it was written.

    Of several callers at once with different contents, one succeeds.
    """
    filesystem, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        return write_if_absent(filesystem, path, content)


def remove_leftovers(location: Location) -> None:
    """Remove the temporary files that a killed writer left on a local disk.

    Only the one job that has claimed the location may call this.
    """
    filesystem, path = location.open()
    if is_local(filesystem):
        remove_temporary_files(os.path.realpath(path))


def rescue_path(location: Location) -> Location:
    """Return a new name in the working folder, for a long job's work that a store has refused."""
    _, _, name = str(location).rpartition("/")
    return Location.of(f"{uuid.uuid4().hex[:8]}-{name}")


def check_replaceable(location: Location, kind: StoredKind) -> None:
    """Refuse now a write that would fail, or destroy something else, after a long scan.

    A file may be replaced only by one of its own kind.
    """
    filesystem, path = location.open()
    with storage_errors("write", location, WRITE_REMEDY):
        if filesystem.isdir(path) or location.url.endswith("/"):
            raise InputError(f"{location} is a folder. Give the name of a file to write.")
        if filesystem.exists(path):
            if not _is_empty_or_of_kind(filesystem, path, kind):
                raise InputError(
                    f"{location} exists and is not a {kind.noun}, so it is not replaced. "
                    "Give another name."
                )
        elif is_local(filesystem):
            _check_folder_is_writable(location, path)
        elif "s3" in filesystem.protocol:
            _check_bucket_exists(location, filesystem, path)


def _is_empty_or_of_kind(filesystem: Any, path: str, kind: StoredKind) -> bool:
    # A device or a pipe has no size, but is no empty file.
    if is_local(filesystem) and not os.path.isfile(path):
        return False
    return not filesystem.size(path) or kind.is_in(_read_head(filesystem, path))


def _check_folder_is_writable(location: Location, path: str) -> None:
    """Check the nearest folder that exists, since those below it will be made."""
    folder = os.path.dirname(path)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {location}: {folder} is not a folder that may be written. Give another."
        )


def _check_bucket_exists(location: Location, filesystem: Any, path: str) -> None:
    bucket, _, key = path.partition("/")
    try:
        # Rights may end at a prefix, so the bucket itself is not asked.
        filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
    except FileNotFoundError:
        raise InputError(
            f"Cannot write {location}: no such bucket. Create it, or give another."
        ) from None
