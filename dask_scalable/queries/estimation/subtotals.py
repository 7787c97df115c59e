"""A cube's true totals by its dimensions, the columns of few values: by each, and by each pair.

A level is one line of such a table: a value of a dimension, a bin of another column, or null. A
combination is a pair of levels, one of each of two columns.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.proportional_fitting import additive_effects
from dask_scalable.queries.fields import Field

# The positions of a pair of columns, the lower first.
ColumnPair = tuple[int, int]


class OneWay(NamedTuple):
    """The totals of every field by the levels of one column."""

    rows: Floats  # (n_levels,)
    known: Floats  # (n_fields, n_levels): the rows in which the field is not null
    sums: Floats  # (n_fields, n_levels): of the values less the field's origin


class TwoWay(NamedTuple):
    """As much as a cube keeps about a pair of columns: what occurs, its counts, or also means."""

    rows: Floats  # (n_levels, n_levels). If not `is_counted`, 1 where the combination occurs.
    is_counted: bool = False
    # (n_fields, n_occurring): the mean of each combination that occurs, less what the two columns
    # alone explain, in its `Subtotals.residual_units`.
    residuals: Floats | None = None

    @property
    def has_means(self) -> bool:
        """Whether the means of its combinations are kept."""
        return self.residuals is not None

    def only_occurring(self) -> "TwoWay":
        """Return the table that tells no more than which combinations occur."""
        return TwoWay((self.rows > 0).astype(np.float64))


@dataclass(frozen=True)
class Subtotals:
    """The one-way and two-way totals of the rows that the mixture covers.

    Everything is exact but the residuals, which are rounded to `step`.
    """

    origin: Floats  # (n_fields,): what is taken off each value in a sum
    scale: Floats  # (n_fields,): what a mean's error is measured against; 0 if there is no mean
    # By column, those with the first claim on bytes first.
    one_way: dict[int, OneWay] = field(default_factory=dict)
    two_way: dict[ColumnPair, TwoWay] = field(default_factory=dict)
    step: float = 0.0
    # The root of the summed squares of the steps of the cubes that were merged into this one.
    earlier_error: float = 0.0
    # Columns of many values that are paired with dimensions too, with where their bins start.
    # They have one-way totals, but are no dimensions.
    bins: dict[int, Floats] = field(default_factory=dict)

    @staticmethod
    def empty(n_fields: int) -> "Subtotals":
        """Return the subtotals of a cube that has so many fields, and no dimensions."""
        return Subtotals(origin=np.zeros(n_fields), scale=np.zeros(n_fields))

    @property
    def dimensions(self) -> frozenset[int]:
        """The positions of the columns that have totals for each of their values."""
        return frozenset(self.one_way.keys() - self.bins.keys())

    def levels(self, position: int, field: Field, marginal: Marginal) -> Floats:
        """Return the least value of each level of a column, with NaN for null last: (n_levels,)."""
        return field.with_null(self.bins.get(position, marginal.knots))

    def restricted_to(self, columns: Collection[int]) -> "Subtotals":
        """Return a copy without the tables that involve any other column."""
        one_way = {column: table for column, table in self.one_way.items() if column in columns}
        two_way = {
            (first, second): table
            for (first, second), table in self.two_way.items()
            if first in columns and second in columns
        }
        bins = {column: starts for column, starts in self.bins.items() if column in columns}
        return replace(self, one_way=one_way, two_way=two_way, bins=bins)

    def residual_units(self, rows: Floats) -> Floats:
        """Return the unit of the residuals of a two-way table of `rows`: (n_occurring,).

        Large tables and small groups cost most bytes, so their units are coarser.
        """
        counts = rows[rows > 0]
        for_small_groups = 1 + 40 / counts
        for_large_table = (len(counts) / 100) ** 0.35
        return for_small_groups * for_large_table

    def with_means(self, columns: ColumnPair, rows: Floats, means: Floats) -> TwoWay:
        """Return the two-way table with these counts and means, whose residuals are not rounded.

        rows: (n_levels, n_levels)
        means: (n_fields, n_occurring), NaN where all values are null
        """
        # A field without a mean gets an infinite unit, and so residuals of 0.
        scale = np.where(self.scale > 0, self.scale, np.inf)
        units = np.outer(scale, self.residual_units(rows))
        residuals = (means - self._additive_means(columns, rows)) / units
        return TwoWay(rows, is_counted=True, residuals=np.nan_to_num(residuals))

    def means(self, columns: ColumnPair) -> Floats:
        """Return the means that a pair's residuals stand for: (n_fields, n_occurring)."""
        table = self.two_way[columns]
        assert table.residuals is not None
        units = np.outer(self.scale, self.residual_units(table.rows))
        return self._additive_means(columns, table.rows) + table.residuals * units

    def _additive_means(self, columns: ColumnPair, rows: Floats) -> Floats:
        """Return the means if the two columns' effects just added up: (n_fields, n_occurring).

        The one-way totals alone give them, so a pair need store only its residuals from them.
        """
        sums_by_level = []
        for axis, column in enumerate(columns):
            one_way = self.one_way[column]
            level_means = one_way.sums / np.maximum(one_way.known, 1)
            level_rows = rows.sum(axis=1 - axis)
            sums_by_level.append((level_means * level_rows).T)
        first_effects, second_effects = additive_effects(rows, sums_by_level)
        first_levels, second_levels = np.nonzero(rows)
        return (first_effects[first_levels] + second_effects[second_levels]).T
