"""The values of one column in each group, and the statistics that follow from them.

Those are its ends, its quantiles, its spread and its number of distinct values. Throughout,
`inflation` (n_groups,) times the deviation of a count is half the count's 95% interval.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.queries.request import Aggregate

# A mixture can put this share of a group's rows where the group has none.
_STRAY_SHARE = 0.03
# A value is far if its square from the mean exceeds the variance by this many times the variance.
_FAR_EXCESS = 8
_NO_ROWS = 1e-9


class _Statistic(NamedTuple):
    """A statistic and the ends of its interval: each (n_groups,)."""

    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Distribution:
    """A weighted list of values for each group. All arrays are (n_entries,).

    An entry stands for some rows near its `value`, which lie from `least` to `greatest`. After
    `joined`, entries are in order of group and value, as every statistic needs them.
    """

    n_groups: int
    group: Ints
    value: Floats
    rows: Floats
    least: Floats
    greatest: Floats
    doubt: Floats  # the variance of `rows`, before calibration
    occurs: Floats  # 1 where there surely is a row, or else 0

    @staticmethod
    def of_rows(n_groups: int, group: Ints, value: Floats, rows: Floats) -> "Distribution":
        """Return the distribution of real rows, about which nothing is in doubt."""
        unordered = Distribution(
            n_groups,
            group,
            value,
            rows,
            least=value,
            greatest=value,
            doubt=np.zeros_like(rows),
            occurs=np.ones_like(rows),
        )
        return unordered.joined()

    def joined(self, *others: "Distribution") -> "Distribution":
        """Return this and others as one, in order, with one entry for each value of a group."""
        parts = (self, *others)
        group = np.concatenate([part.group for part in parts])
        value = np.concatenate([part.value for part in parts])
        order = np.lexsort((value, group))
        group = group[order]
        value = value[order]
        is_new = (np.diff(group, prepend=-1) != 0) | (np.diff(value, prepend=np.nan) != 0)
        run_starts = np.flatnonzero(is_new)

        def join(operation: np.ufunc, arrays: list[Floats]) -> Floats:
            return operation.reduceat(np.concatenate(arrays)[order], run_starts)

        return Distribution(
            self.n_groups,
            group[run_starts],
            value[run_starts],
            rows=join(np.add, [part.rows for part in parts]),
            least=join(np.minimum, [part.least for part in parts]),
            greatest=join(np.maximum, [part.greatest for part in parts]),
            doubt=join(np.add, [part.doubt for part in parts]),
            occurs=join(np.maximum, [part.occurs for part in parts]),
        )

    def only_ends(self) -> "Distribution":
        """Return each group's least and greatest value as one row each: enough for min and max.

        A pass that verifies a query then need not keep every value.
        """
        is_first = np.diff(self.group, prepend=-1) != 0
        is_last = np.diff(self.group, append=-1) != 0
        is_end = is_first | is_last
        rows = np.ones(int(is_end.sum()))
        return Distribution.of_rows(self.n_groups, self.group[is_end], self.value[is_end], rows)

    @cached_property
    def size(self) -> Floats:
        """The rows of each group: (n_groups,)."""
        return self._sum_by_group(self.rows)

    def statistic(self, aggregate: Aggregate, inflation: Floats | float = 0.0) -> Floats:
        """Return an aggregate's estimate, low end and high end: (3, n_groups).

        All but a count of distinct values are NaN in an empty group.
        """
        function = aggregate.function
        inflation = np.broadcast_to(inflation, self.n_groups)
        if function == "distinct":
            return np.array(self._count_distinct(inflation))
        if not len(self.group):
            return np.full((3, self.n_groups), np.nan)

        if function == "min":
            estimate, low, high = self._minimum(inflation)
        elif function == "max":
            estimate, low, high = self._maximum(inflation)
        elif function in ("quantile", "quantile_disc"):
            is_continuous = function == "quantile"
            estimate, low, high = self._quantile(
                aggregate.share, inflation, is_continuous=is_continuous
            )
        else:
            variance = self._variance(inflation, is_of_population=function.endswith("_pop"))
            estimate, low, high = np.sqrt(variance) if function.startswith("stddev") else variance
        lines = np.array([estimate, np.minimum(estimate, low), np.maximum(estimate, high)])
        return np.where(self.size > _NO_ROWS, lines, np.nan)

    def _sum_by_group(self, terms: Floats | Mask) -> Floats:
        """Add up `terms` (n_entries,) within each group: (n_groups,)."""
        return np.bincount(self.group, terms, self.n_groups).astype(np.float64)

    def _reduce_by_group(self, operation: np.ufunc, terms: Floats, if_empty: float) -> Floats:
        """Reduce `terms` (n_entries,) within each group, starting from `if_empty`."""
        result = np.full(self.n_groups, if_empty)
        operation.at(result, self.group, terms)
        return result

    def _entry_at(self, rank: Floats) -> Ints:
        """Return the entry that holds each group's row of this rank, from 0: (n_groups,)."""
        rows_up_to = np.cumsum(self.rows)
        groups = np.arange(self.n_groups)
        first_entry = np.searchsorted(self.group, groups, "left")
        last_entry = np.searchsorted(self.group, groups, "right") - 1
        # Aim at the middle of that row, and stay within the group.
        half_row = np.minimum(self.size / 2, 0.5)
        position_in_group = np.clip(rank + half_row, half_row, self.size - half_row)
        position = np.append(0, rows_up_to)[first_entry] + position_in_group
        return np.clip(np.searchsorted(rows_up_to, position), first_entry, last_entry)

    def _safe_depth(self, inflation: Floats) -> Floats:
        """Return so many rows, from either end of a group, that one of them must be real."""
        return np.minimum(inflation**2, 0.2 * self.size) + 2 + _STRAY_SHARE * self.size

    def _minimum(self, inflation: Floats) -> _Statistic:
        """Return each group's least value.

        The low end is certain. The high end is where some row surely is, or so many that one must.
        """
        low = self._reduce_by_group(np.minimum, self.least, np.inf)
        sure_values = np.where(self.occurs > 0, self.greatest, np.inf)
        sure_value = self._reduce_by_group(np.minimum, sure_values, np.inf)
        likely_value = self.greatest[self._entry_at(self._safe_depth(inflation))]
        high = np.minimum(sure_value, likely_value)
        first_value = self.value[self._entry_at(np.zeros(self.n_groups))]
        return _Statistic(np.minimum(first_value, high), low, high)

    def _maximum(self, inflation: Floats) -> _Statistic:
        """Return each group's greatest value, as the mirror image of `_minimum`."""
        last_rank = self.size - 1
        high = self._reduce_by_group(np.maximum, self.greatest, -np.inf)
        sure_values = np.where(self.occurs > 0, self.least, -np.inf)
        sure_value = self._reduce_by_group(np.maximum, sure_values, -np.inf)
        likely_value = self.least[self._entry_at(last_rank - self._safe_depth(inflation))]
        low = np.maximum(sure_value, likely_value)
        last_value = self.value[self._entry_at(last_rank)]
        return _Statistic(np.maximum(last_value, low), low, high)

    def _quantile(self, share: float, inflation: Floats, *, is_continuous: bool) -> _Statistic:
        """Return each group's quantile. Its interval is that of its rank, turned into values.

        One that `is_continuous` may lie between two rows, as SQL's `quantile_cont` does.
        """
        rank = share * (self.size - 1) if is_continuous else np.ceil(share * self.size - 1e-9) - 1
        doubt = self._sum_by_group(self.doubt)
        rank_deviation = np.sqrt(share * (1 - share) * doubt + 1)
        half_width = np.where(doubt > 0, inflation * rank_deviation, 0.0)
        # An endless interval still needs finite ranks.
        half_width = np.minimum(half_width, 1e18)
        return _Statistic(
            estimate=self._interpolate(self.value, rank),
            low=self._interpolate(self.least, rank - half_width),
            high=self._interpolate(self.greatest, rank + half_width),
        )

    def _interpolate(self, values: Floats, rank: Floats) -> Floats:
        """Return `values` (n_entries,) at each group's rank, which may lie between two rows."""
        lower_rank = np.floor(rank)
        below = values[self._entry_at(lower_rank)]
        above = values[self._entry_at(np.ceil(rank))]
        return below + (rank - lower_rank) * (above - below)

    def _variance(self, inflation: Floats, *, is_of_population: bool) -> _Statistic:
        """Return each group's variance. All that follows is in sums of squares, until the end."""
        size = np.maximum(self.size, _NO_ROWS)
        squares = self._squares_from_mean(self.value, size)
        total = self._sum_by_group(self.rows * squares)
        group_variance = (total / size)[self.group]
        # How much one more row at each entry would pull its group's variance.
        excess = squares - group_variance

        # The counts are in doubt, and so is the place of each row within its entry.
        count_deviation = np.sqrt(self._sum_by_group(self.doubt * excess**2))
        half_width = np.minimum(inflation, 1e9) * count_deviation
        half_width += self._sum_by_group(self.rows * (self.greatest - self.least) ** 2) / 4
        # Far values that are not sure to occur may be strays, all together.
        may_be_stray = (self.occurs == 0) & (excess > _FAR_EXCESS * group_variance)
        stray = self._sum_by_group(self.rows * excess * may_be_stray)
        low = np.maximum(total - half_width - stray, 0.0)
        high = total + half_width

        # A far value with a small chance would outweigh all others, so the estimate keeps within
        # the likely ends. The low end must leave as much room below that estimate.
        likely_least = self._minimum(inflation).estimate[self.group]
        likely_greatest = self._maximum(inflation).estimate[self.group]
        likely_values = np.clip(self.value, likely_least, likely_greatest)
        estimate = self._sum_by_group(self.rows * self._squares_from_mean(likely_values, size))
        low = np.minimum(low, np.maximum(estimate - (total - low - stray), 0.0))

        degrees_of_freedom = size if is_of_population else size - 1
        divisor = np.where(degrees_of_freedom > 0, degrees_of_freedom, np.nan)
        return _Statistic(estimate / divisor, low / divisor, high / divisor)

    def _squares_from_mean(self, values: Floats, size: Floats) -> Floats:
        """Return the squared distance of each entry's value from its group's mean: (n_entries,)."""
        means = self._sum_by_group(self.rows * values) / size
        return (values - means[self.group]) ** 2

    def _count_distinct(self, inflation: Floats) -> _Statistic:
        """Return each group's number of values: from those sure to occur, up to all that may."""
        count_half_width = inflation[self.group] * np.sqrt(self.doubt)
        enough_rows = 1 + count_half_width + _STRAY_SHARE * self.size[self.group]
        is_sure = (self.occurs > 0) | (self.rows > enough_rows)
        # The others occur with the chance that a Poisson count with that mean is above 0.
        chance = np.where(is_sure, 1, -np.expm1(-self.rows))
        return _Statistic(
            estimate=self._sum_by_group(chance),
            low=self._sum_by_group(is_sure),
            high=self._sum_by_group(np.ones(len(chance))),
        )
