"""The rows of a SQL query as batches, through ADBC, DB-API, SQLAlchemy or DuckDB.

Drivers are told apart by their methods, so that none has to be installed or imported.
"""

import os
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from dask_scalable.errors import InputError, needs_extra, without_secrets
from dask_scalable.secret_search import find_secrets, find_secrets_in_sql, secrets_given
from dask_scalable.sources.objects.database_values import (
    load_infinite_times_as_none,
    with_plain_values,
)
from dask_scalable.sources.objects.memory import array_of_objects

SCHEMES = ("postgresql://", "postgres://", "sqlite://", "duckdb://")

_QueryBatches = Iterator[pa.Table | pa.RecordBatch]

# The first fetch is by rows, since the number of columns may not be known before it.
_FIRST_FETCH_ROWS = 1000
_FETCH_VALUES = 200_000
_NO_TABLE = "The SQL gives no table. Give a SELECT."
# A login, if any, that needs no encoding; then the hosts, the database and the parameters.
_WELL_FORMED_URL = re.compile(
    r"\w+://(?:(?:[^/@%\s]|%[0-9A-Fa-f]{2})*@)?"
    r"(?:(?:[\w.%-]*|\[[^]]*\])(?::\d+)?,?)*+"
    r"(?:/[^/?]*)?(?:\?\w+=.*)?"
)
_ENCODED_CHARACTER = re.compile(r"%25([0-9A-Fa-f]{2})")


def url_batches(url: str, sql: str) -> _QueryBatches:
    """Yield a query's rows through a read-only connection, which ends with the batches."""
    secrets = secrets_given(url, {"password": os.environ.get("PGPASSWORD")})
    for secret in find_secrets_in_sql(sql):
        secrets.append(sql[secret.start : secret.stop])
    with _database_errors(without_secrets(url), secrets):
        if url.startswith("duckdb://"):
            with needs_extra("sql", "Reading DuckDB"):
                import duckdb
            with duckdb.connect(_path_in(url), read_only=True) as database:
                yield from connection_batches(database, sql)
            return
        connection = _connect_read_only(url)
        with closing(connection), closing(connection.cursor()) as cursor:
            _execute(cursor, sql)
            yield from _fetch_batches(cursor)


def is_connection(source: Any) -> bool:
    """Tell whether this is a DB-API connection, or SQLAlchemy's engine, connection or session."""
    methods = ("cursor", "raw_connection", "exec_driver_sql", "get_bind")
    return any(hasattr(type(source), method) for method in methods)


def connection_batches(connection: Any, sql: str) -> _QueryBatches:
    """Yield a query's rows through a connection that the user made, and leave it open."""
    if hasattr(connection, "from_arrow"):
        return _duckdb_batches(connection, sql)
    if hasattr(connection, "cursor"):
        return _db_api_batches(connection, sql)
    return _sqlalchemy_batches(connection, sql)


def relation_batches(relation: Any) -> Iterator[pa.RecordBatch]:
    """Yield the rows of a DuckDB relation. A statement without a result gives None for one."""
    if relation is None:
        raise InputError(_NO_TABLE)
    with _database_errors("the database"):
        yield from map(with_plain_values, pa.RecordBatchReader.from_stream(relation))


def cursor_batches(cursor: Any) -> _QueryBatches:
    """Yield the rows of a cursor on which the user has executed a query."""
    with _database_errors("the cursor"):
        yield from _fetch_batches(cursor)


def _path_in(url: str) -> Path:
    """Return a database's file, as SQLAlchemy reads sqlite:///relative and sqlite:////absolute."""
    after_scheme = url.partition("://")[2]
    return Path(after_scheme.removeprefix("/")).absolute()


def _connect_read_only(url: str) -> Any:
    """Return a DB-API connection to SQLite or PostgreSQL that cannot change the database."""
    if url.startswith("sqlite://"):
        return sqlite3.connect(f"{_path_in(url).as_uri()}?mode=ro", uri=True)
    with needs_extra("sql", "Reading PostgreSQL"):
        from adbc_driver_postgresql import dbapi
    connection = dbapi.connect(_with_encoded_password(url))
    with connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION READ ONLY")
    return connection


def _with_encoded_password(url: str) -> str:
    """Encode a password that was pasted as it is, lest a part of it be looked up as a host."""
    if _WELL_FORMED_URL.fullmatch(url):
        return url
    for secret in find_secrets(url):
        if secret.kind == "password":
            encoded = quote(url[secret.start : secret.stop], safe="")
            encoded_once = _ENCODED_CHARACTER.sub(r"%\1", encoded)
            return url[: secret.start] + encoded_once + url[secret.stop :]
    return url


def _duckdb_batches(connection: Any, sql: str) -> _QueryBatches:
    with _database_errors("the database"):
        # A cursor of DuckDB would not see the connection's temporary views and registered frames.
        yield from relation_batches(connection.sql(sql))


def _db_api_batches(connection: Any, sql: str) -> _QueryBatches:
    options = {}
    if "psycopg" in str(type(connection).__mro__):
        # Without a name, psycopg's cursor would load the whole result.
        options = {"name": "dask_scalable", "withhold": connection.autocommit}
    with _database_errors("the database"), closing(connection.cursor(**options)) as cursor:
        if hasattr(cursor, "adapters"):  # of psycopg 3
            load_infinite_times_as_none(cursor)
        _execute(cursor, sql)
        yield from _fetch_batches(cursor)


def _sqlalchemy_batches(source: Any, sql: str) -> _QueryBatches:
    """Yield a query's rows through an engine, a session or a connection of SQLAlchemy."""
    with _database_errors("the database"), ExitStack() as stack:
        connection = source
        if hasattr(source, "raw_connection"):  # an engine
            connection = stack.enter_context(source.connect())
        elif hasattr(source, "get_bind"):  # a session
            connection = source.connection()
        options = {"stream_results": True, "no_parameters": True}
        result = stack.enter_context(connection.exec_driver_sql(sql, execution_options=options))
        yield from _fetch_batches(result)


def _fetch_batches(cursor: Any) -> _QueryBatches:
    """Yield the rows of an executed cursor, or of a result of SQLAlchemy."""
    if hasattr(cursor, "fetch_record_batch"):
        yield from map(with_plain_values, cursor.fetch_record_batch())
        return
    rows = cursor.fetchmany(_FIRST_FETCH_ROWS)
    names = _column_names(cursor)
    while rows:
        yield _table_of_rows(rows, names)
        rows = cursor.fetchmany(max(_FETCH_VALUES // len(names), 1))


def _column_names(cursor: Any) -> list[str]:
    if hasattr(cursor, "keys"):  # a result of SQLAlchemy
        return list(map(str, cursor.keys()))
    if cursor.description is None:
        raise InputError(_NO_TABLE)
    return [str(column[0]) for column in cursor.description]


def _table_of_rows(rows: Sequence[Any], names: list[str]) -> pa.Table:
    """Convert fetched rows, which are sequences or dicts, into a table."""
    row_values = (row.values() if isinstance(row, dict) else row for row in rows)
    columns = zip(*row_values, strict=True)
    arrays = [
        array_of_objects(name, values, remedy="Give it one with CAST or NULLIF.")
        for name, values in zip(names, columns, strict=True)
    ]
    return pa.Table.from_arrays(arrays, names)


def _bare_statement(sql: str) -> str:
    """Return SQL without the semicolons and comments at its end."""
    import sqlglot

    try:
        tokens = sqlglot.tokenize(sql, "postgres")
    except sqlglot.TokenError:
        # The database will name the fault.
        return sql
    while tokens and tokens[-1].token_type == sqlglot.TokenType.SEMICOLON:
        tokens.pop()
    return sql[: tokens[-1].end + 1] if tokens else sql


def _execute(cursor: Any, sql: str) -> None:
    """Run a query. ADBC's driver for PostgreSQL puts it inside COPY (...)."""
    is_adbc = hasattr(cursor, "adbc_statement")
    if is_adbc and cursor.connection.adbc_get_info()["vendor_name"] == "PostgreSQL":
        sql = _bare_statement(sql)
    cursor.execute(sql)


@contextmanager
def _database_errors(name: str, secrets: Sequence[str] = ()) -> Iterator[None]:
    """Turn a driver's exceptions into an `InputError` that shows none of the `secrets`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as problem:  # each driver has exceptions of its own
        cause = " ".join(without_secrets(str(problem), secrets).split())
        raise InputError(
            f"Cannot read {name}: {cause.rstrip('.')}. Check the address, the login and the SQL."
        ) from None
