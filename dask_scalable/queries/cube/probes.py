"""Probes: random queries, whose true answers set a cube's intervals and measure its errors.

A dimension is a column of few values, by which the cube has exact subtotals. Its levels are its
values and its null. A `Split` is the groups of one key of GROUP BY.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.conditions import region_of_values
from dask_scalable.queries.regions import NULL, Region, ValueSet, intersection_of, next_float
from dask_scalable.queries.request import Request, Split

# A key's groups are the values of so many sampled rows, and as many levels drawn evenly.
_VALUES_PER_KEY = 3
# The share of its column's ranks that a range spans.
_MIN_SPAN = 0.02
_MAX_SPAN = 0.5
_MAX_SPAN_WITH_GROUPS = 0.8
_CHANCE_OF_EQUALITY = 0.7  # for a filter on a dimension, beside a GROUP BY
# Ranks are taken among the first known values of the sample's first rows.
_MAX_RANKED_VALUES = 50_000
_MAX_RANKED_ROWS = 200_000


def draw_probes(
    fields: Fields,
    levels: Mapping[int, Floats],
    sample: Floats,
    n_probes: int,
    random: np.random.Generator,
) -> list[Request]:
    """Draw up to `n_probes` queries: two thirds on ranges, and the rest with groups.

    Without a dimension that varies, there are only those on ranges.

    levels: for each dimension, its values
    sample: (n_fields, n_sampled)
    """
    drawer = _ProbeDrawer(fields, levels, sample, random)
    n_on_ranges = n_probes * 2 // 3
    probes = [drawer.range_probe() for _ in range(n_on_ranges)]
    if drawer.key_fields:
        probes += [drawer.grouped_probe() for _ in range(n_probes - n_on_ranges)]
    # A region is empty if no row can meet its conditions.
    return [probe for probe in probes if probe.region]


def without_sum(probe: Request) -> Request:
    """Return the query that only counts a probe's rows."""
    return probe._replace(column=None, is_summed=False)


class _ProbeDrawer:
    """Draws queries whose conditions hold for a sampled row, so that they match something."""

    def __init__(
        self,
        fields: Fields,
        levels: Mapping[int, Floats],
        sample: Floats,
        random: np.random.Generator,
    ) -> None:
        self._fields = fields
        self._levels = levels
        self._sample = sample
        self._random = random
        self._sorted_values = [
            np.sort(column[~np.isnan(column)][:_MAX_RANKED_VALUES])
            for column in sample[:, :_MAX_RANKED_ROWS]
        ]
        varying = [j for j, field in enumerate(fields) if field.low < field.high]
        self.key_fields = [j for j in levels if j in varying]
        self._summed_fields = [j for j in varying if fields[j].column.kind == "number"]
        self._filter_fields = sorted({*self._summed_fields, *self.key_fields})

    def range_probe(self) -> Request:
        """Draw a query with ranges on one to four columns."""
        row = self._draw_rows()[:, 0].tolist()
        shuffled = self._random.permutation(len(self._fields)).tolist()
        n_conditions = self._random.integers(1, 5)
        conditions = {j: self._range_around(j, row[j], _MAX_SPAN) for j in shuffled[:n_conditions]}
        return self._request(conditions, splits=[])

    def grouped_probe(self) -> Request:
        """Draw a query that groups by one or two dimensions, and has up to two filters."""
        rows = self._draw_rows()
        shuffled_keys = self._random.permutation(self.key_fields).tolist()
        keys = shuffled_keys[: self._random.integers(1, 3)]
        shuffled_filters = self._random.permutation(self._filter_fields).tolist()
        filters = [j for j in shuffled_filters if j not in keys]
        splits = [self._split(j, rows[j]) for j in keys]

        # Totals by one dimension alone are exact, so a single key gets at least one filter.
        n_filters = self._random.integers(2 - len(keys), 3)
        row = rows[:, 0].tolist()
        conditions = {j: self._filter_around(j, row[j]) for j in filters[:n_filters]}
        return self._request(conditions, splits)

    def _draw_rows(self) -> Floats:
        """Draw the few sampled rows that a query is built around, (n_fields, n_drawn)."""
        picks = self._random.integers(self._sample.shape[1], size=_VALUES_PER_KEY)
        return self._sample[:, picks]

    def _split(self, j: int, sampled_values: Floats) -> Split:
        """Return groups for these values, which tend to be common, and some of any frequency."""
        any_levels = self._random.choice(self._levels[j], _VALUES_PER_KEY)
        values = np.unique([*sampled_values, *any_levels])
        return Split(j, [_equal_to(value) for value in values.tolist()], [], [])

    def _filter_around(self, j: int, value: float) -> ValueSet:
        """Return a condition that `value` meets: on a dimension mostly equality, else a range."""
        if j in self._levels and self._random.random() < _CHANCE_OF_EQUALITY:
            return _equal_to(value)
        return self._range_around(j, value, _MAX_SPAN_WITH_GROUPS)

    def _range_around(self, j: int, value: float, max_span: float) -> ValueSet:
        """Return a random range of field `j` that holds `value`. A category or null stays alone."""
        sorted_values = self._sorted_values[j]
        n_values = len(sorted_values)
        if math.isnan(value) or self._fields[j].is_category or not n_values:
            return _equal_to(value)

        span = self._random.uniform(_MIN_SPAN, max_span) * n_values
        rank = self._random.uniform(
            np.searchsorted(sorted_values, value), np.searchsorted(sorted_values, value, "right")
        )
        start = rank - span * self._random.random()
        start = max(min(start, n_values - span), 0)
        low = float(sorted_values[int(start)])
        high = float(sorted_values[min(int(start + span), n_values - 1)])
        return ValueSet((min(low, value), next_float(max(high, value))))

    def _request(self, conditions: Mapping[int, ValueSet], splits: Sequence[Split]) -> Request:
        """Return the query with these conditions, which sums a random column if there is one."""
        region = Region([{}])
        for j, values in conditions.items():
            region = intersection_of(region, region_of_values(self._fields, j, values))
        if not self._summed_fields:
            return Request(region, splits, column=None, is_summed=False)
        column = self._summed_fields[self._random.integers(len(self._summed_fields))]
        return Request(region, splits, column=column, is_summed=True)


def _equal_to(value: float) -> ValueSet:
    """Return the set of just this value, or of null for NaN."""
    if math.isnan(value):
        return NULL
    return ValueSet((value, next_float(value)))
