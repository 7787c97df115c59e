"""Decoded rows, and exact facts about columns that cells do not keep."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_scalable.arrays import Floats, Ints

_MAX_ROWS_FOR_TYPICAL_VALUES = 255


@dataclass(frozen=True)
class Rows:
    """A batch of a table's rows, as arrays."""

    values: Floats  # (n_rows, n_numeric), NaN at gaps
    codes: Ints  # (n_rows, n_categorical): levels of some vocabulary, -1 at gaps
    weight: Floats  # (n_rows,)
    gaps: bool  # False promises that `values` has no NaN
    ids: Ints | None = None  # (n_rows,): each row's key, or its file and number; -1 if unknown

    def __len__(self) -> int:
        return len(self.values)

    @property
    def known_ids(self) -> Ints:
        """The ids, or -1 for every row if there are none."""
        return np.full(len(self), -1) if self.ids is None else self.ids

    def take(self, picks: Ints) -> "Rows":
        """Return a copy of the rows at these positions."""
        return Rows(
            values=self.values.take(picks, axis=0),
            codes=self.codes.take(picks, axis=0),
            weight=self.weight[picks],
            gaps=self.gaps,
            ids=None if self.ids is None else self.ids[picks],
        )

    def part(self, start: int, stop: int) -> "Rows":
        """Return a view of the rows from `start` to `stop`."""
        return Rows(
            values=self.values[start:stop],
            codes=self.codes[start:stop],
            weight=self.weight[start:stop],
            gaps=self.gaps,
            ids=None if self.ids is None else self.ids[start:stop],
        )

    @staticmethod
    def concat(parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of all parts, which share a vocabulary. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        return Rows(
            values=np.concatenate([part.values for part in parts]),
            codes=np.concatenate([part.codes for part in parts]),
            weight=np.concatenate([part.weight for part in parts]),
            gaps=any(part.gaps for part in parts),
            ids=np.concatenate([part.known_ids for part in parts]),
        )


@dataclass(frozen=True)
class Totals:
    """The range of each column, and counts of odd values and rows. `+` joins two of them."""

    low: Floats  # (n_numeric,)
    high: Floats  # (n_numeric,)
    infinite: Ints  # (n_numeric,)
    gaps: Ints  # (n_numeric,), infinities included
    category_gaps: Ints  # (n_categorical,)
    # (n_categorical,): distinct values, summed over batches; near the row count for identifiers
    distinct: Ints
    set_aside: Ints  # (2,): rows dropped for gaps, and rows of zero weight
    # (1,): rows that have no direction
    zero_vectors: Ints = field(default_factory=lambda: np.zeros(1, np.int64))

    @staticmethod
    def empty(n_numeric: int, n_categorical: int) -> "Totals":
        """Return the totals of no rows, for these numbers of columns."""
        return Totals(
            low=np.full(n_numeric, np.inf),
            high=np.full(n_numeric, -np.inf),
            infinite=np.zeros(n_numeric, np.int64),
            gaps=np.zeros(n_numeric, np.int64),
            category_gaps=np.zeros(n_categorical, np.int64),
            distinct=np.zeros(n_categorical, np.int64),
            set_aside=np.zeros(2, np.int64),
        )

    @property
    def n_dropped(self) -> int:
        """The number of rows that were dropped for their gaps."""
        return int(self.set_aside[0])

    def select_columns(self, numeric: Ints, categorical: Ints) -> "Totals":
        """Return the totals of only the columns at these positions."""
        return Totals(
            low=self.low[numeric],
            high=self.high[numeric],
            infinite=self.infinite[numeric],
            gaps=self.gaps[numeric],
            category_gaps=self.category_gaps[categorical],
            distinct=self.distinct[categorical],
            set_aside=self.set_aside,
            zero_vectors=self.zero_vectors,
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            infinite=self.infinite + other.infinite,
            gaps=self.gaps + other.gaps,
            category_gaps=self.category_gaps + other.category_gaps,
            distinct=self.distinct + other.distinct,
            set_aside=self.set_aside + other.set_aside,
            zero_vectors=self.zero_vectors + other.zero_vectors,
        )


def typical_values(values: Floats) -> Floats:
    """Return a value from the middle of each column, which no outlier can move.

    values: (n_rows, n_columns), NaN at gaps. A column without values gets zero.
    """
    n_rows, n_columns = values.shape
    if not n_rows:
        return np.zeros(n_columns)
    stride = n_rows // _MAX_ROWS_FOR_TYPICAL_VALUES + 1
    ascending = np.sort(values[::stride], axis=0)  # with NaN last
    n_known = (ascending == ascending).sum(axis=0)
    middle = np.maximum(n_known - 1, 0) // 2
    return np.nan_to_num(ascending[middle, np.arange(n_columns)])
