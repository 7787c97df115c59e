"""A cube's true totals by its dimensions, the columns of few values: by each alone, and by each pair."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.query.fields import Field
from dask_scalable.query.marginal import Marginal

Columns = tuple[int, int]


def levels_of(column: Field, marginal: Marginal) -> Floats:
    """The value of each line of a dimension's tables. Null is last."""
    return np.append(marginal.knots, [np.nan] * column.nulls)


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
    scale: Floats  # (fields,): what a mean's error is measured against; 0 for a field that has no mean
    one_way: dict[int, OneWay] = field(default_factory=dict)  # by dimension, those with the first claim on bytes first
    two_way: dict[Columns, TwoWay] = field(default_factory=dict)  # the lower position first
    step: float = 0.0
    earlier_error: float = 0.0  # the root of the summed squares of the steps of cubes that were merged into this

    @staticmethod
    def none(fields: int) -> "Subtotals":
        return Subtotals(np.zeros(fields), np.zeros(fields))

    def units(self, rows: Floats) -> Floats:
        """For the combinations that occur. Large tables and small groups cost most bytes, so they are coarser."""
        counts = rows[rows > 0]
        return (1 + 40 / counts) * (len(counts) / 100) ** 0.35

    def additive_means(self, columns: Columns, rows: Floats) -> Floats:
        """(fields, combinations that occur), as they would be if the two dimensions' effects just added up."""
        margins = [own.sums / np.maximum(own.known, 1) * own.rows for own in map(self.one_way.__getitem__, columns)]
        first, second = effects(rows, [margin.T for margin in margins])
        a, b = np.nonzero(rows)
        return (first[a] + second[b]).T

    def with_means(self, columns: Columns, rows: Floats, means: Floats) -> TwoWay:
        """`means` (fields, combinations that occur) are NaN where all values are null."""
        units = np.outer(np.where(self.scale > 0, self.scale, np.inf), self.units(rows))
        return TwoWay(rows, True, np.nan_to_num((means - self.additive_means(columns, rows)) / units))

    def means(self, columns: Columns) -> Floats:
        rows, _, residuals = self.two_way[columns]
        assert residuals is not None
        return self.additive_means(columns, rows) + residuals * np.outer(self.scale, self.units(rows))


def margin(table: Floats, *axes: int) -> Floats:
    return table.sum(axis=tuple(axis for axis in range(table.ndim) if axis not in axes))


def effects(weight: Floats, wanted: Sequence[Floats]) -> list[Floats]:
    """A number for each line of the first axes, so that `weight` times their sum has the `wanted` margins."""
    starts = [0, *accumulate(map(len, wanted))]
    parts = [slice(start, stop) for start, stop in pairwise(starts)]
    own = np.concatenate([margin(weight, axis) for axis in range(len(wanted))])
    system = np.zeros((len(own), len(own)))
    for a, b in combinations(range(len(wanted)), 2):
        system[parts[a], parts[b]] = margin(weight, a, b)
    # A constant can move from one axis to another, so without the ridge there would be no one solution.
    system += system.T + np.diag(np.where(own > 0, own * (1 + 1e-10), 1.0))
    found = np.linalg.solve(system, (np.concatenate(wanted).T * (own > 0)).T)
    return [found[part] for part in parts]
