"""The files below one folder, by their relative names, on a disk or in an object store."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from fsspec.spec import AbstractBufferedFile

from dask_scalable.sources.storage.locations import (
    REQUESTS_AT_A_TIME,
    Location,
    is_local,
    last_part,
)

# Readers of Parquet folders pass over names that start with an underscore.
WORK_FOLDER = "_dask_scalable_work"


class FolderFiles:
    """Lists, writes, moves and removes a folder's files. A file appears whole or not at all."""

    def __init__(self, folder: Location) -> None:
        self._system, self._root = folder.open()
        self.is_local = is_local(self._system)
        # It has no folders and no rename, and shows a file only when its upload is complete.
        self.is_object_store = bool(self._system.async_impl)
        if self.is_local:
            self._root = os.path.realpath(self._root)

    def top_names(self) -> set[str] | None:
        """Return the names directly in the folder, or None if it does not exist.

        A file in the folder's place gives its own name.
        """
        try:
            paths = {path.rstrip("/") for path in self._system.ls(self._root, detail=False)}
        except FileNotFoundError:
            return None
        if self._root in paths and self._system.isdir(self._root):
            # A store's marker for the folder itself.
            paths.remove(self._root)
        return set(map(last_part, paths))

    def sizes(self, subfolder: str = "") -> dict[str, int]:
        """Return the size of every file, at any depth in the folder or in one subfolder."""
        details_by_path = self._system.find(self._path(subfolder), detail=True)
        start = len(self._root) + 1
        return {path[start:]: details["size"] for path, details in details_by_path.items()}

    def size(self, name: str) -> int:
        """Return the size of one file."""
        return int(self._system.size(self._path(name)))

    def read(self, name: str) -> bytes:
        """Return the content of a small file."""
        return bytes(self._system.cat_file(self._path(name)))

    def write(self, name: str, content: bytes) -> None:
        """Write a small file."""
        with self.writing(name) as stream:
            stream.write(content)

    @contextmanager
    def writing(self, name: str) -> Iterator[Any]:
        """Give a stream, whose content gets the name only if the block ends without an error."""
        if self.is_object_store:
            with _uploading(self._system, self._path(name)) as stream:
                yield stream
            return
        # Two attempts at one task may be writing at once.
        temporary_name = f"{WORK_FOLDER}/{uuid.uuid4().hex}.tmp"
        path = self._path(temporary_name)
        try:
            with pa.OSFile(path, "wb") if self.is_local else self._system.open(path, "wb") as file:
                yield file
            self.move(temporary_name, name)
        except BaseException:
            with suppress(OSError):
                self.remove(temporary_name)
            raise

    def move(self, name: str, new_name: str) -> None:
        """Give a file another name, in place of any file of that name."""
        path = self._path(name)
        new_path = self._path(new_name)
        if self.is_local:
            os.replace(path, new_path)
        elif self.is_object_store:
            # Its `mv` would take a bracket in the path for a wildcard.
            self._system.cp_file(path, new_path)
            self._system.rm_file(path)
        else:
            self._system.mv(path, new_path)

    def sync(self, name: str) -> None:
        """Wait until a local file would outlast a power cut."""
        if self.is_local:
            with open(self._path(name), "rb+") as file:
                os.fsync(file.fileno())

    def remove(self, name: str) -> None:
        """Remove a file, if it is there."""
        with suppress(FileNotFoundError):
            self._system.rm_file(self._path(name))

    def for_each(self, action: Callable[[str], None], names: Iterable[str]) -> None:
        """Apply `action` to each name, side by side in an object store."""
        with ThreadPoolExecutor(REQUESTS_AT_A_TIME) as pool:
            apply = pool.map if self.is_object_store else map
            list(apply(action, names))

    def make_folder(self, name: str) -> None:
        """Make a subfolder, and those above it."""
        # In an object store, this would make a bucket.
        if not self.is_object_store:
            self._system.makedirs(self._path(name), exist_ok=True)

    def remove_folder_if_empty(self, name: str) -> None:
        """Remove a subfolder, or with "" the folder itself, unless it holds anything."""
        if not self.is_object_store:
            with suppress(OSError):
                self._system.rmdir(self._path(name))

    def remove_empty_subfolders(self, name: str) -> None:
        """Remove the empty folders that lie directly in a subfolder."""
        if self.is_object_store:
            return
        for path in self._system.ls(self._path(name), detail=False):
            self.remove_folder_if_empty(f"{name}/{last_part(path)}")

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}".rstrip("/")


@contextmanager
def _uploading(system: Any, path: str) -> Iterator[Any]:
    """Give a stream to an object. After an error it is not closed, which would publish a part."""
    stream = system.open(path, "wb")
    try:
        yield stream
    except BaseException:
        with suppress(Exception):
            stream.discard()
        if isinstance(stream, AbstractBufferedFile):
            # Otherwise it closes itself when it is collected.
            stream.closed = True
        raise
    stream.close()
