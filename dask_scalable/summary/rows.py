"""Decoded rows, and exact facts about columns that cells do not keep."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from dask_scalable.arrays import Floats, Ints


@dataclass(frozen=True)
class Rows:
    values: Floats  # (n, numeric columns), NaN at gaps
    codes: Ints  # (n, categorical columns), levels of some vocabulary, -1 at gaps
    weight: Floats  # (n,)
    gaps: bool  # False promises that `values` has no NaN
    ids: Ints | None = None  # (n,): each row's key, or its file and number; -1 if unknown

    def __len__(self) -> int:
        return len(self.values)

    def take(self, picks: Ints) -> "Rows":
        ids = None if self.ids is None else self.ids[picks]
        return Rows(
            self.values.take(picks, axis=0),
            self.codes.take(picks, axis=0),
            self.weight[picks],
            self.gaps,
            ids,
        )

    def part(self, start: int, stop: int) -> "Rows":
        """Not a copy."""
        ids = None if self.ids is None else self.ids[start:stop]
        return Rows(
            self.values[start:stop], self.codes[start:stop], self.weight[start:stop], self.gaps, ids
        )

    @property
    def known_ids(self) -> Ints:
        return np.full(len(self), -1) if self.ids is None else self.ids

    @staticmethod
    def concat(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        return Rows(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.weight for part in parts]),
            any(part.gaps for part in parts),
            np.concatenate([part.known_ids for part in parts]),
        )


@dataclass(frozen=True)
class Totals:
    low: Floats  # (numeric columns,)
    high: Floats
    infinite: Ints
    gaps: Ints  # (numeric columns,), infinities included
    category_gaps: Ints  # (categorical columns,)
    distinct: Ints  # distinct values, summed over batches: near the row count for identifiers
    set_aside: Ints  # rows dropped for gaps, and rows of zero weight
    zero_vectors: Ints = field(
        default_factory=lambda: np.zeros(1, np.int64)
    )  # which have no direction

    @staticmethod
    def none(numeric: int, categorical: int) -> "Totals":
        counts = (
            np.zeros(size, np.int64) for size in (numeric, numeric, categorical, categorical, 2)
        )
        return Totals(np.full(numeric, np.inf), np.full(numeric, -np.inf), *counts)

    def keeping(self, numeric: Ints, categorical: Ints) -> "Totals":
        """With only the columns at these positions."""
        low, high, infinite, gaps = (
            part[numeric] for part in (self.low, self.high, self.infinite, self.gaps)
        )
        return Totals(
            low,
            high,
            infinite,
            gaps,
            self.category_gaps[categorical],
            self.distinct[categorical],
            self.set_aside,
            self.zero_vectors,
        )

    def __add__(self, other: "Totals") -> "Totals":
        counts = (getattr(self, part.name) + getattr(other, part.name) for part in fields(self)[2:])
        return Totals(np.minimum(self.low, other.low), np.maximum(self.high, other.high), *counts)


def typical_values(values: Floats) -> Floats:
    """For each column a value from its middle, which no outlier can move; zero where there is none."""
    some = np.sort(values[:: len(values) // 255 + 1], axis=0)
    if not len(some):
        return np.zeros(values.shape[1])
    middle = np.maximum((some == some).sum(axis=0) - 1, 0) // 2
    return np.nan_to_num(some[middle, np.arange(some.shape[1])])
