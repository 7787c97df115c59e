"""Totals over real rows: a cube's outliers, a model's sample, or a batch of the table.

A request asks for the count and sum of one column in each group of a region. A region is a list of
boxes, each a condition on some columns, and a split is one column's groups. A set's `cuts` are the
start and the stop of each of its ranges in turn.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.regions import Region, ValueSet
from dask_scalable.queries.request import GroupTotals, Request, Split


class _SelectedRows(NamedTuple):
    """The rows that count towards a request."""

    positions: Ints  # (n_selected,)
    group: Ints  # (n_selected,): the group of each
    n_groups: int

    def sum_by_group(self, terms: Floats | None) -> Floats:
        """Return each group's sum of `terms` (n_selected,), or with None its number of rows."""
        if self.n_groups > 1:
            return np.bincount(self.group, terms, self.n_groups).astype(np.float64)
        total = len(self.positions) if terms is None else terms.sum()
        return np.array([total], np.float64)


class ExactRows(NamedTuple):
    """Rows as their fields' numbers, which answer a request by being looked at one by one."""

    size: int
    columns: Mapping[int, Floats]  # by position, each (size,); NaN is null
    weight: Floats | None = None  # (size,), or None if each row counts once

    def totals(
        self, request: Request, centre: float = 0.0, *, with_doubt: bool = False
    ) -> GroupTotals:
        """Return a request's totals over these rows, with `centre` taken off each value.

        With `with_doubt`, each weighted row is in doubt by its weight squared, as in a sample.
        """
        selected = self._select(request)
        total = np.zeros(selected.n_groups)
        doubt = np.zeros((3, selected.n_groups))
        if not len(selected.positions):
            return GroupTotals(np.zeros(selected.n_groups), total, doubt)

        weight = None if self.weight is None else self.weight[selected.positions]
        values = None
        if request.is_summed and request.column is not None:
            values = self.columns[request.column][selected.positions] - centre
            total = selected.sum_by_group(values if weight is None else values * weight)
        if with_doubt and weight is not None:
            if values is None:
                doubt[0] = selected.sum_by_group(weight**2)
            else:
                for power in range(3):
                    doubt[power] = selected.sum_by_group(weight**2 * values**power)
        return GroupTotals(selected.sum_by_group(weight), total, doubt)

    def distribution(self, request: Request, row_weight: float) -> Distribution:
        """Return the values of a request's column in each group. `row_weight` counts as one row."""
        assert request.column is not None
        selected = self._select(request)
        if self.weight is None:
            rows = np.ones(len(selected.positions))
        else:
            rows = self.weight[selected.positions] / row_weight
        values = self.columns[request.column][selected.positions]
        return Distribution.of_rows(selected.n_groups, selected.group, values, rows)

    def inside(self, region: Region) -> Mask:
        """Return which rows lie in a region: (size,)."""
        in_region = np.zeros(self.size, bool)
        for box in region:
            if not box:
                return np.ones(self.size, bool)
            in_box, *other_masks = [is_in_set(box[column], self.columns[column]) for column in box]
            for mask in other_masks:
                in_box &= mask
            in_region |= in_box
        return in_region

    def _select(self, request: Request) -> _SelectedRows:
        """Return the rows in the region and in some group whose requested column is not null."""
        positions = np.flatnonzero(self.inside(request.region))
        if len(positions) and request.column is not None:
            is_null = np.isnan(self.columns[request.column][positions])
            positions = positions[~is_null]
        group = np.zeros(len(positions), np.int64)
        if len(positions):
            for split in request.splits:
                set_numbers = set_numbers_of(split, self.columns[split.column][positions])
                in_some_set = set_numbers >= 0
                positions = positions[in_some_set]
                group = (group * len(split.sets) + set_numbers)[in_some_set]
        return _SelectedRows(positions, group, request.n_groups)


def is_in_set(values: ValueSet, column: Floats) -> Mask:
    """Return which of a column's numbers are in a set of values: (n_rows,)."""
    if len(values.cuts) == 2:
        low, stop = values.cuts
        inside = (column >= low) & (column < stop)
    else:
        # A number is inside if an odd number of cuts lie at or below it.
        inside = np.searchsorted(values.cuts, column, side="right") % 2 == 1
    if values.null:
        inside |= np.isnan(column)
    return inside


def set_numbers_of(split: Split, column: Floats) -> Ints:
    """Return the place of the split's set that holds each number, or -1 if none does: (n_rows,)."""
    ranges = []
    for place, values in enumerate(split.sets):
        for low, stop in zip(values.cuts[::2], values.cuts[1::2], strict=True):
            ranges.append((low, stop, place))
    ranges.sort()
    # With an empty range in front, every number has a range that starts at or below it.
    lows, stops, range_places = np.array([(-np.inf, -np.inf, -1), *ranges]).T
    candidate = np.searchsorted(lows, column, side="right") - 1

    null_place = next((place for place, values in enumerate(split.sets) if values.null), -1)
    if_in_no_range = np.where(np.isnan(column), null_place, -1)
    is_in_range = column < stops[candidate]
    return np.where(is_in_range, range_places[candidate], if_in_no_range).astype(np.int64)
