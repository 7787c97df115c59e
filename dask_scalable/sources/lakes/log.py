"""What is needed of a table's log: the live files of a version, and which files hold the rows added since another."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.history import TableVersion
from dask_scalable.sources.arrow_types.projection import counterparts
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.table import ValueRange

Ranges = Callable[[str], ValueRange | None]


class LiveFile(NamedTuple):
    file: File
    range_of: Ranges  # from the log's statistics


class Snapshot(NamedTuple):
    version: TableVersion
    schema: pa.Schema
    files: Mapping[str, LiveFile]  # by name


class Log(Protocol):
    def snapshot(self, version: int | None, schema: int | None = None) -> Snapshot:
        """By default the latest, and with the schema that the version had."""
        ...

    def compactions(self, since: int, until: int) -> list[tuple[int, int]]:
        """(the version before, the version) of each commit that only moved rows to other files, oldest first."""
        ...


def added_since(
    log: Log, old: Snapshot, now: Snapshot, is_held: Callable[[LiveFile], bool]
) -> list[LiveFile]:
    """Files with just the rows added after `old`. If a compaction mixed those with old rows, the files it replaced.

    It is an error if rows were taken out of a file that `is_held`.
    """
    held = {name: live.file.mark() for name, live in old.files.items() if is_held(live)}
    replaced, since = list[LiveFile](), old.version.version

    def check(snapshot: Snapshot) -> None:
        marks = {name: live.file.mark() for name, live in snapshot.files.items()}
        if any(marks.get(name) != mark for name, mark in held.items()):
            raise InputError(
                f"Rows of {now.version.location} were deleted or changed after version {old.version.version}, which "
                "the model holds. Old rows cannot be taken out again: fit anew, or give the last version before the "
                "change as <<table_version>>.",
                file=now.version.location,
            )

    for parent, version in log.compactions(since, now.version.version):
        before, after = log.snapshot(parent), log.snapshot(version)
        check(before)
        gone, made = _lacking(before, after), _lacking(after, before)
        # Rows stay in their partition, unless the partitioning itself changes.
        is_kept = (
            len({tuple(name for name, _ in live.file.constants) for live in (*gone, *made)}) == 1
        )
        mixed = {live.file.constants if is_kept else () for live in gone if live.file.name in held}
        for live in gone:
            if (
                held.pop(live.file.name, None) is None
                and (live.file.constants if is_kept else ()) in mixed
            ):
                replaced.append(as_part_of(now, before, live))
        held |= {
            live.file.name: live.file.mark()
            for live in made
            if (live.file.constants if is_kept else ()) in mixed
        }
    check(now)
    return [*replaced, *(live for name, live in now.files.items() if name not in held)]


def _lacking(one: Snapshot, other: Snapshot) -> list[LiveFile]:
    return [
        live
        for name, live in one.files.items()
        if name not in other.files or other.files[name].file.mark() != live.file.mark()
    ]


def as_part_of(now: Snapshot, then: Snapshot, live: LiveFile) -> LiveFile:
    """A file of an earlier version, with the columns called as they are now."""
    names = (
        counterparts(now.schema, then.schema)
        if now.schema != then.schema
        else {n: n for n in now.schema.names}
    )
    values, entry = dict(live.file.constants), live.file.in_table
    assert entry is not None
    file = replace(
        live.file,
        constants=tuple((name, values[old]) for name, old in names.items() if old in values),
        in_table=entry._replace(version=now.version, schema=now.schema),
    )
    return LiveFile(file, lambda name: live.range_of(names[name]) if name in names else None)
