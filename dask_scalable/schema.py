"""The columns that a model uses, and how their values are shown."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints

NUMERIC_KINDS = ("number", "timestamp", "duration")
CATEGORY_KINDS = ("text", "boolean", "code")

# How the category is shown that stands for all the rare values of a column.
OTHER = "(other)"

# A table's column, and then any struct fields or list positions inside it.
ColumnPath = tuple[str | int, ...]

SECONDS_IN_A_DAY = 86400.0

# The axes of each kind of ruler, as (name, the position of the column that it stands after).
RULER_AXES = {
    "order": (("rank", 0),),
    "circle": (("cos", 0), ("sin", 0)),
    "globe": (("globe z", 0), ("globe x", 1), ("globe y", 1)),
}

_MIN_VECTOR_LENGTH = 16
_EPOCH = datetime(1970, 1, 1)


def loose_text(text: str) -> str:
    """Return one spelling for all texts that differ only in case, width or spaces."""
    words = unicodedata.normalize("NFKC", text).lower().split()
    return " ".join(words)


def unicode_forms(text: str) -> list[str]:
    """Return the text, and then its composed and decomposed forms where they differ."""
    composed = unicodedata.normalize("NFC", text)
    decomposed = unicodedata.normalize("NFD", text)
    return list(dict.fromkeys([text, composed, decomposed]))


def namesakes(names: Iterable[str]) -> set[str]:
    """Return the names that differ from another of them only in case."""
    distinct_names = set(names)
    n_spellings = Counter(name.lower() for name in distinct_names)
    return {name for name in distinct_names if n_spellings[name.lower()] > 1}


def path_name(path: ColumnPath) -> str:
    """Return a path as text, such as `address.city` or `embedding[3]`."""
    name = str(path[0])
    for step in path[1:]:
        name += f"[{step}]" if isinstance(step, int) else f".{step}"
    return name


@dataclass(frozen=True)
class Ruler:
    """How columns are measured that are neither plain amounts nor plain categories.

    Each of its axes is a *stand-in*: one more numeric column, which is computed as rows are read.
    Models see the stand-ins, and people the table's own columns.

    Attributes
    ----------
    kind
        "order" for categories with an order, "circle" for a number that wraps, or "globe".
    columns
        The table's column, or for the globe its latitude and its longitude.
    period
        One turn of a circle or of the globe, in the columns' unit.
    levels
        The categories of an order, from the lowest.
    is_declared
        Whether the user asked for it. Otherwise it follows from a column's type.
    """

    kind: str
    columns: tuple["Column", ...]
    period: float = 0.0
    levels: tuple[str, ...] = ()
    is_declared: bool = False

    @property
    def stand_ins(self) -> list["Column"]:
        """A column for each axis."""
        return [
            Column(self.columns[position].path, "number", ruler=self, axis=axis)
            for axis, (_, position) in enumerate(RULER_AXES[self.kind])
        ]

    def applies_at(self, scale: str) -> bool:
        """Tell whether it counts under this `scale` setting. It is read under any, for a refit."""
        return self.is_declared or scale == "auto"


@dataclass(frozen=True)
class Column:
    """One number or one category in each row: a column of the table, or a part of a nested one.

    Attributes
    ----------
    path
        The table's column, and then any struct fields or list positions inside it.
    kind
        One of `NUMERIC_KINDS` or `CATEGORY_KINDS`. Timestamps (dates too) and durations are numbers
        of seconds. A code is a number that is used as a category.
    stored
        "integer", "float32", "date" or "time" if the table holds it so, which queries need to know.
        "encoded" for a position of a vector that is no list, and "loose" for text that is matched
        by `loose_text`.
    unit
        What was written beside its numbers, or whether its times have a zone.
    has_namesake
        Whether a name on its path differs only in case from another of that table or struct.
    is_made_text
        Whether its categories are our own spelling of times, bytes or nested values.
    ruler, axis
        Only for a stand-in: the ruler that it is an axis of, and which one.
    """

    path: ColumnPath
    kind: str
    stored: str = ""
    unit: str = field(default="", compare=False)
    has_namesake: bool = field(default=False, compare=False)
    is_made_text: bool = field(default=False, compare=False)
    ruler: Ruler | None = None
    axis: int = 0

    @property
    def source(self) -> str:
        """The name of the table's column that it is read from."""
        return str(self.path[0])

    @property
    def name(self) -> str:
        """The whole path as text, such as `address.city` or `embedding[3]`, and any axis."""
        if self.ruler is None:
            return path_name(self.path)
        axis_name, _ = RULER_AXES[self.ruler.kind][self.axis]
        return f"{path_name(self.path)} ({axis_name})"

    @property
    def in_table(self) -> "Column":
        """The column as users know it: itself, or the one that it stands in for."""
        if self.ruler is None:
            return self
        _, position = RULER_AXES[self.ruler.kind][self.axis]
        return self.ruler.columns[position]

    @property
    def is_time_of_day(self) -> bool:
        """Whether its numbers are seconds since midnight."""
        return self.kind == "duration" and self.stored == "time"

    def category_of(self, text: str) -> str:
        """Return the text of the category that a value belongs to."""
        if self.stored == "loose":
            return loose_text(text)
        return unicodedata.normalize("NFC", text)

    def to_json_value(self, value: Any) -> Any:
        """Return a number, or a category's text, as the table would have it, ready for JSON."""
        if value is None:
            return None
        if self.kind == "timestamp":
            return _as_iso_time(value)
        if self.kind == "boolean":
            return value == "true"
        if self.kind == "code":
            is_whole = value.lstrip("-").isdigit()
            return int(value) if is_whole else float(value)
        return value

    def as_read(self, value: float) -> Any:
        """Return one row's number with only the digits that its type holds, or None for NaN."""
        if value != value:
            return None
        if self.kind != "number":
            return self.to_json_value(value)
        if self.stored == "integer" and abs(value - round(value)) < 1e-6:
            return round(value)
        digits = 7 if self.stored == "float32" else 15
        return float(f"{value:.{digits}g}")


def _as_iso_time(seconds: float) -> str | float:
    """Return seconds since 1970 in ISO form, or unchanged if no date is that far off."""
    try:
        return (_EPOCH + timedelta(seconds=seconds)).isoformat()
    except OverflowError:
        return seconds


class SchemaPositions(NamedTuple):
    """Positions among a schema's numeric columns, and among its categorical ones."""

    numeric: Ints
    categorical: Ints


@dataclass(frozen=True)
class Schema:
    """The columns that are read from a table.

    Arrays hold the `numeric` and the `categorical` columns apart, each in this order.
    """

    columns: tuple[Column, ...]
    weight: str | None = None  # the column that weights the rows
    key: str | None = None  # a column of whole numbers that names each row. It is no feature.
    captions: tuple[str, ...] = ()  # text columns that are shown in place of a row's vector

    @property
    def numeric(self) -> list[Column]:
        """The columns of numbers, timestamps and durations."""
        return [column for column in self.columns if column.kind in NUMERIC_KINDS]

    @property
    def categorical(self) -> list[Column]:
        """The columns of texts, booleans and codes."""
        return [column for column in self.columns if column.kind in CATEGORY_KINDS]

    @cached_property
    def vectors(self) -> dict[str, int]:
        """The lengths of the list columns that are too long for their positions to mean much."""
        lengths = Counter(
            column.source
            for column in self.columns
            if len(column.path) == 2 and isinstance(column.path[1], int)
        )
        return {name: length for name, length in lengths.items() if length >= _MIN_VECTOR_LENGTH}

    @cached_property
    def rulers(self) -> dict[Ruler, list[int]]:
        """For each ruler, where its stand-ins are among the numeric columns, by axis."""
        by_axis = sorted(enumerate(self.numeric), key=lambda entry: entry[1].axis)
        positions: dict[Ruler, list[int]] = {}
        for position, column in by_axis:
            if column.ruler is not None:
                positions.setdefault(column.ruler, []).append(position)
        return positions

    @property
    def in_table(self) -> "Schema":
        """The columns as users know them, with the table's own in place of their stand-ins."""
        if not self.rulers:
            return self
        columns = dict.fromkeys(column.in_table for column in self.columns)
        return replace(self, columns=tuple(columns))

    @property
    def text_sources(self) -> tuple[str, ...]:
        """The table's columns that stay text even where all their values look like numbers."""
        return tuple(column.source for column in self.in_table.columns if column.kind == "text")

    @property
    def names(self) -> list[str]:
        """The name of each column, in the table's order."""
        return [column.name for column in self.columns]

    @property
    def short_names(self) -> list[str]:
        """The `names`, but with the vector's own name for each position of a vector."""
        return [
            column.source if column.source in self.vectors else column.name
            for column in self.columns
        ]

    @property
    def sources(self) -> list[str]:
        """The table's columns that have to be read."""
        names = [column.source for column in self.columns]
        if self.weight:
            names.append(self.weight)
        return list(dict.fromkeys(names))

    def without(self, names: Collection[str]) -> "Schema":
        """Return the schema less the columns of these names."""
        kept = tuple(column for column in self.columns if column.name not in names)
        return replace(self, columns=kept)

    def without_rulers(self, rulers: Iterable[Ruler]) -> "Schema":
        """Return the schema less the stand-ins of these rulers."""
        return self.without({column.name for ruler in rulers for column in ruler.stand_ins})

    def without_zero_weights(self, numeric: Floats, categorical: Floats) -> "Schema":
        """Return the schema less the columns whose weight is 0.

        numeric: (n_numeric,), and categorical: (n_categorical,), the weight of each column
        """
        weighted = zip(self.numeric + self.categorical, [*numeric, *categorical], strict=True)
        return self.without({column.name for column, weight in weighted if not weight})

    def positions_of(self, other: "Schema") -> SchemaPositions:
        """Return where the numeric and the categorical columns of `other` stand among these."""
        position = {column.name: j for j, column in enumerate(self.numeric)}
        position |= {column.name: j for j, column in enumerate(self.categorical)}
        numeric = [position[column.name] for column in other.numeric]
        categorical = [position[column.name] for column in other.categorical]
        return SchemaPositions(np.array(numeric, np.int64), np.array(categorical, np.int64))
