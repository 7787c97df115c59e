"""Find out whether a path is in a table that has a log, which may lie in any folder above it."""

import os
import posixpath
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import fsspec
from fsspec.implementations.local import make_path_posix

from dask_scalable.sources.storage.locations import Location, is_denial, is_local, is_web

DELTA = "Delta"
ICEBERG = "Iceberg"
SPARK_SINK = "Spark streaming"
HUDI = "Hudi"

# The subfolder that holds each format's log. They are in order of preference, since one table can
# be kept in several formats.
_LOG_FOLDERS = {
    DELTA: "_delta_log",
    ICEBERG: "metadata",
    SPARK_SINK: "_spark_metadata",
    HUDI: ".hoodie",
}
_PROBING_THREADS = 32
# Such as "00003-UUID.metadata.json" and "data/day=1/00000-0-UUID.parquet".
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_CATALOG_METADATA_FILE = re.compile(rf"/\d{{5,}}-{_UUID}(\.gz)?\.metadata\.json$")
_ICEBERG_DATA_FILE = re.compile(rf"/data/(.*/)?\d{{5}}-\d+-{_UUID}[^/]*\.parquet$")


class Root(NamedTuple):
    """The top folder of a table that has a log."""

    format: str  # as messages name it
    path: str


def is_iceberg_metadata(path: str) -> bool:
    """Return whether the path is that of a file which describes one state of an Iceberg table."""
    return path.endswith(".metadata.json")


def is_catalog_metadata(path: str) -> bool:
    """Return whether a name shows that an Iceberg catalog wrote the file, wherever it lies."""
    return _CATALOG_METADATA_FILE.search(path) is not None


def looks_like_iceberg_data(path: str) -> bool:
    """Return whether the path is one that Iceberg's writers give to a data file."""
    return _ICEBERG_DATA_FILE.search(path) is not None


def bare_path(url: str) -> str:
    """Return a URL or path without its protocol, and without a slash at either end."""
    # A single letter is a drive of Windows.
    return re.sub(r"^\w{2,}:/*|^/|/$", "", url)


def real_path(path: str) -> str:
    """Return a local path with its links resolved, and with slashes even on Windows."""
    return str(make_path_posix(os.path.realpath(path)))


def location_near(place: Location, path: str) -> Location:
    """Return the location of a path in the store of another place, with that place's options."""
    system = place.open().system
    if is_local(system):
        return replace(place, url=path)
    # A path lacks what else the place's URL tells, such as the account in abfss://box@account...
    url_options = system._get_kwargs_from_urls(place.url)
    return Location(system.unstrip_protocol(path), {**url_options, **place.options})


def folders_up_from(system: fsspec.AbstractFileSystem, path: str) -> list[str]:
    """Return the path and then each folder above it. A link is in the folders above its target."""
    if is_local(system):
        path = real_path(path)
    folders = [path.rstrip("/")]
    parent = posixpath.dirname(folders[0])
    while parent.strip("/"):
        folders.append(parent)
        parent = posixpath.dirname(parent)
    return folders


def root_among(paths: Iterable[str]) -> Root | None:
    """Return the first table whose log shows among the paths of a listing, if there is one."""
    for path in paths:
        for table_format, log_folder in _LOG_FOLDERS.items():
            table_folder, log_part, _ = path.rpartition(f"/{log_folder}/")
            if log_part and (table_format != ICEBERG or is_iceberg_metadata(path)):
                return Root(table_format, table_folder)
        if is_catalog_metadata(path):
            # The table's write.metadata.path names this folder.
            return Root(ICEBERG, posixpath.dirname(posixpath.dirname(path)))
    return None


class _LogProbe(NamedTuple):
    """The question whether a folder has a log of some format."""

    folder: str
    table_format: str


class RootFinder:
    """Looks for logs in folders, and asks the store about each folder only once."""

    def __init__(self) -> None:
        # By file system and folder. None means that the folder has no log.
        self._formats: dict[tuple[object, str], str | None] = {}

    def first_root(self, system: fsspec.AbstractFileSystem, folders: Iterable[str]) -> Root | None:
        """Return the first of these folders that has a log, if any does."""
        if is_web(system):
            return None
        folders = list(dict.fromkeys(folders))
        new_folders = [folder for folder in folders if (system, folder) not in self._formats]
        self._learn_formats(system, new_folders)
        for folder in folders:
            if table_format := self._formats[system, folder]:
                return Root(table_format, folder)
        return None

    def _learn_formats(self, system: fsspec.AbstractFileSystem, folders: Sequence[str]) -> None:
        """Probe each folder for each kind of log, side by side in a store, and note the first."""
        probes = [
            _LogProbe(folder, table_format) for folder in folders for table_format in _LOG_FOLDERS
        ]
        with ThreadPoolExecutor(_PROBING_THREADS) as pool:
            run_probes = map if is_local(system) else pool.map
            answers = list(run_probes(partial(_has_log, system), probes))
        for folder in folders:
            self._formats[system, folder] = None
        for probe, has_log in zip(probes, answers, strict=True):
            if has_log and self._formats[system, probe.folder] is None:
                self._formats[system, probe.folder] = probe.table_format


def _has_log(system: fsspec.AbstractFileSystem, probe: _LogProbe) -> bool:
    """Ask the store whether the probe's folder has a log of the probe's format."""
    log_path = f"{probe.folder}/{_LOG_FOLDERS[probe.table_format]}"
    try:
        if probe.table_format == ICEBERG:
            # A folder named "metadata" could be anyone's.
            return any(is_iceberg_metadata(path) for path in system.ls(log_path, detail=False))
        return bool(system.isdir(log_path))
    except Exception as problem:
        # Rights often end at the table's own folder.
        if isinstance(problem, FileNotFoundError | NotADirectoryError) or is_denial(problem):
            return False
        raise
