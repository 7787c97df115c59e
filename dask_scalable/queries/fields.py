"""Columns as queries see them: every value is a number, and a category's number is its place in sorted order."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, suggestion
from dask_scalable.queries.regions import KNOWN, Values, after
from dask_scalable.schema import CATEGORY_KINDS, OTHER, Column, unicode_forms
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TRUTH = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
_WANTED = {
    "timestamp": "a date or time, such as '2013-05-01 17:30'",
    "duration": "seconds, or a time such as '17:30'",
}


@dataclass(frozen=True)
class Field:
    column: Column
    low: float  # above `high` if every row is null
    high: float
    nulls: bool
    step: float = 0.0  # every value is a multiple of this, or it is 0
    texts: tuple[str, ...] = ()  # the named categories, ascending
    folded: bool = False  # whether rarer categories count as one, whose value is `high`

    @staticmethod
    def of_categories(column: Column, texts: Sequence[str], folded: bool, nulls: bool) -> "Field":
        texts = tuple(sorted(texts, key=float if column.kind == "code" else None))
        points = Field(column, 0, 0, nulls, texts=texts).points[: len(texts) + folded].tolist() or [
            math.inf,
            -math.inf,
        ]
        return Field(column, points[0], points[-1], nulls, 0.0, texts, folded)

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_category(self) -> bool:
        return self.column.kind in CATEGORY_KINDS

    @property
    def has_sum(self) -> bool:
        return self.column.kind not in ("text", "timestamp") and not self.folded

    @property
    def most_values(self) -> float:
        return (self.high - self.low) / self.step + 1 if self.step else len(self.texts) or math.inf

    @cached_property
    def points(self) -> Floats:
        """The value of each named category, and then of all others."""
        read: Any = {"code": float, "boolean": _TRUTH.get}.get(self.column.kind)
        named = list(map(read, self.texts)) if read else list(range(len(self.texts)))
        return np.array([*named, 2 * abs(named[-1]) + 1 if named else 0], np.float64)

    def with_null(self, values: Floats) -> Floats:
        """With NaN last, if the column has nulls."""
        return np.append(values, [np.nan] * self.nulls)

    def of_levels(self, vocabulary: Vocabulary, position: int) -> Floats:
        """For looking up the codes of the categorical column at `position`; code -1, a gap, gives NaN."""
        table = np.full(len(vocabulary) + 1, self.points[-1])
        for text, point in zip(self.texts, self.points, strict=False):
            if (level := vocabulary.level_of.get((position, text))) is not None:
                table[level] = point
        table[-1] = np.nan
        return table

    def compared(self, operator: str, value: Any) -> Values:
        """The values x for which `x operator value` is true."""
        if operator in ("=", "<>"):
            equal = self.among([value])
            return equal if operator == "=" else KNOWN - equal
        self.check_unfolded(f"compared by {operator}")
        if self.column.kind == "text":
            low, stop = (
                float(find(self.texts, self._text(value))) for find in (bisect_left, bisect_right)
            )
        else:
            low = self.number(value)
            stop = after(low)
        ends = {
            "<": (-math.inf, low),
            "<=": (-math.inf, stop),
            ">": (stop, math.inf),
            ">=": (low, math.inf),
        }
        return Values.between(*ends[operator])

    def among(self, values: Sequence[Any]) -> Values:
        if self.column.kind == "text":
            points = [self._places.get(self._text(value), math.nan) for value in values]
        else:
            points = [self.number(value) for value in values]
        if self.folded:
            named = set(self.points[:-1].tolist())
            for value, point in zip(values, points, strict=True):
                if point not in named:
                    self.check_unfolded(f"searched for {value!r}")
        return Values.among(point for point in points if point == point)

    def check_unfolded(self, action: str) -> None:
        if self.folded:
            raise InputError(
                f"Column {self.name!r} cannot be {action}: only {len(self.texts):,} of its commonest values were kept "
                "apart. Build again with a larger <<max_categories>>. "
                "With <<raw_rows=drop>>, values of a few rows never are.",
                column=self.name,
            )

    @cached_property
    def _places(self) -> dict[str, float]:
        return {text: float(place) for place, text in enumerate(self.texts)}

    def _text(self, value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(
                f"Column {self.name!r} holds text, and {value!r} is not. Put it in single quotes.",
                column=self.name,
            )
        if value in self._places:
            return value
        forms = [self.column.category(value), *unicode_forms(value)]
        return next((text for text in forms if text in self._places), forms[0])

    def number(self, value: Any) -> float:
        """A literal as this column holds its values."""
        try:
            number = self._number(value)
        except (TypeError, ValueError, OverflowError, KeyError):
            number = math.nan
        if number != number:
            wanted = _WANTED.get(
                self.column.kind, "true or false" if self.column.kind == "boolean" else "a number"
            )
            raise InputError(
                f"Column {self.name!r} cannot be compared with {str(value)[:80]!r}. Give {wanted}.",
                column=self.name,
            )
        return (
            float(np.float32(number))
            if self.column.stored == "float32" and abs(number) < 3e38
            else number
        )

    def _number(self, value: Any) -> float:
        kind = self.column.kind
        if kind == "timestamp":
            moment = datetime.fromisoformat(
                value.strip() if isinstance(value, str) else _iso(value)
            )
            return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) / timedelta(
                seconds=1
            )
        if kind == "duration" and isinstance(value, str | time | timedelta):
            if not isinstance(value, timedelta):
                value = datetime.combine(_EPOCH, time.fromisoformat(str(value)), UTC) - _EPOCH
            return value / timedelta(seconds=1)
        return (
            _TRUTH[value.lower()] if kind == "boolean" and isinstance(value, str) else float(value)
        )

    def shown(self, value: float) -> Any:
        """A value as Python has it."""
        kind = self.column.kind
        if self.is_category and value == self.points[-1]:
            return OTHER
        if kind == "text":
            return self.texts[int(value)]
        if kind == "timestamp":
            moment = (_EPOCH + timedelta(seconds=value)).replace(tzinfo=None)
            return moment.date() if self.column.stored == "date" else moment
        if kind == "duration":
            return timedelta(seconds=value)
        whole = self.column.stored == "integer" and abs(value) < 2**63 and value == int(value)
        return bool(value) if kind == "boolean" else int(value) if whole else value


def _iso(value: Any) -> str:
    if not isinstance(value, date | np.datetime64):
        raise TypeError
    return str(value)


class Fields(tuple[Field, ...]):
    @cached_property
    def _positions(self) -> dict[str, int]:
        return {field.name: position for position, field in enumerate(self)}

    @property
    def vocabulary(self) -> Vocabulary:
        categories = [field for field in self if field.is_category]
        return Vocabulary(
            len(categories),
            tuple((at, text) for at, own in enumerate(categories) for text in own.texts),
        )

    def find(self, name: str) -> int | None:
        """Names match in any case of letters, unless that is ambiguous."""
        if name in self._positions:
            return self._positions[name]
        alike = [
            position for known, position in self._positions.items() if known.lower() == name.lower()
        ]
        return alike[0] if len(alike) == 1 else None

    def values_of(self, rows: Rows, vocabulary: Vocabulary) -> Floats:
        """(fields, n) of rows that have the numeric fields, and then the categorical ones."""
        d = rows.values.shape[1]
        values = np.empty((d + vocabulary.columns, len(rows)))
        # In stretches that stay in the processor's cache.
        for start in range(0, len(rows), step := 2**14 // max(d, 1) + 64):
            values[:d, start : start + step] = rows.values[start : start + step].T
        for position, codes in enumerate(rows.codes.T):
            values[d + position] = self[d + position].of_levels(vocabulary, position)[codes]
        return values

    def position(self, name: str) -> int:
        position = self.find(name)
        if position is None:
            raise InputError(
                f"There is no column {name[:200]!r} to query. {suggestion(name[:200], self._positions)}",
                column=name[:200],
            )
        return position
