"""The rules for rows that have no weight, or whose values are missing, infinite or too large."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.schema import Column
from dask_scalable.summary.rows import Rows, Totals

# Squares, times weights, summed over any table, must stay finite.
LARGEST_VALUE = 1e100


class BatchStatistics(NamedTuple):
    """The range and the number of missing values of each column in one batch."""

    low: Floats  # (n_numeric,)
    high: Floats  # (n_numeric,)
    n_missing_numbers: Ints  # (n_numeric,)
    n_missing_categories: Ints  # (n_categorical,)


class ScreenedRows(NamedTuple):
    """The rows of a batch that are used, and its totals."""

    rows: Rows
    totals: Totals  # with zeros for the distinct values and zero vectors


class RowScreen:
    """Decides which rows of a batch are used, and refuses a batch that cannot be.

    The batch's statistics tell whether a rule applies, so the values of a clean batch are not
    looked at again.
    """

    def __init__(self, features: Features) -> None:
        self._numeric = features.schema.numeric
        self._columns = self._numeric + features.schema.categorical
        self._is_clustered = is_clustered(self._columns, features)
        self._is_weighted = features.schema.weight is not None
        self._missing_rule = features.missing

    def apply(self, rows: Rows, statistics: BatchStatistics, file: str) -> ScreenedRows:
        """Set weightless rows aside, make infinities missing, and apply the `missing` setting."""
        n_weightless = len(rows) - np.count_nonzero(rows.weight) if self._is_weighted else 0
        if n_weightless:
            rows = rows.take(np.flatnonzero(rows.weight))
            statistics = _measure(rows)

        n_infinite = np.zeros(len(self._numeric), np.int64)
        if (statistics.low == -np.inf).any() or (statistics.high == np.inf).any():
            n_infinite = np.isinf(rows.values).sum(axis=0)
            rows.values[np.isinf(rows.values)] = np.nan
            rows = replace(rows, gaps=True)
            statistics = statistics._replace(
                low=column_minima(rows.values),
                high=column_maxima(rows.values),
                n_missing_numbers=statistics.n_missing_numbers + n_infinite,
            )

        n_dropped = 0
        if self._must_drop_rows(statistics, file):
            complete = self._complete_rows(rows)
            n_dropped = len(rows) - len(complete)
            rows = rows.take(complete)
            statistics = _measure(rows)
            rows = replace(rows, gaps=bool(statistics.n_missing_numbers.any()))

        self._refuse_huge_values(statistics, file)
        totals = Totals(
            low=statistics.low,
            high=statistics.high,
            infinite=n_infinite,
            gaps=statistics.n_missing_numbers,
            category_gaps=statistics.n_missing_categories,
            distinct=np.zeros(len(statistics.n_missing_categories), np.int64),
            set_aside=np.array([n_dropped, n_weightless]),
        )
        return ScreenedRows(rows, totals)

    def _must_drop_rows(self, statistics: BatchStatistics, file: str) -> bool:
        """Tell whether there are incomplete rows to drop. Raise if the rule is to refuse them."""
        if self._missing_rule == "marginalise":
            return False
        n_missing = np.concatenate([statistics.n_missing_numbers, statistics.n_missing_categories])
        n_missing = np.where(self._is_clustered, n_missing, 0)
        if not n_missing.any():
            return False
        if self._missing_rule == "refuse":
            column = self._column_at_fault(int(n_missing.argmax()), statistics)
            raise InputError(
                f"Column {column.name!r} of {file} has nulls, NaN or infinities, and <<missing>> "
                "is refuse. Use <<missing=marginalise>> or <<missing=drop>>, or leave the column "
                "out.",
                column=column.name,
                file=file,
            )
        return True

    def _column_at_fault(self, position: int, statistics: BatchStatistics) -> Column:
        """Return the table's column that left gaps in this one, which may be a stand-in."""
        column = self._columns[position]
        if column.ruler is not None:
            for own, n_missing in zip(self._numeric, statistics.n_missing_numbers, strict=True):
                if n_missing and own in column.ruler.columns:
                    return own
        return column.in_table

    def _complete_rows(self, rows: Rows) -> Ints:
        """Return the positions of the rows that have a value in every clustered column."""
        is_missing = np.hstack([np.isnan(rows.values), rows.codes < 0])
        is_incomplete = is_missing[:, self._is_clustered].any(axis=1)
        return np.flatnonzero(~is_incomplete)

    def _refuse_huge_values(self, statistics: BatchStatistics, file: str) -> None:
        """Raise for the first column whose values are too large to be squared and summed."""
        is_huge = np.maximum(-statistics.low, statistics.high) > LARGEST_VALUE
        if is_huge.any():
            column = self._numeric[is_huge.argmax()]
            raise InputError(
                f"Column {column.name!r} of {file} has values beyond {LARGEST_VALUE:g}, too large "
                "to square. If they mark missing values, make them null; otherwise rescale the "
                "column.",
                column=column.name,
                file=file,
            )


def is_clustered(columns: Sequence[Column], features: Features) -> Mask:
    """Mark the columns that are neither unread nor only described: (len(columns),)."""
    unclustered = features.unread | features.described
    return np.array([column.name not in unclustered for column in columns], bool)


def column_minima(values: Floats) -> Floats:
    """Return each column's least value that is not NaN, or infinity if it has none."""
    return np.fmin.reduce(values, initial=np.inf)


def column_maxima(values: Floats) -> Floats:
    """Return each column's greatest value that is not NaN, or minus infinity if it has none."""
    return np.fmax.reduce(values, initial=-np.inf)


def count_missing(values: Floats) -> Ints:
    """Return the number of NaNs in each column of `values`, (n_rows, n_columns)."""
    return np.isnan(values).sum(axis=0)


def _measure(rows: Rows) -> BatchStatistics:
    """Measure the columns anew, as is needed once rows have been taken out."""
    return BatchStatistics(
        low=column_minima(rows.values),
        high=column_maxima(rows.values),
        n_missing_numbers=count_missing(rows.values),
        n_missing_categories=(rows.codes < 0).sum(axis=0),
    )
