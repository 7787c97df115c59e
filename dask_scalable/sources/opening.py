"""Open whatever a user gives as a source, and return it as a `Table`.

Start with `open_table`. Files are listed by `list_source_files` and opened by `open_files`; any
other source is an object, for which there is a table in `objects/`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from dask_scalable.errors import InputError, without_secrets
from dask_scalable.history import SourceFile, TableVersion
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.kinds import schema_without_views
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.discovery import Discovery, SourceListing
from dask_scalable.sources.formats.files import FileTable
from dask_scalable.sources.formats.ipc import IpcTable
from dask_scalable.sources.formats.names import format_of
from dask_scalable.sources.formats.npy import MappedTable, NpyTable, is_mapped
from dask_scalable.sources.formats.parquet import ParquetTable, Spread
from dask_scalable.sources.formats.text.csv import CsvTable
from dask_scalable.sources.formats.text.json_lines import JsonTable
from dask_scalable.sources.lakes.renaming import ColumnPath
from dask_scalable.sources.objects import databases
from dask_scalable.sources.objects.collections import CollectionTable, is_collection
from dask_scalable.sources.objects.datasets import dataset_batches
from dask_scalable.sources.objects.memory import MemoryTable, to_arrow
from dask_scalable.sources.objects.streams import StreamTable, hold_or_stream
from dask_scalable.sources.recognition import (
    file_places_of,
    is_database,
    is_dataset,
    is_in_memory,
    is_relation,
    places_of,
)
from dask_scalable.sources.storage.changes import refusing_changes, stamped
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.locations import StorageOptions, fsspec_options
from dask_scalable.sources.table import Table, no_rows_error

_SQL_NEEDS_ONE_DATABASE = (
    "<<sql>> goes with one database as the source. To filter files, give <<where>>."
)


def open_table(
    source: Any,
    storage_options: StorageOptions = None,
    settings: ReadingSettings | None = None,
    names: Sequence[str] | None = None,
    *,
    only: Callable[[str], bool] | None = None,
    spread: Spread = map,
    pinned: Sequence[TableVersion] = (),
) -> Table:
    """Return the table in a source, with the settings' filter and missing values attached.

    Parameters
    ----------
    source
        Paths or URLs, a database, or an object that holds or yields rows.
    storage_options
        Options for fsspec.
    settings
        How to read the source.
    names
        Names for the columns of an array.
    only
        Tells by a file's name whether to read it. A resumed job keeps to its files with this.
    spread
        Runs the reading of Parquet footers, as `map` would, but perhaps on the workers.
    pinned
        The versions of lake tables that a resumed job began with.
    """
    settings = settings or ReadingSettings()
    file_places = file_places_of(source)
    if not file_places:
        table = _table_of_object(source, settings, names)
        _apply_settings(table, settings)
        return table

    names_a_database = len(file_places) < len(places_of(source))
    if settings.sql is not None or names_a_database:
        raise InputError(_SQL_NEEDS_ONE_DATABASE)
    name, files, notes, _ = list_source_files(source, storage_options, settings, pinned)
    if not files:
        raise no_rows_error(name, is_filtered=True)
    if only is not None:
        files = [file for file in files if only(file.name)]
    if not files:
        raise InputError(
            f"None of the job's files is in {name} any more. Restore them, or start again."
        )
    file_table = open_files(name, files, settings, spread, names)
    for note in notes:
        file_table.add_note(note)
    return file_table


def list_source_files(
    source: Any,
    storage_options: StorageOptions,
    settings: ReadingSettings,
    pinned: Sequence[TableVersion] = (),
    known: Sequence[SourceFile] = (),
    used: Sequence[ColumnPath] = (),
) -> SourceListing:
    """Return a name for the source, and its files. `Discovery` explains the last three arguments.

    A table object of deltalake or pyiceberg brings its version, and its options for the store.
    """
    is_delta_object = hasattr(source, "table_uri")
    is_iceberg_object = hasattr(source, "metadata_location")
    if is_delta_object:
        if not storage_options:
            delta_options = getattr(source, "_storage_options", None)
            storage_options = fsspec_options(delta_options or {})
        if settings.table_version is None:
            settings = replace(settings, table_version=source.version())
    elif is_iceberg_object and not storage_options:
        storage_options = fsspec_options(source.io.properties)

    discovery = Discovery(
        settings, storage_options, pinned=pinned, known_files=known, used_columns=used
    )
    return discovery.find_files(file_places_of(source))


def open_files(
    name: str,
    listed_files: Sequence[ListedFile],
    settings: ReadingSettings,
    spread: Spread,
    names: Sequence[str] | None = None,
) -> FileTable:
    """Open the files with the reader of their format. Files of 0 bytes only get a note."""
    files = stamped([file for file in listed_files if file.size])
    if not files:
        raise InputError(f"{name} is empty: it has 0 bytes. Copy or write it again.")

    skip_unreadable = settings.unreadable == "skip"
    readers: dict[str, Callable[[], FileTable]] = {
        "parquet": partial(ParquetTable, name, files, skip_unreadable, spread),
        "csv": partial(CsvTable, name, files, settings),
        "jsonl": partial(JsonTable, name, files, settings),
        "arrow": partial(IpcTable, name, files, skip_unreadable),
        "npy": partial(NpyTable, name, files, skip_unreadable, names),
    }
    file_format = _common_format(name, files, settings.format)
    with refusing_changes(files):
        table = readers[file_format]()

    empty_files = [file.name for file in listed_files if not file.size]
    if empty_files:
        table.add_note(Note.of("empty_files", files=empty_files))
    table.listed_names = tuple(file.name for file in listed_files)
    _apply_settings(table, settings)
    return table


def _common_format(name: str, files: Sequence[ListedFile], format_setting: str) -> str:
    """Return the format that all the files have, and refuse a mix."""
    example_by_format = {_file_format(file, format_setting): file.name for file in files}
    if len(example_by_format) > 1:
        first, second, *_ = example_by_format.values()
        raise InputError(
            f"{name} holds files of several formats, such as {first} beside {second}. "
            "Choose with a glob such as '*.parquet' or '*.csv'."
        )
    return next(iter(example_by_format))


def _file_format(file: ListedFile, format_setting: str) -> str:
    """Return one file's format. Those of a lake table are Parquet, whatever the setting says."""
    if file.lake_entry is not None:
        return "parquet"
    if format_setting == "auto":
        return format_of(file.path)
    return format_setting


def _apply_settings(table: Table, settings: ReadingSettings) -> None:
    """Give a newly opened table its declared missing values and its filter."""
    # `Partition.batches` converts Arrow's view types, so the schema must do without them too.
    table.schema = schema_without_views(table.schema)
    if settings.missing_values:
        table.missing = MissingValues(settings.missing_values)
    if settings.where is not None:
        from dask_scalable.sources.where import Where

        table.where = Where(settings.where, table.schema)
        table.check_columns(table.where.columns)


def _table_of_object(source: Any, settings: ReadingSettings, names: Sequence[str] | None) -> Table:
    """Return the table of a source that is not files."""
    if _needs_query(source, settings):
        return _table_of_query(source, settings)
    if settings.sql is not None or places_of(source):
        raise InputError(_SQL_NEEDS_ONE_DATABASE)

    table: Table
    if is_collection(source):
        table = CollectionTable(source, names)
    elif is_mapped(source):
        table = MappedTable(source, names)
    elif is_dataset(source):
        table = hold_or_stream(dataset_batches(source), "the dataset", settings.memory)
    elif is_relation(source):
        table = hold_or_stream(databases.relation_batches(source), "the relation", settings.memory)
    elif is_in_memory(source):
        table = MemoryTable(to_arrow(source, names))
    else:
        table = _table_of_stream(source, settings, names)
    return table


def _needs_query(source: Any, settings: ReadingSettings) -> bool:
    """Return whether the source is a database that has yet to be asked for its rows."""
    if not is_database(source):
        return False
    # Without a query, a connection that can fetch rows is read as a cursor.
    is_cursor = hasattr(source, "fetchmany") and not settings.sql
    return not is_cursor


def _table_of_query(database: Any, settings: ReadingSettings) -> StreamTable:
    """Return the result of the settings' query, from a database's URL or a connection to it."""
    if settings.sql is None:
        raise InputError("A database needs a query. Give <<sql=SELECT ... FROM ...>>.")
    if urls := places_of(database):
        (url,) = urls
        batches = databases.url_batches(url, settings.sql)
        return StreamTable(batches, without_secrets(url), texts=settings.text_columns)
    batches = databases.connection_batches(database, settings.sql)
    return StreamTable(batches, "the query", texts=settings.text_columns)


def _table_of_stream(
    source: Any, settings: ReadingSettings, names: Sequence[str] | None
) -> StreamTable:
    """Return the table of a Polars lazy frame, an Arrow stream, a cursor or an iterator."""
    if hasattr(source, "collect_batches"):
        return StreamTable(source.collect_batches())
    if hasattr(source, "__arrow_c_stream__"):
        return StreamTable(pa.RecordBatchReader.from_stream(source))
    if hasattr(source, "fetchmany"):
        batches = databases.cursor_batches(source)
        return StreamTable(batches, "the cursor", texts=settings.text_columns)
    return StreamTable(source, names=names, texts=settings.text_columns)
