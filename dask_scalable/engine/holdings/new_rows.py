"""The part of a source that a model or a cube does not hold yet."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dask_scalable.engine.holdings.records import by_digest
from dask_scalable.engine.running.runner import Runner
from dask_scalable.errors import Failure, InputError, join_names
from dask_scalable.history import Ledger, SourceFile, TableVersion, is_content_hash
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.formats.files import FileTable, NothingReadable
from dask_scalable.sources.lakes.renaming import ColumnPath
from dask_scalable.sources.opening import list_source_files, open_files, open_table
from dask_scalable.sources.recognition import file_places_of
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.listing import list_files
from dask_scalable.sources.storage.locations import Location, StorageOptions
from dask_scalable.sources.table import Table


class SourceRequest(NamedTuple):
    """A source, and how a job is to open it."""

    source: Any
    storage_options: StorageOptions
    settings: ReadingSettings
    # A job that is taken up again reads only the files, and lake versions, that it began with.
    only: Callable[[str], bool] | None = None
    pinned: Sequence[TableVersion] = ()


class HeldRows(NamedTuple):
    """What a model or a cube has read so far."""

    files: Sequence[SourceFile]
    array_names: Sequence[str]  # for the columns of a source that has no names
    needed_columns: Sequence[ColumnPath]  # which a lake table must still have


def open_new_rows(request: SourceRequest, held: HeldRows, runner: Runner) -> Table | None:
    """Return the files, and pieces of files, that are not held yet; None if there are none.

    A source that is not in files counts as all new.
    """
    source, storage_options, settings, only, pinned = request
    if not file_places_of(source):
        return open_table(source, storage_options, settings, held.array_names)

    name, listing, notes, ledgers = list_source_files(
        source, storage_options, settings, pinned, held.files, held.needed_columns
    )
    for note in notes:
        runner.control.notify(note)
    records = {record.location: record for record in held.files}
    _refuse_changed([file.name for file in listing if _has_changed(file, records.get(file.name))])
    to_open = [file for file in listing if _may_have_new_rows(file, records.get(file.name))]
    if only is not None:
        to_open = [file for file in to_open if only(file.name)]
    if not to_open:
        return None
    try:
        table = open_files(name, to_open, settings, runner.spread, held.array_names)
    except NothingReadable as problem:
        for note in problem.skipped:
            runner.control.notify(note)
        return None

    reopened = [file for file in table.files if file.location in records]
    _refuse_changed(
        [file.location for file in reopened if file.digest != records[file.location].digest]
    )
    unread = _unread_pieces(table, to_open, held.files, storage_options, runner.control.notify)
    table.keep_pieces(unread)
    table.files = _with_ledgers(table.files, ledgers)
    return table if unread else None


def _with_ledgers(
    files: Sequence[SourceFile], ledgers: Mapping[str, Ledger]
) -> tuple[SourceFile, ...]:
    """Return the files, with each lake table's ledger on the first of that table's."""
    remaining = dict(ledgers)
    return tuple(
        file._replace(ledger=remaining.pop(file.table.id, None)) if file.table else file
        for file in files
    )


def _has_changed(file: ListedFile, record: SourceFile | None) -> bool:
    """Return whether the listing alone proves that a held file has other content now."""
    if record is None:
        return False
    if record.size != file.size:
        return True
    are_hashes = is_content_hash(record.mark) and is_content_hash(file.mark())
    return are_hashes and record.mark != file.mark() and not file.lake_entry


def _may_have_new_rows(file: ListedFile, record: SourceFile | None) -> bool:
    if not file.size:
        return False
    if record is None or record.unread:
        return True
    # A file whose ETag or time alone has changed is judged by its footer.
    return record.mark != file.mark() and not file.lake_entry


def _refuse_changed(names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"Changed since the model read it: {join_names(names, 5)}. Old rows cannot be "
            "taken out again: fit anew, or give only the new files."
        )


def _unread_pieces(
    table: FileTable,
    listing: Sequence[ListedFile],
    held: Sequence[SourceFile],
    storage_options: StorageOptions,
    notify: Callable[[Note], None],
) -> Mapping[str, Sequence[int] | None]:
    """Return, by file, the pieces still to be read, or None for all. Copies are left out."""
    held_by_digest = by_digest(held)
    file_by_name = {file.name: file for file in listing}
    unread: dict[str, Sequence[int] | None] = {}
    copies = []
    for record in table.files:
        alike = held_by_digest.get(record.digest, [])
        original = _original_of(file_by_name[record.location], record, alike, storage_options)
        if original is None:
            unread[record.location] = None
        elif original.unread:
            unread[record.location] = original.unread
        elif original.location != record.location:
            copies.append(f"{record.location} (as {original.location})")
    if copies:
        notify(Note.of("copies", join_names(copies, 3)))
    return unread


def _original_of(
    file: ListedFile,
    record: SourceFile,
    alike: Sequence[SourceFile],
    storage_options: StorageOptions,
) -> SourceFile | None:
    """Return the held file that has this file's rows. One of the same name is tried first."""
    for old in sorted(alike, key=lambda old: old.location != record.location):
        if _is_copy(file, record, old, storage_options):
            return old
    return None


def _is_copy(
    file: ListedFile, record: SourceFile, old: SourceFile, storage_options: StorageOptions
) -> bool:
    """Return whether `file`, of which `record` tells, has the rows of the held file `old`.

    Different rows can have equal footers, and equal rows different ETags. Where those leave a
    doubt, some content is compared.
    """
    if (record.size, record.digest) != (old.size, old.digest) or record.is_other_file_of_table(old):
        return False
    if (old.mark and record.mark == old.mark) or record.location == old.location:
        return True
    if record.table or old.table:
        return record.has_content_of(old)
    if old.mark.startswith("bytes"):
        return file.content_mark() == old.mark
    original = _listed_now(old.location, storage_options)
    if original is None or original.mark() != old.mark:
        # The original is gone or replaced, so it has been moved here.
        return True
    return original.content_mark() == file.content_mark()


def _listed_now(location: str, storage_options: StorageOptions) -> ListedFile | None:
    """Return the file that is at `location` now, or None. A failing store is not taken for None."""
    try:
        listing = list_files(Location.of(location, storage_options))
    except Failure:
        raise
    except InputError:
        return None
    return next(iter(listing.files), None)
