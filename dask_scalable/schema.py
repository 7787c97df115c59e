"""The columns that a model uses, and how their values are shown."""

import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints

NUMERIC_KINDS = ("number", "timestamp", "duration")
CATEGORY_KINDS = ("text", "boolean", "code")

OTHER = "(other)"
_SHORTEST_VECTOR = 16
_EPOCH = datetime(1970, 1, 1)


def loose_text(text: str) -> str:
    """The same for texts that differ only in case, width or spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def unicode_forms(text: str) -> list[str]:
    """The text, then its composed and decomposed forms where they differ."""
    return list(
        dict.fromkeys(
            [text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]
        )
    )


@dataclass(frozen=True)
class Column:
    """`path` is the table's column, then any struct fields or list positions inside it.

    Timestamps (dates too) and durations are numbers of seconds. A code is a number used as a category.
    `stored` is "integer", "float32" or "date" if the table holds it so, which queries need to know.
    It is "encoded" for a position of a vector that is no list, and "loose" for text that is matched by `loose_text`.
    """

    path: tuple[str | int, ...]
    kind: str
    stored: str = ""
    unit: str = field(
        default="", compare=False
    )  # written beside its numbers, or whether its times have a zone

    @property
    def source(self) -> str:
        return str(self.path[0])

    @property
    def name(self) -> str:
        return self.source + "".join(
            f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path[1:]
        )

    def category(self, text: str) -> str:
        """The text of the category that a value belongs to."""
        return loose_text(text) if self.stored == "loose" else unicodedata.normalize("NFC", text)

    def shown(self, value: Any) -> Any:
        """A number or a category's text as the table would have it, ready for JSON."""
        if value is None:
            return None
        if self.kind == "timestamp":
            try:
                return (_EPOCH + timedelta(seconds=value)).isoformat()
            except OverflowError:
                return value
        if self.kind == "boolean":
            return value == "true"
        if self.kind == "code":
            return int(value) if value.lstrip("-").isdigit() else float(value)
        return value

    def as_read(self, value: float) -> Any:
        """One row's number, where NaN is a gap."""
        if value != value or self.kind != "number":
            return self.shown(value if value == value else None)
        is_whole = self.stored == "integer" and abs(value - round(value)) < 1e-6
        return (
            round(value)
            if is_whole
            else float(f"{value:.{7 if self.stored == 'float32' else 15}g}")
        )


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    weight: str | None = None
    key: str | None = None  # a column of whole numbers that names each row. It is no feature.
    captions: tuple[
        str, ...
    ] = ()  # text columns that are shown for rows whose vectors nobody can read

    @property
    def numeric(self) -> list[Column]:
        return [column for column in self.columns if column.kind in NUMERIC_KINDS]

    @property
    def categorical(self) -> list[Column]:
        return [column for column in self.columns if column.kind in CATEGORY_KINDS]

    @cached_property
    def vectors(self) -> dict[str, int]:
        """The list columns that are too long for their positions to mean much, with their lengths."""
        lengths = Counter(
            c.source for c in self.columns if len(c.path) == 2 and isinstance(c.path[1], int)
        )
        return {name: length for name, length in lengths.items() if length >= _SHORTEST_VECTOR}

    @property
    def text_sources(self) -> tuple[str, ...]:
        """The table's columns that stay text even where all their values look like numbers."""
        return tuple(column.source for column in self.columns if column.kind == "text")

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def short_names(self) -> list[str]:
        """With a vector as one column."""
        return [c.source if c.source in self.vectors else c.name for c in self.columns]

    @property
    def sources(self) -> list[str]:
        """The table's columns that have to be read."""
        return list(
            dict.fromkeys(
                [*(column.source for column in self.columns), *filter(None, [self.weight])]
            )
        )

    def without(self, names: Collection[str]) -> "Schema":
        return replace(
            self, columns=tuple(column for column in self.columns if column.name not in names)
        )

    def with_weights(self, numeric: Floats, categorical: Floats) -> "Schema":
        """Only the columns whose weight is above 0."""
        weights = zip(self.numeric + self.categorical, [*numeric, *categorical], strict=True)
        return self.without({column.name for column, weight in weights if not weight})

    def positions_of(self, other: "Schema") -> tuple[Ints, Ints]:
        """Where the numeric and the categorical columns of `other` stand among these."""
        place = {
            column.name: j
            for kind in (self.numeric, self.categorical)
            for j, column in enumerate(kind)
        }
        numeric, categorical = (
            [place[column.name] for column in kind] for kind in (other.numeric, other.categorical)
        )
        return np.array(numeric, np.int64), np.array(categorical, np.int64)
