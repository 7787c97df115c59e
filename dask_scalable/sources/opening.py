"""From whatever a user gives as a source to a table."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from dask_scalable.errors import InputError, without_secrets
from dask_scalable.history import SourceFile, TableVersion
from dask_scalable.notes import Note
from dask_scalable.settings import ReadingSettings
from dask_scalable.sources.arrow_types.kinds import viewless_schema
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.discovery import Discovery
from dask_scalable.sources.formats.files import FileTable
from dask_scalable.sources.formats.ipc import IpcTable
from dask_scalable.sources.formats.names import format_of
from dask_scalable.sources.formats.npy import MappedTable, NpyTable, is_mapped
from dask_scalable.sources.formats.parquet import ParquetTable, Spread
from dask_scalable.sources.formats.text.csv import TextTable
from dask_scalable.sources.formats.text.json_lines import JsonTable
from dask_scalable.sources.objects import databases
from dask_scalable.sources.objects.collections import CollectionTable, is_collection
from dask_scalable.sources.objects.datasets import dataset_batches
from dask_scalable.sources.objects.memory import MemoryTable, is_frame, to_arrow
from dask_scalable.sources.objects.streams import StreamTable, held_if_small
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.locations import Options, fsspec_options
from dask_scalable.sources.table import Table, no_rows_in

AnyTable = TypeVar("AnyTable", bound=Table)

_SQL_NEEDS = "<<sql>> goes with one database as the source. To filter files, give <<where>>."


def places_of(source: Any) -> list[str]:
    """The locations that `source` names, if it is one or a list of them."""
    # The tables of deltalake and pyiceberg know where they are.
    for name in ("table_uri", "metadata_location"):
        source = (
            getattr(source, name)
            if hasattr(type(source), "scan") and hasattr(source, name)
            else source
        )
    places = source if isinstance(source, list | tuple) else [source]
    return (
        list(map(os.fspath, places))
        if all(isinstance(place, str | os.PathLike) for place in places)
        else []
    )


def file_places_of(source: Any) -> list[str]:
    return [place for place in places_of(source) if not place.startswith(databases.SCHEMES)]


def is_database(source: Any) -> bool:
    places = places_of(source)
    return (len(places) == 1 and not file_places_of(places)) or databases.is_connection(source)


def _is_dataset(source: Any) -> bool:
    """Of Hugging Face or of pyarrow, or a scan of pyarrow or pyiceberg."""
    return (
        hasattr(type(source), "with_format")
        or hasattr(type(source), "plan_files")
        or (hasattr(type(source), "count_rows") and hasattr(source, "to_batches"))
    )


def is_relation(source: Any) -> bool:
    """DuckDB's. Which methods its class has depends on the version."""
    return type(source).__name__ == "DuckDBPyRelation"


def is_in_memory(source: Any) -> bool:
    lazy = isinstance(source, Iterator | pa.RecordBatchReader) or hasattr(source, "collect_batches")
    lazy = (
        lazy
        or is_collection(source)
        or (hasattr(type(source), "fetchmany") and not is_relation(source))
        or is_database(source)
        or _is_dataset(source)
    )
    is_stream = (
        hasattr(source, "__arrow_c_stream__")
        and not is_frame(source)
        and not hasattr(source, "dtype")
    )
    return not (lazy or is_stream or places_of(source))


def open_table(
    source: Any,
    storage_options: Options = None,
    settings: ReadingSettings | None = None,
    names: Sequence[str] | None = None,
    only: Callable[[str], bool] | None = None,
    spread: Spread = map,
    pinned: Sequence[TableVersion] = (),
) -> Table:
    """`names` are for the columns of an array, `only` chooses among files by name, and `spread` reads footers."""
    settings = settings or ReadingSettings()
    if places := file_places_of(source):
        if settings.sql is not None or len(places) < len(places_of(source)):
            raise InputError(_SQL_NEEDS)
        name, files = list_source(source, storage_options, settings, pinned)
        if not files:
            raise no_rows_in(name, is_filtered=True)
        if not (files := [file for file in files if only is None or only(file.name)]):
            raise InputError(
                f"None of the job's files is in {name} any more. Restore them, or start again."
            )
        return table_of_files(name, files, settings, spread, names)
    return _filtered(_table(source, settings, names), settings)


def _filtered(table: AnyTable, settings: ReadingSettings) -> AnyTable:
    table.schema = viewless_schema(table.schema)
    table.missing = MissingValues(settings.missing_values) if settings.missing_values else None
    if settings.where is not None:
        from dask_scalable.sources.where import Where

        table.where = Where(settings.where, table.schema)
        table.check(table.where.columns)
    return table


def _table(source: Any, settings: ReadingSettings, names: Sequence[str] | None) -> Table:
    places = places_of(source)
    if is_database(source) and (places or settings.sql or not hasattr(source, "fetchmany")):
        if settings.sql is None:
            raise InputError("A database needs a query. Give <<sql=SELECT ... FROM ...>>.")
        if places:
            return StreamTable(
                databases.url_batches(places[0], settings.sql),
                without_secrets(places[0]),
                texts=settings.text_columns,
            )
        return StreamTable(
            databases.connection_batches(source, settings.sql),
            "the query",
            texts=settings.text_columns,
        )
    if settings.sql is not None or places:
        raise InputError(_SQL_NEEDS)
    if is_collection(source):
        return CollectionTable(source, names)
    if is_mapped(source):
        return MappedTable(source, names)
    if _is_dataset(source):
        return held_if_small(dataset_batches(source), "the dataset", settings.memory)
    if is_relation(source):
        return held_if_small(databases.relation_batches(source), "the relation", settings.memory)
    if is_in_memory(source):
        return MemoryTable(to_arrow(source, names))
    if hasattr(source, "collect_batches"):
        return StreamTable(source.collect_batches())
    if hasattr(source, "__arrow_c_stream__"):
        return StreamTable(pa.RecordBatchReader.from_stream(source))
    if hasattr(source, "fetchmany"):
        return StreamTable(
            databases.cursor_batches(source), "the cursor", texts=settings.text_columns
        )
    return StreamTable(source, names=names, texts=settings.text_columns)


def list_source(
    source: Any,
    storage_options: Options,
    settings: ReadingSettings,
    pinned: Sequence[TableVersion] = (),
    known: Sequence[SourceFile] = (),
    used: Sequence[str] = (),
) -> tuple[str, list[File]]:
    """As `Discovery.files`. A table of deltalake or pyiceberg brings its version and its way to the store."""
    if hasattr(source, "table_uri"):
        storage_options = storage_options or fsspec_options(
            getattr(source, "_storage_options", None) or {}
        )
        settings = (
            replace(settings, table_version=source.version())
            if settings.table_version is None
            else settings
        )
    elif hasattr(source, "metadata_location"):
        storage_options = storage_options or fsspec_options(source.io.properties)
    return Discovery(settings, storage_options, pinned, known, used).files(file_places_of(source))


def table_of_files(
    name: str,
    found: Sequence[File],
    settings: ReadingSettings,
    spread: Spread,
    names: Sequence[str] | None = None,
) -> FileTable:
    files = [file for file in found if file.size]
    if not files:
        raise InputError(f"{name} is empty: it has 0 bytes. Copy or write it again.")
    kinds = {
        "parquet"
        if f.in_table
        else format_of(f.path)
        if settings.format == "auto"
        else settings.format: f
        for f in files
    }
    if len(kinds) > 1:
        one, other, *_ = (file.name for file in kinds.values())
        raise InputError(
            f"{name} holds files of several formats, such as {one} beside {other}. Choose with a glob such as "
            "'*.parquet' or '*.csv'."
        )
    skip = settings.unreadable == "skip"
    readers: dict[str, Callable[[], FileTable]] = {
        "parquet": partial(ParquetTable, name, files, skip, spread),
        "csv": partial(TextTable, name, files, settings),
        "jsonl": partial(JsonTable, name, files, settings),
        "arrow": partial(IpcTable, name, files, skip),
        "npy": partial(NpyTable, name, files, skip, names),
    }
    table = readers[next(iter(kinds))]()
    if empty := [file.name for file in found if not file.size]:
        table.note(Note.of("empty_files", files=empty))
    table.listed = tuple(file.name for file in found)
    return _filtered(table, settings)
