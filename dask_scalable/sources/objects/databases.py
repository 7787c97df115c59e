"""The rows of a SQL query as batches, through ADBC or DB-API."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from dask_scalable.errors import InputError, needs_extra, without_secrets
from dask_scalable.sources.objects.memory import of_objects

SCHEMES = ("postgresql://", "postgres://", "sqlite://", "duckdb://")
_FETCHED_VALUES = 200_000
_NO_TABLE = "The SQL gives no table. Give a SELECT."


def url_batches(url: str, sql: str) -> Iterator[pa.Table | pa.RecordBatch]:
    """The connection is read-only, and ends with the batches."""
    secret = urlsplit(url).password or os.environ.get("PGPASSWORD")
    with _database_errors(without_secrets(url), secret):
        # As in SQLAlchemy: sqlite:///relative.db and sqlite:////absolute.db.
        path = Path(url.partition("://")[2].removeprefix("/")).absolute()
        if url.startswith("duckdb://"):
            with needs_extra("sql", "Reading DuckDB"):
                import duckdb
            with duckdb.connect(path, read_only=True) as database:
                yield from connection_batches(database, sql)
            return
        if url.startswith("sqlite://"):
            connection: Any = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
        else:
            with needs_extra("sql", "Reading PostgreSQL"):
                from adbc_driver_postgresql import dbapi
            connection = dbapi.connect(url)
            with connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION READ ONLY")
        with closing(connection), closing(connection.cursor()) as cursor:
            cursor.execute(sql)
            yield from _fetched(cursor)


def is_connection(source: Any) -> bool:
    """Of DB-API, or an engine, connection or session of SQLAlchemy."""
    return any(
        hasattr(type(source), name)
        for name in ("cursor", "raw_connection", "exec_driver_sql", "get_bind")
    )


def connection_batches(connection: Any, sql: str) -> Iterator[pa.Table | pa.RecordBatch]:
    if hasattr(connection, "cursor") and not hasattr(connection, "from_arrow"):
        yield from _by_cursor(connection, sql)
        return
    with _database_errors("the database"), ExitStack() as stack:
        if hasattr(connection, "from_arrow"):
            # A cursor of DuckDB would not see the connection's temporary views and registered frames.
            yield from relation_batches(connection.sql(sql))
            return
        if hasattr(connection, "raw_connection"):
            connection = stack.enter_context(connection.connect())
        connection = connection.connection() if hasattr(connection, "get_bind") else connection
        options = {"stream_results": True, "no_parameters": True}
        yield from _fetched(
            stack.enter_context(connection.exec_driver_sql(sql, execution_options=options))
        )


def _by_cursor(connection: Any, sql: str) -> Iterator[pa.Table | pa.RecordBatch]:
    # Without a name, psycopg's cursor would load the whole result.
    options = (
        {"name": "dask_scalable", "withhold": connection.autocommit}
        if "psycopg" in str(type(connection).__mro__)
        else {}
    )
    with _database_errors("the database"), closing(connection.cursor(**options)) as cursor:
        cursor.execute(sql)
        yield from _fetched(cursor)


def relation_batches(relation: Any) -> Iterator[pa.RecordBatch]:
    if relation is None:
        raise InputError(_NO_TABLE)
    with _database_errors("the database"):
        yield from pa.RecordBatchReader.from_stream(relation)


def cursor_batches(cursor: Any) -> Iterator[pa.Table | pa.RecordBatch]:
    with _database_errors("the cursor"):
        yield from _fetched(cursor)


def _fetched(cursor: Any) -> Iterator[pa.Table | pa.RecordBatch]:
    if hasattr(cursor, "fetch_record_batch"):
        yield from map(_with_numerics, cursor.fetch_record_batch())
        return
    rows = cursor.fetchmany(1000)
    is_result = hasattr(cursor, "keys")  # of SQLAlchemy
    if not is_result and cursor.description is None:
        raise InputError(_NO_TABLE)
    names = list(
        map(str, cursor.keys() if is_result else (column[0] for column in cursor.description))
    )
    while rows:
        columns = zip(
            *(row.values() if isinstance(row, dict) else row for row in rows), strict=True
        )
        yield pa.Table.from_arrays(
            [
                of_objects(*own, "Give it one with CAST or NULLIF.")
                for own in zip(names, columns, strict=True)
            ],
            names,
        )
        rows = cursor.fetchmany(max(_FETCHED_VALUES // len(names), 1))


def _with_numerics(batch: pa.RecordBatch) -> pa.RecordBatch:
    """ADBC hands over PostgreSQL's NUMERIC as text, which would become categories."""
    for position, column in enumerate(batch.schema):
        if (column.metadata or {}).get(b"ADBC:postgresql:typname") == b"numeric":
            values = getattr(batch[position], "storage", batch[position])
            batch = batch.set_column(position, column.name, values.cast(pa.float64()))
    return batch


@contextmanager
def _database_errors(name: str, secret: str | None = None) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as problem:  # each driver has exceptions of its own
        cause = " ".join(str(problem).split())
        for spelling in filter(None, [secret, unquote(secret or "")]):
            cause = cause.replace(spelling, "***")
        raise InputError(
            f"Cannot read {name}: {cause.rstrip('.')}. Check the address, the login and the SQL."
        ) from None
