"""A cube's true totals by its dimensions, the columns of few values: by each alone, and by each pair."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.proportional_fitting import effects
from dask_scalable.queries.fields import Field

Columns = tuple[int, int]


class OneWay(NamedTuple):
    rows: Floats  # (levels,)
    known: Floats  # (fields, levels): the rows that are not null
    sums: Floats  # (fields, levels): of the values less the field's origin


class TwoWay(NamedTuple):
    rows: Floats  # (levels, levels). If not `is_counted`, 1 where the combination occurs.
    is_counted: bool = False
    # (fields, combinations that occur): each mean less what the two dimensions alone explain, in its `units`.
    residuals: Floats | None = None

    def only_occurring(self) -> "TwoWay":
        return TwoWay((self.rows > 0) * 1.0)


@dataclass(frozen=True)
class Subtotals:
    """Of the rows that the mixture covers. Everything is exact but the residuals, which are rounded to `step`."""

    origin: Floats  # (fields,)
    scale: (
        Floats  # (fields,): what a mean's error is measured against; 0 for a field that has no mean
    )
    one_way: dict[int, OneWay] = field(
        default_factory=dict
    )  # by dimension, those with the first claim on bytes first
    two_way: dict[Columns, TwoWay] = field(default_factory=dict)  # the lower position first
    step: float = 0.0
    earlier_error: float = (
        0.0  # the root of the summed squares of the steps of cubes that were merged into this
    )
    # Columns of many values that are paired with dimensions too, with where their bins start. They are no dimensions.
    bins: dict[int, Floats] = field(default_factory=dict)

    @property
    def dimensions(self) -> frozenset[int]:
        return frozenset(self.one_way.keys() - self.bins.keys())

    def levels(self, position: int, column: Field, marginal: Marginal) -> Floats:
        """The least value of each line of a column's tables. Null is last."""
        return column.with_null(self.bins.get(position, marginal.knots))

    def only(self, columns: Collection[int]) -> "Subtotals":
        return replace(
            self,
            one_way={j: own for j, own in self.one_way.items() if j in columns},
            two_way={
                (a, b): own for (a, b), own in self.two_way.items() if a in columns and b in columns
            },
            bins={j: starts for j, starts in self.bins.items() if j in columns},
        )

    @staticmethod
    def none(fields: int) -> "Subtotals":
        return Subtotals(np.zeros(fields), np.zeros(fields))

    def units(self, rows: Floats) -> Floats:
        """For the combinations that occur. Large tables and small groups cost most bytes, so they are coarser."""
        counts = rows[rows > 0]
        return (1 + 40 / counts) * (len(counts) / 100) ** 0.35

    def additive_means(self, columns: Columns, rows: Floats) -> Floats:
        """(fields, combinations that occur), as they would be if the two dimensions' effects just added up."""
        means = [
            own.sums / np.maximum(own.known, 1) for own in map(self.one_way.__getitem__, columns)
        ]
        first, second = effects(
            rows, [(own * rows.sum(axis=1 - axis)).T for axis, own in enumerate(means)]
        )
        a, b = np.nonzero(rows)
        return (first[a] + second[b]).T

    def with_means(self, columns: Columns, rows: Floats, means: Floats) -> TwoWay:
        """`means` (fields, combinations that occur) are NaN where all values are null."""
        units = np.outer(np.where(self.scale > 0, self.scale, np.inf), self.units(rows))
        return TwoWay(
            rows, True, np.nan_to_num((means - self.additive_means(columns, rows)) / units)
        )

    def means(self, columns: Columns) -> Floats:
        rows, _, residuals = self.two_way[columns]
        assert residuals is not None
        return self.additive_means(columns, rows) + residuals * np.outer(
            self.scale, self.units(rows)
        )
