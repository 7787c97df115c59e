"""Follow a model's rows through a lake table's compactions.

A compaction may write held and new rows into one file. That file is then *covered*: it is never
read. The files that it replaced, and that the model had not read to the end, are *owed* instead.
An update stores both lists, as a `Ledger`, so that the next needs no older part of the log.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from dask_scalable.errors import InputError
from dask_scalable.history import Ledger, OwedFile, SourceFile, TableVersion
from dask_scalable.sources.lakes.log import LiveFile, Log, PartitionKey, Snapshot

# A model's records of one table's files, by their paths from the table's folder.
Records = Mapping[str, SourceFile]


@dataclass
class Account:
    """Where a model's rows are at some version of a table. All keys are paths from its folder."""

    records: Records
    version: TableVersion  # from which on the log is followed
    held: dict[str, str]  # the marks of the files that were read, if only in part, or are covered
    owed: dict[str, OwedFile]

    @staticmethod
    def of_records(records: Records, version: TableVersion) -> "Account":
        """Return the account of a model at a version up to which no compaction had its rows."""
        marks = {path: record.mark for path, record in records.items()}
        return Account(records, version, held=marks, owed={})

    def has_unread_rows(self, path: str) -> bool:
        """Return whether some of a file's rows are neither held nor in a file that is owed."""
        if path not in self.held:
            return True
        return path in self.records and bool(self.records[path].unread)

    def is_intact_in(self, snapshot: Snapshot) -> bool:
        """Return whether every held file is live there, and has lost no rows."""
        return all(snapshot.has_file(path, mark) for path, mark in self.held.items())

    def follow(self, log: Log, current: Snapshot) -> None:
        """Move on to the current version. Refuse it if held rows have been deleted or changed."""
        for compaction in log.compactions(self.version.version, current.version.version):
            before = log.snapshot(compaction.version_before)
            after = log.snapshot(compaction.version_after)
            self._follow_compaction(before, after)
        if not self.is_intact_in(current):
            raise self._changed_rows_error(current)

    def ledger(self) -> Ledger:
        """Return what the records alone do not tell."""
        covered = sorted(self.held.keys() - self.records.keys())
        return Ledger(tuple(covered), tuple(self.owed[path] for path in sorted(self.owed)))

    def _follow_compaction(self, before: Snapshot, after: Snapshot) -> None:
        """Cover what a compaction wrote in the partitions where it replaced a held file."""
        removed = _files_only_in(before, other=after)
        written = _files_only_in(after, other=before)
        schemes = {live.partition.scheme for live in [*removed.values(), *written.values()]}

        def partition_of(live: LiveFile) -> PartitionKey | None:
            # Rows stay in their partition, unless the partitioning itself changes.
            return live.partition if len(schemes) == 1 else None

        held_partitions = {partition_of(removed[path]) for path in removed.keys() & self.held}
        for path, live in removed.items():
            if partition_of(live) not in held_partitions:
                continue
            if self.has_unread_rows(path):
                self.owed[path] = OwedFile(path, before.version.version)
            if path in self.held and not before.has_file(path, self.held.pop(path)):
                raise self._changed_rows_error(before)
        for path, live in written.items():
            if partition_of(live) not in held_partitions:
                continue
            if path in self.held:
                raise self._changed_rows_error(after)
            self.held[path] = live.file.mark()

    def _changed_rows_error(self, snapshot: Snapshot) -> InputError:
        home = snapshot.version.location
        return InputError(
            f"Rows of {home} were deleted or changed after version {self.version.version}, which "
            "the model holds. Old rows cannot be taken out again: fit anew, or give the last "
            "version before the change as <<table_version>>.",
            file=home,
        )


def opening_account(records: Records, ledger: Ledger | None, last_read: Snapshot) -> Account:
    """Return the account from which to follow the log, for a model that last read this snapshot."""
    if ledger is None:
        ledger = _evident_ledger(records, last_read)
    if ledger is None:
        # Only the whole history since the model's fit tells where its rows are.
        first_version = next(record.table for record in records.values() if record.table)
        return Account.of_records(records, first_version)

    live_files = last_read.files
    held = {path: record.mark for path, record in records.items() if path in live_files}
    held |= {path: live_files[path].file.mark() for path in ledger.covered}
    read_whole = {path for path, record in records.items() if not record.unread}
    owed = {file.path: file for file in ledger.owed if file.path not in read_whole}
    return Account(records, last_read.version, held, owed)


def _evident_ledger(records: Records, last_read: Snapshot) -> Ledger | None:
    """Return the ledger of a model that has none stored, if this one snapshot shows it."""
    if records.keys() <= last_read.files.keys():
        return Ledger()
    held_counts = [None if record.unread else record.rows for record in records.values()]
    live_counts = [live.n_rows for live in last_read.files.values()]
    if None in held_counts or None in live_counts:
        return None
    if sum(filter(None, held_counts)) != sum(filter(None, live_counts)):
        return None
    # No row is held twice, so the model has them all.
    return Ledger(covered=tuple(last_read.files.keys() - records.keys()))


def _files_only_in(snapshot: Snapshot, other: Snapshot) -> dict[str, LiveFile]:
    """Return the files of a snapshot that the other lacks, or has with other rows deleted."""
    return {
        path: live
        for path, live in snapshot.files.items()
        if not other.has_file(path, live.file.mark())
    }
