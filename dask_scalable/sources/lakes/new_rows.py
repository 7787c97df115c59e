"""Work out which files of a lake table hold the rows that a model does not have yet.

After plain appends those are the new files. A compaction makes it harder, since it may write old
and new rows into one file; the new rows are then read from the files that it replaced. Rows cannot
be taken out of a model, so deleting or changing old ones is an error.
"""

import posixpath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile, TableVersion, last_table_versions
from dask_scalable.sources.arrow_types.projection import match_fields
from dask_scalable.sources.lakes.log import LiveFile, Log, Snapshot
from dask_scalable.sources.storage.hive import Constants
from dask_scalable.sources.storage.locations import CHECK_ACCESS, storage_errors
from dask_scalable.sources.table import ValueRange

# The marks of the files whose rows the model holds, by the files' names.
_HeldMarks = dict[str, str]


def files_with_new_rows(
    log: Log,
    current: Snapshot,
    known_files: Sequence[SourceFile],
    used_columns: Sequence[str],
    may_meet_filter: Callable[[LiveFile], bool],
) -> list[LiveFile]:
    """Return the files with rows that the model's `known_files` lack, or that an early stop left.

    Without known files, as in a first fit, those are all the live files.
    """
    model_version = _version_read_before(known_files, current.version)
    if model_version is None:
        _refuse_lost_plain_files(known_files, current)
        return list(current.files.values())
    _refuse_other_history(model_version, current.version)
    _refuse_renamed_columns(log, model_version, current, used_columns)

    records = _records_by_current_name(known_files, current.version)
    if all(_is_live(current, name, record.mark) for name, record in records.items()):
        return [
            live
            for name, live in current.files.items()
            if name not in records or records[name].unread
        ]

    earlier = log.snapshot(model_version.version, model_version.schema)
    held = _held_marks(records, earlier, current, may_meet_filter)
    new_files = _files_added_since(log, earlier, current, held)
    for name, record in records.items():
        if record.unread and name in earlier.files:
            new_files.append(_as_part_of(current, earlier, earlier.files[name]))
    _refuse_vacuumed_files(new_files, current)
    return new_files


def _version_read_before(
    known_files: Sequence[SourceFile], current: TableVersion
) -> TableVersion | None:
    """Return the version that the model last read of this table, or of another in its place."""
    for version in last_table_versions(known_files):
        if version.id == current.id or version.location == current.location:
            return version
    return None


def _records_by_current_name(
    known_files: Sequence[SourceFile], current: TableVersion
) -> dict[str, SourceFile]:
    """Return the model's records of this table's files, which may have moved with the table."""
    records = {}
    for record in known_files:
        if record.table is None or record.table.id != current.id:
            continue
        name = record.location
        if name.startswith(record.table.location):
            name = current.location + name.removeprefix(record.table.location)
        records[name] = record
    return records


def _is_live(snapshot: Snapshot, name: str, mark: str) -> bool:
    """Return whether the snapshot has this file, with the same rows deleted as the mark says."""
    return name in snapshot.files and snapshot.files[name].file.mark() == mark


def _held_marks(
    records: Mapping[str, SourceFile],
    earlier: Snapshot,
    current: Snapshot,
    may_meet_filter: Callable[[LiveFile], bool],
) -> _HeldMarks:
    """Return the files of the model's version, `earlier`, whose rows the model holds."""
    if records.keys() <= earlier.files.keys():
        return {name: live.file.mark() for name, live in earlier.files.items() if name in records}
    # After a compaction, the model's rows are in files that it has never read. Any file may have
    # some, unless the filter rules it out.
    return {
        name: live.file.mark()
        for name, live in earlier.files.items()
        if may_meet_filter(_as_part_of(current, earlier, live))
    }


def _files_added_since(
    log: Log, earlier: Snapshot, current: Snapshot, held: _HeldMarks
) -> list[LiveFile]:
    """Return files with just the rows added after `earlier`, following each compaction since.

    `held` is changed on the way, to say where the model's rows are after each one.
    """
    replaced_files = []
    for compaction in log.compactions(since=earlier.version.version, until=current.version.version):
        before = log.snapshot(compaction.version_before)
        after = log.snapshot(compaction.version_after)
        _refuse_changed_rows(held, before, earlier=earlier.version, current=current.version)
        for live in _follow_compaction(held, before, after):
            replaced_files.append(_as_part_of(current, before, live))
    _refuse_changed_rows(held, current, earlier=earlier.version, current=current.version)
    added_files = [live for name, live in current.files.items() if name not in held]
    return replaced_files + added_files


def _follow_compaction(held: _HeldMarks, before: Snapshot, after: Snapshot) -> list[LiveFile]:
    """Move `held` on to a compaction's output, and return the files of new rows mixed into that."""
    removed = _files_only_in(before, other=after)
    written = _files_only_in(after, other=before)
    partitionings = {tuple(name for name, _ in live.file.constants) for live in removed + written}

    def partition_of(live: LiveFile) -> Constants:
        # Rows stay in their partition, unless the partitioning itself changes.
        return live.file.constants if len(partitionings) == 1 else ()

    partitions_with_held_rows = {partition_of(live) for live in removed if live.file.name in held}
    mixed_in = []
    for live in removed:
        if live.file.name in held:
            del held[live.file.name]
        elif partition_of(live) in partitions_with_held_rows:
            mixed_in.append(live)
    for live in written:
        if partition_of(live) in partitions_with_held_rows:
            held[live.file.name] = live.file.mark()
    return mixed_in


def _files_only_in(snapshot: Snapshot, other: Snapshot) -> list[LiveFile]:
    """Return the files of a snapshot that the other lacks, or has with other rows deleted."""
    return [
        live for name, live in snapshot.files.items() if not _is_live(other, name, live.file.mark())
    ]


def _earlier_names(current_schema: pa.Schema, earlier_schema: pa.Schema) -> dict[str, str]:
    """Return what each current column was called in an earlier schema, if it was there."""
    if current_schema == earlier_schema:
        return {name: name for name in current_schema.names}
    return match_fields(current_schema, earlier_schema)


def _as_part_of(current: Snapshot, earlier: Snapshot, live: LiveFile) -> LiveFile:
    """Return a file of an earlier version, with the columns called as they are now."""
    earlier_names = _earlier_names(current.schema, earlier.schema)
    earlier_constants = dict(live.file.constants)
    constants = tuple(
        (name, earlier_constants[earlier_name])
        for name, earlier_name in earlier_names.items()
        if earlier_name in earlier_constants
    )
    assert live.file.lake_entry is not None
    entry = live.file.lake_entry._replace(version=current.version, schema=current.schema)

    def range_of(column: str) -> ValueRange | None:
        if column not in earlier_names:
            return None
        return live.range_of(earlier_names[column])

    return LiveFile(replace(live.file, constants=constants, lake_entry=entry), range_of)


def _refuse_lost_plain_files(known_files: Sequence[SourceFile], current: Snapshot) -> None:
    """Refuse a model that took files of the table for plain ones, if some are no longer live."""
    home = current.version.location
    live_names = {posixpath.basename(name) for name in current.files}
    for record in known_files:
        is_in_table = record.location.startswith(f"{home}/")
        if is_in_table and posixpath.basename(record.location) not in live_names:
            raise InputError(
                f"The model holds files of {home} that are no longer in that table. Fit anew.",
                file=home,
            )


def _refuse_other_history(model_version: TableVersion, current: TableVersion) -> None:
    """Refuse another table in the same place, and a Delta version older than the model's."""
    home = current.location
    if model_version.id != current.id:
        raise InputError(
            f"{home} was replaced by another table since the model read it. Fit anew.", file=home
        )
    if current.format == "delta" and current.version < model_version.version:
        raise InputError(
            f"The model holds version {model_version.version} of {home}. "
            "Give a later <<table_version>>."
        )


def _refuse_renamed_columns(
    log: Log, model_version: TableVersion, current: Snapshot, used_columns: Sequence[str]
) -> None:
    """Refuse a table in which a name that the model read now means another column, or none."""
    if model_version == current.version:
        return
    try:
        earlier_schema = log.snapshot(model_version.version, model_version.schema).schema
    except InputError:
        # That version has expired.
        return
    earlier_names = _earlier_names(current.schema, earlier_schema)
    for column in used_columns:
        if column in earlier_schema.names and earlier_names.get(column) != column:
            raise InputError(
                f"Column {column!r} of {model_version.location} was renamed or dropped after the "
                "model read it. Fit anew.",
                column=column,
            )


def _refuse_changed_rows(
    held: _HeldMarks, snapshot: Snapshot, *, earlier: TableVersion, current: TableVersion
) -> None:
    """Refuse a snapshot in which a held file is gone, or has lost rows."""
    if not all(_is_live(snapshot, name, mark) for name, mark in held.items()):
        raise InputError(
            f"Rows of {current.location} were deleted or changed after version {earlier.version}, "
            "which the model holds. Old rows cannot be taken out again: fit anew, or give the last "
            "version before the change as <<table_version>>.",
            file=current.location,
        )


def _refuse_vacuumed_files(new_files: Sequence[LiveFile], current: Snapshot) -> None:
    """Refuse to go on if a file that is needed, though no longer live, has been removed."""
    home = current.version.location
    replaced_files = [live.file for live in new_files if live.file.name not in current.files]
    for file in replaced_files:
        with storage_errors("read", file.name, CHECK_ACCESS):
            still_exists = file.location.open().system.exists(file.path)
        if not still_exists:
            raise InputError(
                f"A compaction of {home} mixed new rows with those that the model holds, and a "
                "vacuum has removed the files that told them apart. Fit anew, and next time update "
                "before the vacuum.",
                file=home,
            )
