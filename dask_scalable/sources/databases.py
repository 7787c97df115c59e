"""The rows of a SQL query as batches, through ADBC or DB-API."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from dask_scalable.errors import InputError, needs_extra, without_secrets

SCHEMES = ("postgresql://", "postgres://", "sqlite://")
_FETCHED_VALUES = 200_000


def url_batches(url: str, sql: str) -> Iterator[pa.Table | pa.RecordBatch]:
    """The connection is read-only, and ends with the batches."""
    secret = urlsplit(url).password or os.environ.get("PGPASSWORD")
    with _database_errors(without_secrets(url), secret):
        if url.startswith("sqlite://"):
            # As in SQLAlchemy: sqlite:///relative.db and sqlite:////absolute.db.
            path = Path(url.removeprefix("sqlite://").removeprefix("/")).absolute()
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


def connection_batches(connection: Any, sql: str) -> Iterator[pa.Table | pa.RecordBatch]:
    # Without a name, psycopg's cursor would load the whole result.
    options = (
        {"name": "dask_scalable", "withhold": connection.autocommit}
        if "psycopg" in str(type(connection).__mro__)
        else {}
    )
    with _database_errors("the database"), closing(connection.cursor(**options)) as cursor:
        cursor.execute(sql)
        yield from _fetched(cursor)


def cursor_batches(cursor: Any) -> Iterator[pa.Table | pa.RecordBatch]:
    with _database_errors("the cursor"):
        yield from _fetched(cursor)


def _fetched(cursor: Any) -> Iterator[pa.Table | pa.RecordBatch]:
    if hasattr(cursor, "fetch_record_batch"):
        yield from map(_with_numerics, cursor.fetch_record_batch())
        return
    rows = cursor.fetchmany(1000)
    if cursor.description is None:
        raise InputError("The SQL gives no table. Give a SELECT.")
    names = [str(column[0]) for column in cursor.description]
    while rows:
        columns = zip(*(row.values() if isinstance(row, dict) else row for row in rows), strict=True)
        yield pa.Table.from_arrays(list(map(_array, names, columns)), names)
        rows = cursor.fetchmany(max(_FETCHED_VALUES // len(names), 1))


def _array(name: str, values: tuple[Any, ...]) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as problem:
        raise InputError(
            f"Column {name!r} mixes types: {problem}. Give it one with CAST or NULLIF.", column=name
        ) from None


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
