"""Columns as queries see them, in which every value is a number.

A text's number is its place among the column's sorted categories. Timestamps and durations count
in seconds, and booleans as 0 and 1. NaN is null.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, did_you_mean
from dask_scalable.queries.regions import NOT_NULL, ValueSet, next_float
from dask_scalable.schema import CATEGORY_KINDS, OTHER, Column, unicode_forms
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)
_TRUTH_VALUES = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
_EXPECTED_LITERALS = {
    "timestamp": "a date or time, such as '2013-05-01 17:30'",
    "duration": "seconds, or a time such as '17:30'",
    "boolean": "true or false",
}
# Just below the largest float32.
_FLOAT32_LIMIT = 3e38
# Rows are transposed in blocks that stay in the processor's cache.
_VALUES_PER_BLOCK = 2**14
_MIN_ROWS_PER_BLOCK = 64


@dataclass(frozen=True)
class Field:
    """A column with the range of its values, and the way between those and their numbers."""

    column: Column
    low: float  # above `high` if every row is null
    high: float
    has_nulls: bool  # whether any row is null
    step: float = 0.0  # every value is a multiple of this, or it is 0
    texts: tuple[str, ...] = ()  # the named categories, ascending
    is_folded: bool = False  # whether rarer categories count as one, whose value is `high`

    @staticmethod
    def from_categories(
        column: Column, texts: Sequence[str], is_folded: bool, has_nulls: bool
    ) -> "Field":
        """Return the field of a categorical column, whose `texts` may come in any order."""
        sort_key = float if column.kind == "code" else None
        texts = tuple(sorted(texts, key=sort_key))
        numbers = _category_numbers(column.kind, texts).tolist()
        if not is_folded:
            # No row counts as "other", so its number is outside the column's range.
            numbers.pop()
        low = numbers[0] if numbers else math.inf
        high = numbers[-1] if numbers else -math.inf
        return Field(column, low, high, has_nulls, texts=texts, is_folded=is_folded)

    @property
    def name(self) -> str:
        """The column's name."""
        return self.column.name

    @property
    def is_category(self) -> bool:
        """Whether the column holds categories: texts, codes or booleans."""
        return self.column.kind in CATEGORY_KINDS

    @property
    def has_sum(self) -> bool:
        """Whether adding up the column's numbers means something."""
        return self.column.kind not in ("text", "timestamp") and not self.is_folded

    @property
    def most_values(self) -> float:
        """The number of distinct values that the column has room for, which may be infinite."""
        if self.step:
            return (self.high - self.low) / self.step + 1
        if self.texts:
            return len(self.texts)
        return math.inf

    @cached_property
    def category_numbers(self) -> Floats:
        """The number of each named category, and then that of all others: (n_texts + 1,)."""
        return _category_numbers(self.column.kind, self.texts)

    def with_null(self, values: Floats) -> Floats:
        """Return a copy of `values` that ends in NaN if the column has nulls."""
        null = [np.nan] if self.has_nulls else []
        return np.append(values, null)

    def numbers_by_code(self, vocabulary: Vocabulary, position: int) -> Floats:
        """Return a table from a vocabulary's codes to this field's numbers: (n_levels + 1,).

        `position` is the column's among the categorical ones. Code -1, a gap, gives NaN.
        """
        table = np.full(len(vocabulary) + 1, self.category_numbers[-1])
        for text, number in zip(self.texts, self.category_numbers, strict=False):
            level = vocabulary.level_of.get((position, text))
            if level is not None:
                table[level] = number
        table[-1] = np.nan
        return table

    def compared(self, operator: str, literal: Any) -> ValueSet:
        """Return the values x for which `x operator literal` is true."""
        if operator == "=":
            return self.among([literal])
        if operator == "<>":
            return NOT_NULL - self.among([literal])
        self.check_unfolded(f"compared by {operator}")

        # The values from `low` up to `stop` equal the literal.
        if self.column.kind == "text":
            text = self._stored_text(literal)
            low = float(bisect_left(self.texts, text))
            stop = float(bisect_right(self.texts, text))
        else:
            low = self.number(literal)
            stop = next_float(low)
        ranges = {
            "<": (-math.inf, low),
            "<=": (-math.inf, stop),
            ">": (stop, math.inf),
            ">=": (low, math.inf),
        }
        return ValueSet.between(*ranges[operator])

    def among(self, literals: Sequence[Any]) -> ValueSet:
        """Return the values that equal one of the literals. An unknown text matches nothing."""
        if self.column.kind == "text":
            texts = map(self._stored_text, literals)
            numbers = [self._number_of_text.get(text, math.nan) for text in texts]
        else:
            numbers = [self.number(literal) for literal in literals]
        if self.is_folded:
            named_numbers = set(self.category_numbers[:-1].tolist())
            for literal, number in zip(literals, numbers, strict=True):
                if number not in named_numbers:
                    self.check_unfolded(f"searched for {literal!r}")
        return ValueSet.among(number for number in numbers if not math.isnan(number))

    def check_unfolded(self, action: str) -> None:
        """Refuse an action that needs every category, if the rarer ones were folded into one."""
        if self.is_folded:
            raise InputError(
                f"Column {self.name!r} cannot be {action}: only {len(self.texts):,} of its "
                "commonest values were kept apart. Build again with a larger <<max_categories>>. "
                "With <<raw_rows=drop>>, values of a few rows never are.",
                column=self.name,
            )

    def number(self, literal: Any) -> float:
        """Return a literal as the number that this column would hold for it, or refuse it."""
        try:
            number = _to_number(literal, self.column.kind)
        except (TypeError, ValueError, OverflowError, KeyError):
            number = math.nan
        if math.isnan(number):
            expected = _EXPECTED_LITERALS.get(self.column.kind, "a number")
            raise InputError(
                f"Column {self.name!r} cannot be compared with {str(literal)[:80]!r}. "
                f"Give {expected}.",
                column=self.name,
            )
        if self.column.stored == "float32" and abs(number) < _FLOAT32_LIMIT:
            # A float32 column holds 0.1 as the nearest float32, which the literal must equal.
            return float(np.float32(number))
        return number

    def shown(self, number: float) -> Any:
        """Return the Python value that one of this column's numbers stands for."""
        if self.is_category and number == self.category_numbers[-1]:
            return OTHER
        if self.column.kind == "text":
            return self.texts[int(number)]
        return _from_number(number, self.column)

    @cached_property
    def _number_of_text(self) -> dict[str, float]:
        """The number of each named text."""
        return {text: float(place) for place, text in enumerate(self.texts)}

    def _stored_text(self, literal: Any) -> str:
        """Return a text literal in the spelling under which its category is, or would be, kept.

        A stored category may differ from the literal by how its column reads texts, or by its
        Unicode form.
        """
        if not isinstance(literal, str):
            raise InputError(
                f"Column {self.name!r} holds text, and {literal!r} is not. "
                "Put it in single quotes.",
                column=self.name,
            )
        if literal in self._number_of_text:
            return literal
        category = self.column.category_of(literal)
        for spelling in (category, *unicode_forms(literal)):
            if spelling in self._number_of_text:
                return spelling
        return category


class Fields(tuple[Field, ...]):
    """The columns that can be queried, numeric ones first. Queries refer to them by position."""

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {field.name: position for position, field in enumerate(self)}

    @property
    def vocabulary(self) -> Vocabulary:
        """The named categories of all categorical fields, for decoding rows."""
        categorical = [field for field in self if field.is_category]
        levels = [
            (position, text) for position, field in enumerate(categorical) for text in field.texts
        ]
        return Vocabulary(len(categorical), tuple(levels))

    def find(self, name: str) -> int | None:
        """Return a column's position, or None. Case is ignored unless that is ambiguous."""
        if name in self._positions:
            return self._positions[name]
        lower_name = name.lower()
        matches = [
            position for known, position in self._positions.items() if known.lower() == lower_name
        ]
        return matches[0] if len(matches) == 1 else None

    def position(self, name: str) -> int:
        """Return a column's position as `find` does, but refuse a name that is unknown."""
        position = self.find(name)
        if position is None:
            short_name = name[:200]
            hint = did_you_mean(short_name, self._positions)
            raise InputError(
                f"There is no column {short_name!r} to query. {hint}", column=short_name
            )
        return position

    def values_of(self, rows: Rows, vocabulary: Vocabulary) -> Floats:
        """Return rows as the fields' numbers, a line for each column: (n_columns, n_rows).

        The rows' values must be those of the numeric fields, and their codes those of the others.
        """
        n_numeric = rows.values.shape[1]
        values = np.empty((n_numeric + vocabulary.n_columns, len(rows)))
        block_rows = _VALUES_PER_BLOCK // max(n_numeric, 1) + _MIN_ROWS_PER_BLOCK
        for start in range(0, len(rows), block_rows):
            block = slice(start, start + block_rows)
            values[:n_numeric, block] = rows.values[block].T
        for position, codes in enumerate(rows.codes.T):
            number_of_code = self[n_numeric + position].numbers_by_code(vocabulary, position)
            values[n_numeric + position] = number_of_code[codes]
        return values


def _category_numbers(kind: str, texts: Sequence[str]) -> Floats:
    """Return the numbers of sorted categories, and then a larger one for all others."""
    named: list[Any]
    if kind == "code":
        named = [float(text) for text in texts]
    elif kind == "boolean":
        named = [_TRUTH_VALUES.get(text) for text in texts]
    else:
        named = list(range(len(texts)))
    others = 2 * abs(named[-1]) + 1 if named else 0
    return np.array([*named, others], np.float64)


def _to_number(literal: Any, kind: str) -> float:
    """Convert a literal for a column of this kind, or raise whatever the conversion raises."""
    if kind == "timestamp":
        return _seconds_since_epoch(literal)
    if kind == "duration" and isinstance(literal, timedelta):
        return literal / _SECOND
    if kind == "duration" and isinstance(literal, str | time):
        time_of_day = time.fromisoformat(str(literal))
        return (datetime.combine(_EPOCH, time_of_day, UTC) - _EPOCH) / _SECOND
    if kind == "boolean" and isinstance(literal, str):
        return _TRUTH_VALUES[literal.lower()]
    return float(literal)


def _seconds_since_epoch(literal: Any) -> float:
    """Convert a date, a moment or its ISO text. One without a time zone is in UTC."""
    if isinstance(literal, str):
        text = literal.strip()
    elif isinstance(literal, date | np.datetime64):
        text = str(literal)
    else:
        raise TypeError
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) / _SECOND


def _from_number(number: float, column: Column) -> Any:
    """Return a number as the date, moment, duration, boolean or integer that the column stores."""
    if column.kind == "timestamp":
        moment = (_EPOCH + timedelta(seconds=number)).replace(tzinfo=None)
        return moment.date() if column.stored == "date" else moment
    if column.kind == "duration":
        return timedelta(seconds=number)
    if column.kind == "boolean":
        return bool(number)
    if column.stored == "integer" and abs(number) < 2**63 and number == int(number):
        return int(number)
    return number
