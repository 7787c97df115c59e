"""Totals over real rows: a cube's outliers, a model's sample, or a batch of the table."""

from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.regions import Region, Values
from dask_scalable.queries.request import GroupTotals, Request, Split


class ExactRows(NamedTuple):
    size: int
    columns: Mapping[int, Floats]  # by position; NaN is null
    weight: Floats | None = None

    def inside(self, region: Region) -> Mask:
        found = np.zeros(self.size, bool)
        for box in region:
            found |= (
                reduce(and_, [holds(values, self.columns[j]) for j, values in box.items()])
                if box
                else True
            )
        return found

    def _grouped(self, request: Request) -> tuple[Ints, Ints]:
        """(the rows that count, the group of each)."""
        picks = np.flatnonzero(self.inside(request.region))
        if len(picks) and request.column is not None:
            picks = picks[~np.isnan(self.columns[request.column][picks])]
        group = np.zeros(len(picks), np.int64)
        for split in request.splits if len(picks) else ():
            place = places(split, self.columns[split.column][picks])
            picks, group = picks[place >= 0], (group * len(split.sets) + place)[place >= 0]
        return picks, group

    def distribution(self, request: Request, row_weight: float) -> Distribution:
        picks, group = self._grouped(request)
        rows = np.ones(len(picks)) if self.weight is None else self.weight[picks] / row_weight
        return Distribution.of_rows(
            request.groups, group, self.columns[request.column or 0][picks], rows
        )

    def totals(self, request: Request, centre: float = 0.0, squares: bool = False) -> GroupTotals:
        """With `squares`, each row is in doubt by its weight squared, as in a sample."""
        groups, (picks, group) = request.groups, self._grouped(request)
        if not len(picks):
            return GroupTotals(np.zeros(groups), np.zeros(groups), np.zeros((3, groups)))

        def summed(terms: Floats | None) -> Floats:
            if groups == 1:
                return np.array([len(picks) if terms is None else terms.sum()], np.float64)
            return np.bincount(group, terms, groups).astype(np.float64)

        weight = None if self.weight is None else self.weight[picks]
        total, doubt, values = np.zeros(groups), np.zeros((3, groups)), None
        if request.summed and request.column is not None:
            values = self.columns[request.column][picks] - centre
            total = summed(values if weight is None else values * weight)
        if squares and weight is not None:
            for power in range(1 if values is None else 3):
                doubt[power] = summed(weight**2 if values is None else weight**2 * values**power)
        return GroupTotals(summed(weight), total, doubt)


def holds(values: Values, column: Floats) -> Mask:
    if len(values.cuts) == 2:
        inside = (column >= values.cuts[0]) & (column < values.cuts[1])
    else:
        inside = np.searchsorted(values.cuts, column, side="right") % 2 == 1
    return inside | np.isnan(column) if values.null else inside


def places(split: Split, column: Floats) -> Ints:
    """The set that holds each value, or -1."""
    ranges = sorted(
        (low, stop, place)
        for place, values in enumerate(split.sets)
        for low, stop in zip(values.cuts[::2], values.cuts[1::2], strict=True)
    )
    low, stop, place = np.array([(-np.inf, -np.inf, -1), *ranges]).T
    nearest = np.searchsorted(low, column, side="right") - 1
    null_place = next((number for number, values in enumerate(split.sets) if values.null), -1)
    return np.where(
        column < stop[nearest], place[nearest], np.where(np.isnan(column), null_place, -1)
    ).astype(np.int64)
