"""Work out which files of a lake table hold the rows that a model does not have yet.

After plain appends those are the new files. A compaction makes it harder, since it may write old
and new rows into one file; `ledger.py` then tells which of the replaced files to read instead. Rows
cannot be taken out of a model, so deleting or changing old ones is an error.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dask_scalable.errors import Failure, InputError
from dask_scalable.history import Ledger, SourceFile, TableVersion, last_ledger, last_table_versions
from dask_scalable.sources.formats.names import format_of
from dask_scalable.sources.lakes.ledger import Account, Records, opening_account
from dask_scalable.sources.lakes.log import LiveFile, Log, Snapshot
from dask_scalable.sources.lakes.renaming import ColumnPath, as_part_of, refuse_renamed_columns
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.locations import CHECK_ACCESS, storage_errors


class FileChoice(NamedTuple):
    """Which of a table's files a job wants."""

    is_requested: Callable[[str], bool]  # by a file's path in its store
    where: str | None
    may_meet_filter: Callable[[LiveFile], bool]


class NewFiles(NamedTuple):
    """The files that a job is to read of a table, and the ledger to store with them."""

    files: list[ListedFile]  # in name order
    ledger: Ledger


def files_with_new_rows(
    log: Log,
    current: Snapshot,
    known_files: Sequence[SourceFile],
    used_columns: Sequence[ColumnPath],
    choice: FileChoice,
) -> NewFiles:
    """Return the chosen files with rows that the model's `known_files` lack, or left unread.

    Without known files, as in a first fit, those are all the chosen live files.
    """
    account = _current_account(log, current, known_files, used_columns)
    live_files = [
        live.file
        for path, live in current.files.items()
        if account.has_unread_rows(path)
        and choice.is_requested(live.file.path)
        and choice.may_meet_filter(live)
    ]
    owed_files = _chosen_owed_files(log, current, account, choice)
    _refuse_vacuumed_files(owed_files, current)
    files = sorted(live_files + owed_files, key=lambda file: file.name)
    return NewFiles(files, account.ledger())


def _current_account(
    log: Log,
    current: Snapshot,
    known_files: Sequence[SourceFile],
    used_columns: Sequence[ColumnPath],
) -> Account:
    """Return where the model's rows are now. Refuse a table in which they have changed."""
    records = _records_by_path(known_files, current.version)
    account = Account.of_records(records, current.version)
    model_version = _version_read_before(known_files, current.version)
    if model_version is None:
        if not account.is_intact_in(current):
            raise _lost_plain_files_error(current)
        return account

    _refuse_other_history(model_version, current.version)
    is_intact = account.is_intact_in(current)
    try:
        last_read = current
        if model_version != current.version:
            last_read = log.snapshot(model_version.version, model_version.schema)
    except InputError as problem:
        if is_intact and not isinstance(problem, Failure):
            # That version has expired, and is not needed.
            return account
        raise
    refuse_renamed_columns(last_read, current, used_columns)
    if not is_intact:
        account = opening_account(records, last_ledger(known_files, model_version), last_read)
        account.follow(log, current)
    return account


def _version_read_before(
    known_files: Sequence[SourceFile], current: TableVersion
) -> TableVersion | None:
    """Return the version that the model last read of this table, or of another in its place."""
    for version in last_table_versions(known_files):
        if version.id == current.id or version.location == current.location:
            return version
    return None


def _records_by_path(known_files: Sequence[SourceFile], current: TableVersion) -> Records:
    """Return the model's records of this table's files, even if it took them for plain ones."""
    records = {}
    for record in known_files:
        if record.table is None:
            is_inside = record.location.startswith(f"{current.location}/")
            if is_inside and format_of(record.location) == "parquet":
                records[current.path_of(record.location)] = record
        elif record.table.id == current.id:
            records[record.table.path_of(record.location)] = record
    return records


def _chosen_owed_files(
    log: Log, current: Snapshot, account: Account, choice: FileChoice
) -> list[ListedFile]:
    """Return the owed files that the job wants, and note in the account which its filter rules out.

    Those are not looked up again under the same filter, so their versions may expire.
    """
    owed_by_version = defaultdict(list)
    for owed in account.owed.values():
        if owed.ruled_out_by is None or owed.ruled_out_by != choice.where:
            owed_by_version[owed.version].append(owed)

    files = []
    for version, owed_files in owed_by_version.items():
        earlier = log.snapshot(version)
        for owed in owed_files:
            live = as_part_of(current, earlier, earlier.files[owed.path])
            if not choice.may_meet_filter(live):
                account.owed[owed.path] = owed._replace(ruled_out_by=choice.where)
            elif choice.is_requested(live.file.path):
                files.append(live.file)
    return files


def _lost_plain_files_error(current: Snapshot) -> InputError:
    """Return the error for a model that took files for plain ones, of which some are now dead."""
    home = current.version.location
    return InputError(
        f"The model holds files of {home} that are no longer in that table. Fit anew.", file=home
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


def _refuse_vacuumed_files(owed_files: Sequence[ListedFile], current: Snapshot) -> None:
    """Refuse to go on if a file that is needed, though no longer live, has been removed."""
    home = current.version.location
    for file in owed_files:
        with storage_errors("read", file.name, CHECK_ACCESS):
            still_exists = file.location.open().system.exists(file.path)
        if not still_exists:
            raise InputError(
                f"A compaction of {home} mixed new rows with those that the model holds, and a "
                "vacuum has removed the files that told them apart. Fit anew, and next time update "
                "before the vacuum.",
                file=home,
            )
