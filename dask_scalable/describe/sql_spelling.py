"""How a model's columns and values are written in SQL, for rules and for `to_sql` alike.

What is written here must mean to a database what it means to `predict`, in any session. Where
that cannot be had, `SqlSpeller.obstacle` tells why.
"""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, time
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.describe.sql_syntax import LIKE_POSTGRES, syntax_of
from dask_scalable.schema import Column, namesakes, unicode_forms
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.table import WITH_ZONES, WITHOUT_ZONES

# These have no escapes in plain literals, but a function that gives any character by its number.
_CHARACTER_FUNCTIONS = {"duckdb": "CHR", "postgres": "CHR", "sqlite": "CHAR"}

_TIME_KINDS = ("timestamp", "duration")
# The decimal digits that a float64 always keeps.
_FLOAT_DIGITS = 15


class _SecondsTemplates(NamedTuple):
    """A dialect's SQL for the seconds in each sort of time, whatever the session's time zone.

    None means that no such SQL is known.
    """

    zoned: str | None = None
    naive: str | None = None
    date: str | None = None
    duration: str | None = None

    def of(self, column: Column) -> str | None:
        """Return the template for a column of timestamps or durations."""
        if column.kind == "duration":
            return self.duration
        if column.stored == "date":
            return self.date
        if column.unit == WITH_ZONES:
            return self.zoned
        if column.unit == WITHOUT_ZONES or self.zoned == self.naive:
            return self.naive
        return None


_EPOCH = "EPOCH({})"
_EPOCH_PART = "DATE_PART('epoch', {})"
_EPOCH_MICROSECONDS = "DATE_PART(epoch_microsecond, CAST({} AS TIMESTAMP_NTZ)) / 1e6"
_DAYS_SINCE_EPOCH = "DATEDIFF({}, '1970-01-01') * 864e2"
# Spark's UNIX_TIMESTAMP drops fractions, and reads a date in the session's zone.
_SPARK_SECONDS = _SecondsTemplates(
    zoned="UNIX_MICROS({}) / 1e6",
    naive="CAST({} - TIMESTAMP_NTZ '1970-01-01 00:00:00' AS DECIMAL(20, 6))",
    date=_DAYS_SINCE_EPOCH,
)
_SECONDS_BY_DIALECT = {
    "duckdb": _SecondsTemplates(_EPOCH, _EPOCH, _EPOCH, _EPOCH),
    **dict.fromkeys(
        LIKE_POSTGRES, _SecondsTemplates(_EPOCH_PART, _EPOCH_PART, _EPOCH_PART, _EPOCH_PART)
    ),
    "redshift": _SecondsTemplates(naive=_EPOCH_PART, date=_EPOCH_PART),
    **dict.fromkeys(("spark", "databricks"), _SPARK_SECONDS),
    "spark2": _SecondsTemplates(zoned="{}", date=_DAYS_SINCE_EPOCH),
    **dict.fromkeys(("hive", "doris", "singlestore"), _SecondsTemplates(date=_DAYS_SINCE_EPOCH)),
    **dict.fromkeys(
        ("presto", "trino", "athena", "dune"),
        _SecondsTemplates(
            zoned="TO_UNIXTIME({})", date="DATE_DIFF('day', DATE '1970-01-01', {}) * 864e2"
        ),
    ),
    "snowflake": _SecondsTemplates(
        zoned="DATE_PART(epoch_microsecond, {}) / 1e6",
        naive=_EPOCH_MICROSECONDS,
        date=_EPOCH_MICROSECONDS,
    ),
}


class SqlSpeller:
    """Writes a model's columns and their values in one dialect.

    `columns` are all that the model has read, and `missing` the values that count as null.
    """

    def __init__(
        self, dialect_name: str, columns: Sequence[Column], missing: MissingValues
    ) -> None:
        self._syntax = syntax_of(dialect_name)
        self.dialect_name = self._syntax.name
        self._missing = missing
        self._seconds = _SECONDS_BY_DIALECT.get(self.dialect_name, _SecondsTemplates())
        # A stored model need not have `has_namesake`, but may show it by its own columns.
        self._namesakes = namesakes(column.name for column in columns)

    def obstacle(self, column: Column) -> str | None:
        """Return why SQL cannot read the column as the model does, with a remedy, or else None."""
        if column.stored == "encoded":
            return "its vectors are not stored as lists. Use predict, or fit on lists."
        if column.is_made_text:
            return (
                "its categories are not stored as text or numbers, and databases spell such values "
                "in their own ways. Use predict, or convert the column to text."
            )
        if any(step == "" or "\0" in str(step) for step in column.path):
            return "SQL has no way to write its name. Use predict, or rename the column."
        has_namesake = column.has_namesake or column.name in self._namesakes
        if has_namesake and self._syntax.is_blind_to_case:
            return (
                f"another name differs from it only in case, which {self.dialect_name} ignores. "
                "Use predict, or rename one."
            )
        if column.kind in _TIME_KINDS and self._seconds.of(column) is None:
            return (
                f"its times have no form in {self.dialect_name} that holds in every time zone. "
                "Fit without it, or give another <<dialect>>."
            )
        return None

    # Columns

    def reference(self, column: Column) -> str:
        """Return the column as it is stored, such as `("address")."city"` or `"scores"[1]`."""
        return self._syntax.reference(column.path)

    def as_float(self, column: Column) -> str:
        """Return a column that has no obstacle as a float64, in which times are seconds."""
        value = self.reference(column)
        if column.kind in _TIME_KINDS:
            value = str(self._seconds.of(column)).format(value)
        return self._syntax.cast(value, "double")

    def as_text(self, column: Column) -> str:
        """Return a column as text."""
        value = self.reference(column)
        if self.dialect_name == "postgres":
            # A cast would drop the spaces that pad a char(n), which are part of what we read.
            return f"CASE WHEN {value} IS NOT NULL THEN CONCAT({value}) END"
        return self._syntax.cast(value, "text")

    def missing_markers(self, column: Column) -> list[Any]:
        """Return the values that were declared to mean "missing", as the column would hold them.

        They are texts or floats, in which times are seconds.
        """
        if column.kind == "text" and column.stored == "date":
            return [moment.date().isoformat() for moment in self._missing_moments(column)]
        if column.kind == "text":
            return self._missing.texts
        if column.kind == "timestamp":
            return [moment.timestamp() for moment in self._missing_moments(column)]
        if column.kind in ("boolean", "duration"):
            return []
        if column.stored == "float32":
            with np.errstate(over="ignore"):
                narrowed = np.array(self._missing.numbers, np.float32)
            return list(narrowed[np.isfinite(narrowed)].tolist())
        return self._missing.numbers

    def _missing_moments(self, column: Column) -> list[datetime]:
        """Return the declared missing times that the column can hold, in UTC."""
        moments = [
            moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
            for moment in self._missing.datetimes
        ]
        if column.stored == "date":
            return [moment for moment in moments if moment.time() == time()]
        return moments

    # Values

    def literal(self, value: str | float | bool) -> str:
        """Return a text, a number or a truth value."""
        if isinstance(value, str):
            return self._text_literal(value)
        if isinstance(value, float):
            return _float_literal(value)
        return self._syntax.literal(value)

    def _text_literal(self, text: str) -> str:
        """Quote a text. Invisible characters go by number, since showing or copying loses them."""
        function = _CHARACTER_FUNCTIONS.get(self.dialect_name)
        if function is None or text.isprintable():
            return self._syntax.literal(text)
        parts = []
        for is_printable, characters in groupby(text, str.isprintable):
            if is_printable:
                parts.append(self._text_literal("".join(characters)))
            else:
                parts += [f"{function}({ord(character)})" for character in characters]
        return f"({' || '.join(parts)})"


def _float_literal(number: float) -> str:
    """Return the shortest literal that a database reads as just this float64."""
    digits = repr(number + 0.0).removesuffix(".0")  # Adding zero turns -0.0 into 0.0.
    is_long = float(f"{number:.{_FLOAT_DIGITS}g}") != number
    if is_long and "e" not in digits:
        # Without an exponent it is a decimal, whose cast may miss the nearest float.
        return f"{digits}e0"
    return digits


def time_literal(column: Column, seconds: float) -> str:
    """Return a time in quotes and without a type, so that it takes the type of the column."""
    moment = datetime.fromisoformat(column.to_json_value(seconds))
    if column.stored == "date" or column.unit == WITHOUT_ZONES:
        return "'" + str(moment).removesuffix(" 00:00:00") + "'"
    # Without an offset it would be in the session's zone. A column without zones ignores it.
    return f"'{moment}+00:00'"


def without_markers(value: str, marker_literals: Sequence[str]) -> str:
    """Return the SQL for a value that is null where it equals one of the markers."""
    for marker in marker_literals:
        value = f"NULLIF({value}, {marker})"
    return value


def spellings_of(category: Any, all_categories: Collection[Any]) -> list[Any]:
    """Return a category with its other Unicode forms, less those that are categories themselves."""
    if not isinstance(category, str):
        return [category]
    other_forms = unicode_forms(category)[1:]
    return [category, *(form for form in other_forms if form not in all_categories)]
