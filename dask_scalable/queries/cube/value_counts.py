"""Exact counts of the values of numeric columns, for as long as they have few.

Such a column can have every value as a knot of its marginal, so that queries on it are exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.bins import distinct_values
from dask_scalable.queries.estimation.marginal import rounded_to

SECONDS_PER_DAY = 86400.0
_STEPS = (SECONDS_PER_DAY, 1.0, 0.1, 0.01, 0.001, 0.0001)
_MAX_DISTINCT_VALUES = 8192


def coarsest_step(values: Floats) -> float:
    """Return the largest of a day, 1 and a few decimals that all values are multiples of, or 0.

    NaN is ignored.
    """
    for step in _STEPS:
        # The first few values rule out most steps cheaply.
        if _are_multiples(values[:16], step) and _are_multiples(values, step):
            return step
    return 0.0


def _are_multiples(values: Floats, step: float) -> bool:
    return not (np.abs(rounded_to(values, step) - values) > 0).any()


class ValueCounts(NamedTuple):
    """One numeric column's distinct values and their counts. Both are None once it has too many."""

    values: Floats | None  # ascending
    counts: Floats | None
    step: float  # every value is a multiple of this, or it is 0

    @staticmethod
    def of_columns(values: Floats, before: Sequence["ValueCounts"] | None) -> list["ValueCounts"]:
        """Count each column of `values`, (n_rows, n_columns), unless it had too many `before`."""
        limits = np.full(values.shape[1], _MAX_DISTINCT_VALUES)
        for j, earlier in enumerate(before or ()):
            if earlier.values is None:
                limits[j] = 0

        columns = []
        for column, counted in zip(values.T, distinct_values(values, limits), strict=True):
            if counted is None:
                columns.append(ValueCounts(None, None, coarsest_step(column)))
            else:
                distinct, counts = counted
                columns.append(ValueCounts(distinct, counts, coarsest_step(distinct)))
        return columns

    @staticmethod
    def merged(parts: Sequence["ValueCounts"]) -> "ValueCounts":
        """Add up the counts of one column in several parts of the table."""
        values, counts, steps = zip(*parts, strict=True)
        step = min(steps)
        if any(part is None for part in values):
            return ValueCounts(None, None, step)
        distinct, places = np.unique(np.concatenate(values), return_inverse=True)
        if len(distinct) > _MAX_DISTINCT_VALUES:
            return ValueCounts(None, None, step)
        return ValueCounts(distinct, np.bincount(places, np.concatenate(counts)), step)
