"""From whatever a user gives as a source to a table."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from dask_scalable.errors import InputError, listed, without_secrets
from dask_scalable.notes import Note
from dask_scalable.settings import Settings
from dask_scalable.sources import databases
from dask_scalable.sources.collections import CollectionTable, is_collection
from dask_scalable.sources.files import FileTable
from dask_scalable.sources.listing import File, list_files, with_partition_columns
from dask_scalable.sources.locations import Location, Options
from dask_scalable.sources.memory import MemoryTable, is_frame, to_arrow
from dask_scalable.sources.parquet import ParquetTable, Spread
from dask_scalable.sources.streams import StreamTable
from dask_scalable.sources.table import Table
from dask_scalable.sources.text.table import TextTable, is_text

AnyTable = TypeVar("AnyTable", bound=Table)

_SQL_NEEDS = "<<sql>> goes with one postgresql:// or sqlite:/// source, and no other. To filter files, give <<where>>."


def places_of(source: Any) -> list[str]:
    """The locations that `source` names, if it is one or a list of them."""
    places = source if isinstance(source, list | tuple) else [source]
    return list(map(os.fspath, places)) if all(isinstance(place, str | os.PathLike) for place in places) else []


def file_places_of(source: Any) -> list[str]:
    return [place for place in places_of(source) if not place.startswith(databases.SCHEMES)]


def is_database(source: Any) -> bool:
    places = places_of(source)
    return (len(places) == 1 and not file_places_of(places)) or hasattr(type(source), "cursor")


def is_in_memory(source: Any) -> bool:
    lazy = isinstance(source, Table | Iterator | pa.RecordBatchReader) or hasattr(source, "collect_batches")
    lazy = lazy or is_collection(source) or hasattr(type(source), "fetchmany") or is_database(source)
    is_stream = hasattr(source, "__arrow_c_stream__") and not is_frame(source) and not hasattr(source, "dtype")
    return not (lazy or is_stream or places_of(source))


def open_table(
    source: Any,
    storage_options: Options = None,
    settings: Settings | None = None,
    names: Sequence[str] | None = None,
    only: Callable[[str], bool] | None = None,
    spread: Spread = map,
) -> Table:
    """`names` are for the columns of an array, `only` chooses among files by name, and `spread` reads footers."""
    if isinstance(source, Table):
        return source
    settings = settings or Settings()
    if places := file_places_of(source):
        if settings.sql is not None or len(places) < len(places_of(source)):
            raise InputError(_SQL_NEEDS)
        name, files = list_source(places, storage_options, settings)
        return table_of_files(name, [file for file in files if only is None or only(file.name)], settings, spread)
    return _filtered(_table(source, settings, names), settings)


def _filtered(table: AnyTable, settings: Settings) -> AnyTable:
    if settings.where is not None:
        from dask_scalable.sources.where import Where

        table.where = Where(settings.where, table.schema)
        table.check(table.where.columns)
    return table


def _table(source: Any, settings: Settings, names: Sequence[str] | None) -> Table:
    places = places_of(source)
    if is_database(source) and (places or settings.sql or not hasattr(source, "fetchmany")):
        if settings.sql is None:
            raise InputError("A database needs a query. Give <<sql=SELECT ... FROM ...>>.")
        if places:
            return StreamTable(databases.url_batches(places[0], settings.sql), without_secrets(places[0]))
        return StreamTable(databases.connection_batches(source, settings.sql), "the query")
    if settings.sql is not None or places:
        raise InputError(_SQL_NEEDS)
    if is_collection(source):
        return CollectionTable(source, names)
    if is_in_memory(source):
        return MemoryTable(to_arrow(source, names))
    if hasattr(source, "collect_batches"):
        return StreamTable(source.collect_batches())
    if hasattr(source, "__arrow_c_stream__"):
        return StreamTable(pa.RecordBatchReader.from_stream(source))
    if hasattr(source, "fetchmany"):
        return StreamTable(databases.cursor_batches(source), "the cursor")
    return StreamTable(source, names=names)


def list_source(places: Sequence[str], storage_options: Options, settings: Settings) -> tuple[str, list[File]]:
    """(a name for the table, its files)."""
    locations = [Location.of(place, storage_options) for place in places]
    name, found = listed(map(str, locations), 3), [file for location in locations for file in list_files(location)]
    if len({file.name if file.is_remote else os.path.realpath(file.name) for file in found}) < len(found):
        raise InputError(f"{name} names a file twice, which would count its rows twice. Name it once.")
    return name, with_partition_columns(found, settings.categorical)


def table_of_files(name: str, found: Sequence[File], settings: Settings, spread: Spread) -> FileTable:
    if not found:
        raise InputError(f"None of the job's files is in {name} any more. Restore them, or start again.")
    files = [file for file in found if file.size]
    if not files:
        raise InputError(f"{name} is empty: it has 0 bytes. Copy or write it again.")
    texts = [is_text(file.path) if settings.format == "auto" else settings.format == "csv" for file in files]
    if all(texts):
        table: FileTable = TextTable(name, files, settings)
    elif any(texts):
        raise InputError(
            f"{name} holds text, such as {files[texts.index(True)].name}, beside other files, such as "
            f"{files[texts.index(False)].name}. Choose with a glob such as '*.parquet' or '*.csv'."
        )
    else:
        table = ParquetTable(name, files, settings.unreadable == "skip", spread)
    if empty := [file.name for file in found if not file.size]:
        table.note(Note.of("empty_files", files=empty))
    table.listed = tuple(file.name for file in found)
    return _filtered(table, settings)
