"""Seeded tables with awkward names and values, and the databases that are asked about them."""

import unicodedata
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow import types

N_ROWS = 240
ROW = "row number"
ZONES = ("UTC", "America/New_York", "Asia/Kathmandu")
MARKERS = ("-999", "-99.9", "?", "1900-01-01", "1999-12-31T23:00:00-02:00")

_NAMES = (
    *("x", "t", "order", "costs", "two words", " x", 'say "x"', "it's", "back\\", "a.b", "a[1]"),
    *("100%", "$1", "{}", "x; --", "new\nline", "\x1b[31m", "caf\xe9", "cafe\u0301", "名前"),
)
_TEXTS = (
    *("", " ", "a", "A", "a ", "it's", '"', "\\", "\\'", "\\n", "100%", "$1", "{}", "--", "NULL"),
    *("(other)", "line\r\nbreak", "\x1b[31mred", "\u202eright", "no\xa0break", "😀", "한글"),
    *("caf\xe9", "\xc5ngstr\xf6m"),
)


class AwkwardTable(NamedTuple):
    table: pa.Table
    options: dict  # for `fit`


def awkward_table(seed):
    """Return a table of a few columns that tell three groups apart, though not cleanly."""
    random = np.random.default_rng(seed)
    # The first column's sort goes by the seed, so that a run of seeds has them all.
    makers = [COLUMN_MAKERS[seed % len(COLUMN_MAKERS)]]
    makers += list(random.choice(COLUMN_MAKERS, random.integers(3)))
    names = [_NAMES[pick] for pick in random.permutation(len(_NAMES))[: len(makers)]]
    columns = {name: maker(_Column(random)) for name, maker in zip(names, makers, strict=True)}
    options = {
        "k": int(random.integers(2, 6)),
        "columns": names,
        "categorical": [name for name, maker in zip(names, makers, strict=True) if maker in _CODES],
        "missing_values": MARKERS,
        "algorithm": str(random.choice(["kmeans", "kmeans", "auto"])),
    }
    return AwkwardTable(pa.table(columns), options)


class _Column:
    """Draws the values of one column."""

    def __init__(self, random):
        self.random = random

    def steps(self):
        """Return whole numbers around 10, 20 and 30. So many tie with any round threshold."""
        groups = np.arange(N_ROWS) % 3
        return (10 * groups + self.random.integers(3, 18, N_ROWS)).tolist()

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def array(self, values, data_type, gaps=()):
        """Return the values with null, and some sorts of `gaps`, in a few rows, or in none."""
        values = list(values)
        for gap in (None, *gaps):
            if self.random.random() < 0.6:
                for row in self.random.integers(N_ROWS, size=self.pick([4, 30])):
                    values[row] = gap
        return pa.array(values, data_type)


def _floats(column, data_type=None):
    unit = column.pick([0.1, -0.7, 1 / 3, 1e-9, 1e20])
    values = [float(f"{step * unit:.16g}") for step in column.steps()]
    return column.array(values, data_type or pa.float64(), [np.nan, np.inf, -np.inf, -99.9])


def _float32s(column):
    return _floats(column, pa.float32())


def _integers(column):
    return column.array(column.steps(), pa.int16(), [-999])


def _huge_integers(column):
    start, data_type = column.pick([(2**60, pa.int64()), (2**63, pa.uint64())])
    return column.array([start + step * 10**15 for step in column.steps()], data_type)


def _decimals(column):
    values = [Decimal(step) * Decimal("0.07") for step in column.steps()]
    return column.array(values, pa.decimal128(column.pick([6, 38]), 2), [Decimal("-99.9")])


def _dates(column):
    days = [date(2024, 2, 20) + timedelta(step) for step in column.steps()]
    return column.array(days, pa.date32(), [date(1900, 1, 1), date(1999, 12, 31)])


def _naive_times(column, zone=None):
    # They span the hour that New York's clocks skip.
    unit = column.pick([timedelta(milliseconds=250), timedelta(minutes=20), timedelta(days=2)])
    moments = [datetime(2024, 3, 10, 2, 30) + (step - 20) * unit for step in column.steps()]
    return column.array(moments, pa.timestamp("us", zone), [datetime(2000, 1, 1, 1)])


def _zoned_times(column):
    return _naive_times(column, column.pick(["UTC", "Asia/Tokyo"]))


def _booleans(column):
    return column.array([step > 18 for step in column.steps()], pa.bool_())


def _texts(column):
    texts = [_TEXTS[pick] for pick in column.random.permutation(len(_TEXTS))]
    values = [
        unicodedata.normalize(column.pick(["NFC", "NFD"]), texts[step // 5])
        for step in column.steps()
    ]
    return column.array(values, pa.string(), ["?", "-999.0"])


def _integer_codes(column):
    return column.array([2**60 + step // 6 for step in column.steps()], pa.int64(), [-999])


def _float_codes(column):
    data_type = column.pick([pa.float32(), pa.float64()])
    values = [step // 4 * 0.1 for step in column.steps()]
    return column.array(values, data_type, [np.nan, np.inf, -99.9])


def _date_codes(column):
    days = [date(2024, 1, 1 + step // 6) for step in column.steps()]
    return column.array(days, pa.date32(), [date(1900, 1, 1)])


def _short_lists(column):
    elements = column.pick([_floats, _float32s, _integers])(column)
    pairs = zip(elements.to_pylist(), column.steps(), strict=True)
    return column.array(map(list, pairs), pa.list_(elements.type))


def _structs(column):
    names = [_NAMES[pick] for pick in column.random.permutation(len(_NAMES))[:2]]
    makers = [_floats, _float32s, _zoned_times, _naive_times, _dates, _texts, _booleans, _structs]
    fields = [column.pick(makers)(column) for _ in names]
    is_null = pa.array(column.random.random(N_ROWS) < 0.05)
    return pa.StructArray.from_arrays(fields, names, mask=is_null)


_CODES = (_integer_codes, _float_codes, _date_codes)
COLUMN_MAKERS = (
    *(_floats, _float32s, _integers, _huge_integers, _decimals, _dates, _naive_times),
    *(_zoned_times, _booleans, _texts, _short_lists, _structs, *_CODES),
)


def _numbered(table):
    return table.append_column(ROW, pa.array(np.arange(len(table))))


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


class _Database:
    """A database with one table, t."""

    def values_of(self, expression, zone="UTC"):
        """Return the expression's value in each row, in a session with this time zone."""
        self.connection.execute(f"SET TIME ZONE '{zone}'")
        rows = self.connection.execute(f"SELECT {expression} FROM t ORDER BY {_quoted(ROW)}")
        return [value for (value,) in rows.fetchall()]


class DuckDB(_Database):
    dialect = "duckdb"

    def __init__(self):
        offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
        self.connection = duckdb.connect(config={**offline, "threads": 1})

    def load(self, table):
        self.connection.register("given", _numbered(table))
        self.connection.execute("CREATE OR REPLACE TABLE t AS FROM given")


class Postgres(_Database):
    dialect = "postgres"

    def __init__(self, url):
        import psycopg

        self.connection = psycopg.connect(url, autocommit=True, prepare_threshold=None)
        self._n_structs = 0

    def load(self, table):
        table = _numbered(table)
        self.connection.execute("DROP TABLE IF EXISTS pg_temp.t")
        self.connection.execute(f"CREATE TEMPORARY TABLE t ({self._fields(table.schema)})")
        with self.connection.cursor().copy("COPY t FROM STDIN") as copy:
            for row in table.to_pylist():
                copy.write_row([_as_postgres_text(value) for value in row.values()])

    def _fields(self, fields):
        return ", ".join(f"{_quoted(field.name)} {self._type(field.type)}" for field in fields)

    def _type(self, data_type):
        if types.is_struct(data_type):
            fields = self._fields(data_type)
            self._n_structs += 1
            name = f"pg_temp.struct_{self._n_structs}"
            self.connection.execute(f"CREATE TYPE {name} AS ({fields})")
            return name
        if types.is_list(data_type):
            return self._type(data_type.value_type) + "[]"
        if types.is_timestamp(data_type):
            return "timestamptz" if data_type.tz else "timestamp"
        if types.is_decimal(data_type) or types.is_uint64(data_type):
            return "numeric"
        if types.is_integer(data_type):
            return "bigint"
        names = {"float": "real", "double": "float8", "string": "text", "date32[day]": "date"}
        names["time64[us]"] = "time"
        return names.get(str(data_type), str(data_type))


def _as_postgres_text(value):
    """Return a value as PostgreSQL's COPY reads it."""
    if value is None:
        return None
    if isinstance(value, dict):
        return "(" + ",".join(_as_member(field, null="") for field in value.values()) + ")"
    if isinstance(value, list):
        return "{" + ",".join(_as_member(element, null="NULL") for element in value) + "}"
    if isinstance(value, datetime) and value.tzinfo:
        return str(value.astimezone(UTC))
    return str(value)


def _as_member(value, *, null):
    if value is None:
        return null
    return '"' + _as_postgres_text(value).replace("\\", "\\\\").replace('"', '\\"') + '"'
