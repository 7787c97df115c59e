"""The conditions of a cluster's rule, as SQL that DuckDB, PostgreSQL and `--where` read alike."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.describe.sql_spelling import (
    SqlSpeller,
    spellings_of,
    time_literal,
    without_markers,
)
from dask_scalable.formatting import clock_time
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.missing import MissingValues

# Values that the model takes for missing, but that a database sorts above or below all others.
# With their type, they can be compared with decimals too.
_NAN = "REAL 'NaN'"
_NUMBER_INFINITIES = ("REAL 'Infinity'", "REAL '-Infinity'")
_TIME_INFINITIES = ("'infinity'", "'-infinity'")


class Gaps(NamedTuple):
    """The missing values that a column may have. A rule guards against no others, to stay short."""

    has_any: bool
    has_infinities: bool


class RuleWriter:
    """Writes conditions on a table as it is stored. No missing value passes a comparison."""

    def __init__(self, columns: Sequence[Column], missing: MissingValues) -> None:
        self._speller = SqlSpeller("duckdb", columns, missing)

    def can_test(self, column: Column) -> bool:
        """Tell whether a condition on the column would mean the same everywhere."""
        has_literals = column.kind != "duration" or column.is_time_of_day
        return has_literals and self._speller.obstacle(column) is None

    def null_test(self, column: Column, gaps: Gaps, *, is_negated: bool) -> str:
        """Return the condition that a value is missing or, if negated, that it is not."""
        value = self._value(column, gaps, would_nan_pass=True)
        return f"{value} IS NOT NULL" if is_negated else f"{value} IS NULL"

    def comparison(self, column: Column, gaps: Gaps, operator: str, threshold: float) -> str:
        """Return the condition that a numeric column is "<" or ">=" a threshold."""
        value = self._value(column, gaps, would_nan_pass=operator == ">=")
        return f"{value} {operator} {self._literal(column, threshold)}"

    def comparison_in_turn(
        self, column: Column, gaps: Gaps, operator: str, threshold: float, period: float
    ) -> str:
        """Do the same for what is left of a number beyond whole periods."""
        value = self._value(column, gaps, would_nan_pass=operator == ">=")
        length = self._speller.literal(period)
        # Some databases would divide integers without a fraction.
        remainder = f"{value} - {length} * FLOOR({value} * 1.0 / {length})"
        return f"{remainder} {operator} {self._speller.literal(threshold)}"

    def is_among(
        self,
        column: Column,
        gaps: Gaps,
        categories: Sequence[Any],
        all_categories: Collection[Any],
        *,
        is_negated: bool,
    ) -> str:
        """Return the condition that a column has one of `categories` or, if negated, another."""
        value = self._value(column, gaps, would_nan_pass=is_negated)
        literals = [
            self._literal(column, spelling)
            for category in categories
            for spelling in spellings_of(category, all_categories)
        ]
        if len(literals) == 1:
            operator = "<>" if is_negated else "="
            return f"{value} {operator} {literals[0]}"
        operator = "NOT IN" if is_negated else "IN"
        return f"{value} {operator} ({', '.join(literals)})"

    def _value(self, column: Column, gaps: Gaps, *, would_nan_pass: bool) -> str:
        """Return the SQL that reads a column, with null for what the model takes as missing."""
        markers = []
        if gaps.has_any:
            declared = self._speller.missing_markers(column)
            markers = [self._literal(column, marker) for marker in declared]
            markers += _non_finite_markers(column, gaps, would_nan_pass=would_nan_pass)
        value = without_markers(self._speller.reference(column), markers)
        if column.stored == "loose":
            return f"LOWER(TRIM({value}))"
        return value

    def _literal(self, column: Column, value: Any) -> str:
        """Return a threshold, a category or a marker, for comparing with the column as stored."""
        if column.kind == "timestamp":
            return time_literal(column, value)
        if column.is_time_of_day:
            return f"'{clock_time(value, has_seconds=True)}'"
        if column.stored == "float32":
            return self._float32_literal(np.float32(value))
        if column.stored == "integer" and isinstance(value, float) and value.is_integer():
            # With an exponent, some would compare large integers as floats, and some exactly.
            return str(int(Decimal(repr(value))))
        return self._speller.literal(value)

    def _float32_literal(self, number: np.float32) -> str:
        digits = str(number)
        if float(digits) == float(number):
            return self._speller.literal(float(number))
        # PostgreSQL would compare a plain 0.7 with the column as float64, and DuckDB as float32.
        return f"REAL '{digits}'"


def _non_finite_markers(column: Column, gaps: Gaps, *, would_nan_pass: bool) -> list[str]:
    """Return the literals of NaN and the infinities, as far as they could spoil a condition."""
    if column.kind == "timestamp":
        return list(_TIME_INFINITIES) if gaps.has_infinities else []
    if column.kind not in ("number", "code") or column.stored == "integer":
        return []
    markers = [_NAN] if would_nan_pass else []
    # The infinities among codes are not counted, but they pass just where NaN does.
    if gaps.has_infinities or (column.kind == "code" and would_nan_pass):
        markers += _NUMBER_INFINITIES
    return markers
