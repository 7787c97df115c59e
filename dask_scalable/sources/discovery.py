"""Find the files that hold a table's rows, from the places that a user names.

A plain file, folder or glob is listed. The folder of a lake table also holds deleted rows, so there
the table's log says which files are live. Start with `Discovery.find_files`.
"""

import glob
import os
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa
from fsspec.utils import glob_translate

from dask_scalable.errors import InputError, join_names, needs_extra
from dask_scalable.history import Ledger, SourceFile, TableVersion
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.projection import without_identity
from dask_scalable.sources.formats.names import format_of
from dask_scalable.sources.lakes.log import LiveFile, Log, Snapshot
from dask_scalable.sources.lakes.new_rows import FileChoice, files_with_new_rows
from dask_scalable.sources.lakes.renaming import ColumnPath
from dask_scalable.sources.lakes.roots import (
    DELTA,
    HUDI,
    ICEBERG,
    SPARK_SINK,
    Root,
    RootFinder,
    folders_up_from,
    is_catalog_metadata,
    is_iceberg_metadata,
    location_near,
    looks_like_iceberg_data,
    real_path,
    root_among,
)
from dask_scalable.sources.lakes.spark_sink import committed_names
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.hive import partition_columns
from dask_scalable.sources.storage.listing import Listing, fixed_part, list_files
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    StorageOptions,
    is_local,
    path_prefixes,
    storage_errors,
)
from dask_scalable.sources.storage.unfinished import refuse_unfinished
from dask_scalable.sources.table import ValueRange, no_rows_error

# How many places or files a message names.
_N_NAMES_SHOWN = 3


class SourceListing(NamedTuple):
    """What was found at the places that a user named."""

    name: str  # for messages
    files: list[ListedFile]  # none if a lake table's log rules them all out
    notes: list[Note]
    ledgers: Mapping[str, Ledger]  # by the id of each lake table, for an update to store


class _LakeRequest(NamedTuple):
    """What the user asked for in one Delta or Iceberg table."""

    home: Location  # of the table's folder
    root: Root
    metadata_path: str | None  # Iceberg's chosen file, or its folder if that has another name
    paths: list[str]  # of the wanted files, folders and globs


@dataclass
class Discovery:
    """Finds a source's files. The known files matter only in lake tables, during an update."""

    settings: ReadingSettings
    storage_options: StorageOptions = None
    pinned: Sequence[TableVersion] = ()  # the versions that a resumed job began with
    known_files: Sequence[SourceFile] = ()  # whose rows a model holds, and which are left out
    used_columns: Sequence[ColumnPath] = ()  # that the model read of those files
    _root_finder: RootFinder = field(default_factory=RootFinder)

    def find_files(self, places: Sequence[str]) -> SourceListing:
        """Return the plain files at these places, followed by the live files of lake tables."""
        locations = [Location.of(place, self.storage_options) for place in places]
        name = join_names(map(str, locations), _N_NAMES_SHOWN)

        plain_files: list[ListedFile] = []
        # Places in the same table share one request, so that its log is read once.
        requests: dict[tuple[Root, str | None], _LakeRequest] = {}
        for location in locations:
            root = self._enclosing_root(location)
            request = _lake_request(location, root)
            if request is None:
                listing = list_files(location)
                request = _request_by_listing(location, root, listing)
            if request is None:
                plain_files += self._plain_files(location, root, listing)
            elif (key := (request.root, request.metadata_path)) in requests:
                requests[key].paths.extend(request.paths)
            else:
                requests[key] = request
        refuse_unfinished(plain_files)
        files = _with_partition_columns(plain_files, self.settings.text_columns)

        if self.settings.table_version is not None and len(requests) != 1:
            raise InputError(
                f"<<table_version>> needs one Delta or Iceberg table, which {name} is not. "
                "Leave it out."
            )
        notes = _notes_on_plain_files(files)
        ledgers: dict[str, Ledger] = {}
        for request in requests.values():
            lake = self._lake_listing(request)
            files += lake.files
            notes += lake.notes
            ledgers.update(lake.ledgers)
        _refuse_repeated_files(name, files)
        return SourceListing(name, files, notes, ledgers)

    def _enclosing_root(self, location: Location) -> Root | None:
        """Return the nearest table with a log that the location is in, if there is one."""
        system, path = location.open()
        with storage_errors("read", location, CHECK_ACCESS):
            folders = folders_up_from(system, fixed_part(system, path))
            return self._root_finder.first_root(system, folders)

    def _plain_files(
        self, location: Location, root: Root | None, listing: Listing
    ) -> list[ListedFile]:
        """Return the files of a location that no lake's log covers. It may lie in some `root`."""
        files = listing.files
        if root is None or root.format in (DELTA, ICEBERG):
            self._refuse_tables_below(location, listing)
        elif root.format == HUDI:
            home = location_near(location, root.path)
            raise InputError(
                f"{home} is a Hudi table, whose folder also holds deleted rows, and whose log "
                "cannot be read here. Export it to plain Parquet, or add Delta or Iceberg metadata "
                "with Apache XTable.",
                file=home,
            )
        elif root.format == SPARK_SINK:
            files = _committed_files(location, root, files)
        if not files:
            raise InputError(
                f"No data files in {location}. Give a file, a folder of them, or a glob that "
                "matches.",
                file=location,
            )
        return files

    def _refuse_tables_below(self, location: Location, listing: Listing) -> None:
        """Refuse a listing of Parquet files that went into a table with a log from outside."""
        system = location.open().system
        with storage_errors("read", location, CHECK_ACCESS):
            folders: list[str] = []
            for entrance in listing.entrances:
                folders += folders_up_from(system, entrance)
            root = root_among(listing.passed_over) or self._root_finder.first_root(system, folders)
        if root is not None and any(format_of(file.path) == "parquet" for file in listing.files):
            home = location_near(location, root.path)
            raise InputError(
                f"{location} reaches into the {root.format} table {home}, whose folder also holds "
                "deleted rows. Give that folder alone, or as a source of its own.",
                file=home,
            )

    def _lake_listing(self, request: _LakeRequest) -> SourceListing:
        """Return the requested files that the filter may match and that hold rows not yet known."""
        log = _open_log(request)
        home = log.location
        snapshot = self._snapshot_to_read(log)
        if not snapshot.files and not self.known_files:
            raise no_rows_error(home)

        is_requested = _path_matcher(request)
        has_requested_files = any(is_requested(live.file.path) for live in snapshot.files.values())
        if not has_requested_files and not self.known_files:
            raise InputError(
                f"No file of the {request.root.format} table {home} is at "
                f"{join_names(request.paths, _N_NAMES_SHOWN)}, or none that is live. Give the "
                "table's folder, and choose rows with <<where>>. To read other files, "
                "move them out of it.",
                file=home,
            )

        where = self.settings.where
        choice = FileChoice(is_requested, where, _statistics_filter(where, snapshot))
        new = files_with_new_rows(log, snapshot, self.known_files, self.used_columns, choice)
        return SourceListing(home, new.files, list(log.notes), {snapshot.version.id: new.ledger})

    def _snapshot_to_read(self, log: Log) -> Snapshot:
        """Return the pinned version of a table, or else that of the settings, or the latest."""
        for pinned in self.pinned:
            if pinned.location == log.location:
                return log.snapshot(pinned.version, pinned.schema)
        return log.snapshot(self.settings.table_version)


def _with_partition_columns(
    files: Sequence[ListedFile], text_columns: Sequence[str]
) -> list[ListedFile]:
    """Return the files with the columns that their column=value folders give them."""
    constants_by_file = partition_columns([file.path for file in files], text_columns)
    return [
        replace(file, constants=constants)
        for file, constants in zip(files, constants_by_file, strict=True)
    ]


def _notes_on_plain_files(files: Sequence[ListedFile]) -> list[Note]:
    """Return a warning if the files seem to be of an Iceberg table whose metadata is elsewhere."""
    names = [file.name for file in files if looks_like_iceberg_data(file.path)]
    if not names:
        return []
    return [Note.of("iceberg_data", files=names[:1])]


def _refuse_repeated_files(name: str, files: Sequence[ListedFile]) -> None:
    """Refuse files of which two are the same, even if through a link."""
    real_names = {file.name if file.is_remote else os.path.realpath(file.name) for file in files}
    if len(real_names) < len(files):
        raise InputError(
            f"{name} names a file twice, which would count its rows twice. Name it once."
        )


def _committed_files(
    location: Location, root: Root, files: Sequence[ListedFile]
) -> list[ListedFile]:
    """Return the files that a Spark sink's log has committed.

    If the location is the whole sink, it is an error that a committed file is gone.
    """
    committed = committed_names(location_near(location, root.path))
    committed_files = [file for file in files if posixpath.basename(file.path) in committed]
    lost = committed - {posixpath.basename(file.path) for file in committed_files}

    system, path = location.open()
    resolved_path, *_ = folders_up_from(system, path)
    if lost and resolved_path == root.path:
        raise InputError(
            f"The streaming log of {location} names files that are gone: "
            f"{join_names(sorted(lost), _N_NAMES_SHOWN)}. Restore them, or give a glob, "
            "which reads the rest.",
            file=location,
        )
    return committed_files


def _lake_request(location: Location, root: Root | None) -> _LakeRequest | None:
    """Return what a location asks of a Delta or Iceberg table, or None if it is part of none."""
    system, path = location.open()
    if root is None and is_catalog_metadata(path):
        # A table may keep its metadata anywhere. This file will tell where the table is.
        root = Root(ICEBERG, posixpath.dirname(path))
    if root is None or root.format not in (DELTA, ICEBERG):
        return None
    names_metadata = is_iceberg_metadata(path)
    if format_of(path) != "parquet" and not names_metadata:
        # Text in a table's folder is no part of the table, but a folder may be named like text.
        with storage_errors("read", location, CHECK_ACCESS):
            if not system.isdir(path):
                return None

    if is_local(system):
        # The root's path has its links resolved, so this one must too, up to the first wildcard.
        start = fixed_part(system, path)
        path = real_path(start) + path[len(start) :]
    home = location_near(location, root.path)
    if names_metadata:
        return _LakeRequest(home, root, metadata_path=path, paths=[root.path])
    return _LakeRequest(home, root, metadata_path=None, paths=[path])


def _request_by_listing(
    location: Location, root: Root | None, listing: Listing
) -> _LakeRequest | None:
    """Return the request for a folder that has Iceberg's metadata in a subfolder of any name."""
    table_folder = location.open().path
    folders = {posixpath.dirname(path) for path in listing.passed_over if is_catalog_metadata(path)}
    if root is not None or [posixpath.dirname(folder) for folder in folders] != [table_folder]:
        return None
    (metadata_folder,) = folders
    return _LakeRequest(location, Root(ICEBERG, table_folder), metadata_folder, [table_folder])


def _open_log(request: _LakeRequest) -> Log:
    """Return the reader of the table's log, which needs the extra for its format."""
    if request.root.format == DELTA and request.metadata_path is None:
        from dask_scalable.sources.lakes.delta import DeltaLog

        return DeltaLog(request.home)
    reason = f"{request.home} is an Iceberg table, whose folder also holds deleted rows. Reading it"
    with needs_extra("iceberg", reason):
        from dask_scalable.sources.lakes.iceberg import IcebergLog
    metadata_path = request.metadata_path or f"{request.root.path}/metadata"
    return IcebergLog(location_near(request.home, metadata_path))


def _path_matcher(request: _LakeRequest) -> Callable[[str], bool]:
    """Return a test of whether a file, or a folder above it, is or matches a requested path."""
    if request.root.path in request.paths:
        return lambda _: True
    exact_paths = {path.rstrip("/") for path in request.paths}
    patterns = [glob_translate(path.rstrip("/")) for path in request.paths if glob.has_magic(path)]

    def is_requested(path: str) -> bool:
        for prefix in path_prefixes(path):
            if prefix in exact_paths or any(re.match(pattern, prefix) for pattern in patterns):
                return True
        return False

    return is_requested


def _statistics_filter(condition: str | None, snapshot: Snapshot) -> Callable[[LiveFile], bool]:
    """Return a test that fails for a file if the log shows that no row meets the condition."""
    if condition is None:
        return lambda _: True
    from dask_scalable.sources.where import Where

    where = Where(condition, pa.schema(map(without_identity, snapshot.schema)))
    # Iceberg's constants may be mere defaults, and its statistics cover the partition columns.
    trusts_constants = snapshot.version.format == "delta"

    def may_meet_filter(live: LiveFile) -> bool:
        constants = {name: value.as_py() for name, value in live.file.constants}

        def range_of(column: str) -> ValueRange | None:
            if trusts_constants and column in constants:
                return ValueRange(constants[column], constants[column], n_rows=0)
            return live.range_of(column)

        return where.may_match(range_of)

    return may_meet_filter
