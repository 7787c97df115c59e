"""Whether a path is in a table that has a log, which may lie in any folder above it."""

import os
import posixpath
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import NamedTuple

import fsspec

from dask_scalable.sources.storage.locations import is_denial, is_local, is_web

# In order of preference, since one folder can be kept in several formats.
MARKERS = {
    "_delta_log": "Delta",
    "metadata": "Iceberg",
    "_spark_metadata": "Spark streaming",
    ".hoodie": "Hudi",
}


class Root(NamedTuple):
    format: str
    path: str


def folders_up_from(system: fsspec.AbstractFileSystem, path: str) -> list[str]:
    """Itself first. A link is in the folders above its target."""
    found = [(os.path.realpath(path) if is_local(system) else path).rstrip("/")]
    while (parent := posixpath.dirname(found[-1])).strip("/"):
        found.append(parent)
    return found


class RootFinder:
    """Asks about each folder once."""

    def __init__(self) -> None:
        self._formats: dict[tuple[object, str], str | None] = {}

    def first(self, system: fsspec.AbstractFileSystem, folders: Iterable[str]) -> Root | None:
        if is_web(system):
            return None
        folders = list(dict.fromkeys(folders))
        probes = list(
            product((own for own in folders if (system, own) not in self._formats), MARKERS)
        )
        with ThreadPoolExecutor(32) as pool:
            answers = (map if is_local(system) else pool.map)(
                lambda probe: _is_marked(system, *probe), probes
            )
            for (folder, marker), is_marked in zip(probes, answers, strict=True):
                self._formats[system, folder] = self._formats.get((system, folder)) or (
                    MARKERS[marker] if is_marked else None
                )
        return next(
            (Root(kind, own) for own in folders if (kind := self._formats[system, own])), None
        )


def _is_marked(system: fsspec.AbstractFileSystem, folder: str, marker: str) -> bool:
    try:
        if marker == "metadata":
            return any(
                name.endswith(".metadata.json")
                for name in system.ls(f"{folder}/{marker}", detail=False)
            )
        return bool(system.isdir(f"{folder}/{marker}"))
    except Exception as problem:
        # Rights often end at the table's own folder.
        if isinstance(problem, FileNotFoundError | NotADirectoryError) or is_denial(problem):
            return False
        raise


def root_among(paths: Iterable[str]) -> Root | None:
    """From a listing, which shows the logs too."""
    for path in paths:
        for marker, kind in MARKERS.items():
            if f"/{marker}/" in path and (marker != "metadata" or path.endswith(".metadata.json")):
                return Root(kind, path.rpartition(f"/{marker}/")[0])
    return None
