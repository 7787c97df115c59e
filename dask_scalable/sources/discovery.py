"""From the places that a user names to the files that hold the table's live rows."""

import glob
import os
import posixpath
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
from fsspec.utils import glob_translate

from dask_scalable.errors import InputError, listed, needs_extra
from dask_scalable.history import SourceFile, TableVersion, versions_of
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.projection import counterparts, plain_field
from dask_scalable.sources.formats.names import format_of
from dask_scalable.sources.lakes.log import LiveFile, Log, Snapshot, added_since, as_part_of
from dask_scalable.sources.lakes.roots import Root, RootFinder, folders_up_from, root_among
from dask_scalable.sources.lakes.spark_sink import committed_names
from dask_scalable.sources.storage.listing import (
    File,
    fixed_part,
    list_files,
    with_partition_columns,
)
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    Options,
    is_local,
    storage_errors,
)
from dask_scalable.sources.table import ValueRange, no_rows_in


@dataclass
class Discovery:
    """`pinned` are the versions that a job began with. Of a lake table, the rows of the `known` files are left out."""

    settings: ReadingSettings
    storage_options: Options = None
    pinned: Sequence[TableVersion] = ()
    known: Sequence[SourceFile] = ()
    used: Sequence[str] = ()  # the columns that were read of those
    _roots: RootFinder = field(default_factory=RootFinder)

    def files(self, places: Sequence[str]) -> tuple[str, list[File]]:
        """(a name for the table, its files). There are none if a log rules them all out."""
        locations = [Location.of(place, self.storage_options) for place in places]
        name, found = listed(map(str, locations), 3), list[File]()
        inside: dict[tuple[Root, str | None], tuple[Location, list[str]]] = {}
        for location in locations:
            system, path = location.open()
            with storage_errors("read", location, CHECK_ACCESS):
                start = fixed_part(system, path)
                root = self._roots.first(system, folders_up_from(system, start))
            # Text in a table's folder is no part of the table.
            if (
                root
                and root.format in ("Delta", "Iceberg")
                and (format_of(path) == "parquet" or _is_metadata(path))
            ):
                wanted = os.path.realpath(start) + path[len(start) :] if is_local(system) else path
                metadata = wanted if _is_metadata(path) else None
                inside.setdefault((root, metadata), (location, []))[1].append(
                    root.path if metadata else wanted
                )
            else:
                found += self._plain(location, root)
        found = with_partition_columns(found, self.settings.text_columns)
        if self.settings.table_version is not None and len(inside) != 1:
            raise InputError(
                f"<<table_version>> needs one Delta or Iceberg table, which {name} is not. Leave it out."
            )
        for (root, metadata), (location, paths) in inside.items():
            found += self._live(_at(location, root), root, metadata, paths)
        if len(
            {file.name if file.is_remote else os.path.realpath(file.name) for file in found}
        ) < len(found):
            raise InputError(
                f"{name} names a file twice, which would count its rows twice. Name it once."
            )
        return name, found

    def _plain(self, location: Location, root: Root | None) -> list[File]:
        (system, path), listing = location.open(), list_files(location)
        if root is None:
            with storage_errors("read", location, CHECK_ACCESS):
                folders = [
                    own for entry in listing.entrances for own in folders_up_from(system, entry)
                ]
                root = root_among(listing.passed_over) or self._roots.first(system, folders)
            if root and any(format_of(file.path) == "parquet" for file in listing.files):
                raise InputError(
                    f"{location} reaches into the {root.format} table {_at(location, root)}, whose folder also holds "
                    "deleted rows. Give that folder alone, or as a source of its own.",
                    file=_at(location, root),
                )
        elif root.format == "Hudi":
            raise InputError(
                f"{_at(location, root)} is a Hudi table, whose folder also holds deleted rows, and whose log cannot be "
                "read here. Export it to plain Parquet, or add Delta or Iceberg metadata with Apache XTable.",
                file=_at(location, root),
            )
        elif root.format == "Spark streaming":
            names = committed_names(_at(location, root))
            listing = listing._replace(
                files=[f for f in listing.files if posixpath.basename(f.path) in names]
            )
            lost = names - {posixpath.basename(file.path) for file in listing.files}
            if lost and folders_up_from(system, path)[0] == root.path:
                raise InputError(
                    f"The streaming log of {location} names files that are gone: {listed(sorted(lost), 3)}. Restore "
                    "them, or give a glob, which reads the rest.",
                    file=location,
                )
        if not listing.files:
            raise InputError(
                f"No data files in {location}. Give a file, a folder of them, or a glob that matches.",
                file=location,
            )
        return listing.files

    def _live(
        self, home: Location, root: Root, metadata: str | None, paths: list[str]
    ) -> list[File]:
        log, pin = (
            _log_of(home, root, metadata),
            next((own for own in self.pinned if own.location == str(home)), None),
        )
        now = (
            log.snapshot(pin.version, pin.schema)
            if pin
            else log.snapshot(self.settings.table_version)
        )
        if not now.files and not self.known:
            raise no_rows_in(home)
        is_named, may_hold = (
            _matcher(paths) if root.path not in paths else lambda _: True,
            self._pruner(now),
        )
        if (
            now.files
            and not any(is_named(live.file.path) for live in now.files.values())
            and not self.known
        ):
            raise InputError(
                f"No file of the {root.format} table {home} is at {listed(paths, 3)}, or none that is live. Give the "
                "table's folder, and choose rows with <<where>>. To read other files, move them out of it.",
                file=home,
            )

        def is_wanted(live: LiveFile) -> bool:
            return is_named(live.file.path) and may_hold(live)

        return sorted(
            (live.file for live in self._unknown(log, now) if is_wanted(live)),
            key=lambda file: file.name,
        )

    def _pruner(self, snapshot: Snapshot) -> Callable[[LiveFile], bool]:
        if self.settings.where is None:
            return lambda _: True
        from dask_scalable.sources.where import Where

        where = Where(self.settings.where, pa.schema(map(plain_field, snapshot.schema)))

        def may_hold(live: LiveFile) -> bool:
            constants = {name: value.as_py() for name, value in live.file.constants}
            # Iceberg's constants may be mere defaults, and its statistics cover the partition columns.
            known = constants if snapshot.version.format == "delta" else {}
            return where.may_hold(
                lambda n: ValueRange(known[n], known[n], 0) if n in known else live.range_of(n)
            )

        return may_hold

    def _check_renamed(self, log: Log, earlier: TableVersion, now: Snapshot) -> None:
        try:
            old = (
                log.snapshot(earlier.version, earlier.schema).schema
                if earlier != now.version
                else now.schema
            )
        except InputError:
            return  # that version has expired
        before = (
            counterparts(now.schema, old)
            if old != now.schema
            else {name: name for name in old.names}
        )
        if moved := [name for name in self.used if name in old.names and before.get(name) != name]:
            raise InputError(
                f"Column {moved[0]!r} of {earlier.location} was renamed or dropped after the model read it. Fit anew.",
                column=moved[0],
            )

    def _unknown(self, log: Log, now: Snapshot) -> list[LiveFile]:
        """Those with rows that the known files lack, or that an early stop left."""
        home = now.version.location
        earlier = next(
            (v for v in versions_of(self.known) if v.id == now.version.id or v.location == home),
            None,
        )
        if earlier is None:
            # A model may hold files of the table that it took for plain ones.
            live = {posixpath.basename(name) for name in now.files}
            if any(
                f.location.startswith(f"{home}/") and posixpath.basename(f.location) not in live
                for f in self.known
            ):
                raise InputError(
                    f"The model holds files of {home} that are no longer in that table. Fit anew.",
                    file=home,
                )
            return list(now.files.values())
        if earlier.id != now.version.id:
            raise InputError(
                f"{home} was replaced by another table since the model read it. Fit anew.",
                file=home,
            )
        if now.version.format == "delta" and now.version.version < earlier.version:
            raise InputError(
                f"The model holds version {earlier.version} of {home}. Give a later <<table_version>>."
            )
        self._check_renamed(log, earlier, now)
        own = {
            home + f.location.removeprefix(f.table.location)
            if f.location.startswith(f.table.location)
            else f.location: f
            for f in self.known
            if f.table and f.table.id == earlier.id
        }
        if all(
            name in now.files and now.files[name].file.mark() == file.mark
            for name, file in own.items()
        ):
            return [live for name, live in now.files.items() if name not in own or own[name].unread]
        old = log.snapshot(earlier.version, earlier.schema)
        # After a compaction, the model's rows are in files that it has never read.
        is_traced, may_hold = own.keys() <= old.files.keys(), self._pruner(now)
        found = added_since(
            log,
            old,
            now,
            lambda live: (
                live.file.name in own if is_traced else may_hold(as_part_of(now, old, live))
            ),
        )
        unread = [name for name, file in own.items() if file.unread and name in old.files]
        found += [as_part_of(now, old, old.files[name]) for name in unread]
        for file in (live.file for live in found if live.file.name not in now.files):
            with storage_errors("read", file.name, CHECK_ACCESS):
                if not file.location.open()[0].exists(file.path):
                    raise InputError(
                        f"A compaction of {home} mixed new rows with those that the model holds, and a vacuum has "
                        "removed the files that told them apart. Fit anew, and next time update before the vacuum.",
                        file=home,
                    )
        return found


def _is_metadata(path: str) -> bool:
    return path.endswith(".metadata.json")


def _at(location: Location, root: Root) -> Location:
    system, _ = location.open()
    return replace(
        location, url=root.path if is_local(system) else system.unstrip_protocol(root.path)
    )


def _log_of(home: Location, root: Root, metadata: str | None) -> Log:
    if root.format == "Delta" and metadata is None:
        from dask_scalable.sources.lakes.delta import DeltaLog

        return DeltaLog(home)
    with needs_extra(
        "iceberg", f"{home} is an Iceberg table, whose folder also holds deleted rows. Reading it"
    ):
        from dask_scalable.sources.lakes.iceberg import IcebergLog
    return IcebergLog(home, metadata)


def _matcher(paths: Sequence[str]) -> Callable[[str], Any]:
    """Whether a file is one of these, matches one, or is in a folder that does."""
    names, patterns = (
        {path.rstrip("/") for path in paths},
        [glob_translate(p.rstrip("/")) for p in paths if glob.has_magic(p)],
    )

    def is_named(path: str) -> bool:
        folders = [path[: found.start()] for found in re.finditer("/|$", path)]
        return any(
            own in names or any(re.match(pattern, own) for pattern in patterns) for own in folders
        )

    return is_named
