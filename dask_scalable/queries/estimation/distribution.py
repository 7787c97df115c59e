"""The values of one column in each group, and what follows from them: ends, quantiles, spread and distinct values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.request import Aggregate

# A mixture can put this share of a group's rows where the group has none.
_STRAY_SHARE = 0.03


@dataclass(frozen=True)
class Distribution:
    """Entries in order of group and value. Each stands for some rows, which lie from `least` to `greatest`."""

    groups: int
    group: Ints
    value: Floats
    rows: Floats
    least: Floats
    greatest: Floats
    doubt: Floats  # the variance of `rows`, before calibration
    occurs: Floats  # 1 where there surely is a row

    @staticmethod
    def of_rows(groups: int, group: Ints, value: Floats, rows: Floats) -> "Distribution":
        return Distribution(
            groups, group, value, rows, value, value, 0 * rows, 1 + 0 * rows
        ).joined()

    def joined(self, *others: "Distribution") -> "Distribution":
        """In order, with one entry for each value of a group."""
        _, *lines = zip(
            *([getattr(own, name) for name in self.__annotations__] for own in (self, *others)),
            strict=True,
        )
        group, value, *rest = map(np.concatenate, lines)
        order = np.lexsort((value, group))
        group, value = group[order], value[order]
        first = np.flatnonzero(
            (np.diff(group, prepend=-1) != 0) | (np.diff(value, prepend=np.nan) != 0)
        )
        joins = (np.add, np.minimum, np.maximum, np.add, np.maximum)
        rest = [join.reduceat(line[order], first) for join, line in zip(joins, rest, strict=True)]
        return Distribution(self.groups, group[first], value[first], *rest)

    def only_ends(self) -> "Distribution":
        """Enough for min and max."""
        kept = (np.diff(self.group, prepend=-1) != 0) | (np.diff(self.group, append=-1) != 0)
        return Distribution.of_rows(
            self.groups, self.group[kept], self.value[kept], np.ones(int(kept.sum()))
        )

    @cached_property
    def size(self) -> Floats:
        return self._summed(self.rows)

    def statistic(self, aggregate: Aggregate, inflation: Floats | float = 0.0) -> Floats:
        """(3, groups): the value and its ends. `inflation` times a count's deviation is half its 95% interval."""
        function, inflation = aggregate.function, np.broadcast_to(inflation, self.groups)
        if function == "distinct":
            return self._distinct(inflation)
        if not len(self.group):
            return np.full((3, self.groups), np.nan)
        if function in ("min", "max"):
            found: Any = self._end(function == "max", inflation)
        elif function.startswith("quantile"):
            found = self._quantile(aggregate.share, function == "quantile", inflation)
        else:
            found = self._variance(not function.endswith("pop"), inflation) ** (
                0.5 if "stddev" in function else 1
            )
        found = np.array([found[0], np.minimum(found[0], found[1]), np.maximum(found[0], found[2])])
        return np.where(self.size > 1e-9, found, np.nan)

    def _summed(self, terms: Floats) -> Floats:
        return np.bincount(self.group, terms, self.groups).astype(np.float64)

    def _at(self, rank: Floats, line: Floats) -> Floats:
        """`line` at each group's row with this number, from 0."""
        upto = np.cumsum(self.rows)
        first, stop = (
            np.searchsorted(self.group, np.arange(self.groups), side) for side in ("left", "right")
        )
        half = np.minimum(self.size / 2, 0.5)
        wanted = np.append(0, upto)[first] + np.clip(rank + half, half, self.size - half)
        return line[np.clip(np.searchsorted(upto, wanted), first, stop - 1)]

    def _end(self, is_top: bool, inflation: Floats) -> list[Floats]:
        """The outer bound is certain. The inner one is where some row surely is, or so many that one must be."""
        sign, (outer, inner) = (
            (-1, (self.greatest, self.least)) if is_top else (1, (self.least, self.greatest))
        )
        bounds = np.full((2, self.groups), np.inf)
        np.minimum.at(bounds[0], self.group, sign * outer)
        np.minimum.at(bounds[1], self.group, np.where(self.occurs > 0, sign * inner, np.inf))
        ranks = [
            0 * self.size,
            np.minimum(inflation**2, 0.2 * self.size) + 2 + _STRAY_SHARE * self.size,
        ]
        value, likely = (
            sign * self._at(self.size - 1 - rank if is_top else rank, line)
            for rank, line in zip(ranks, (self.value, inner), strict=True)
        )
        bounds[1] = np.minimum(bounds[1], likely)
        return [sign * np.minimum(value, bounds[1]), *(sign * bounds[::sign])]

    def _quantile(self, share: float, is_continuous: bool, inflation: Floats) -> list[Floats]:
        place = share * (self.size - 1) if is_continuous else np.ceil(share * self.size - 1e-9) - 1
        doubt = self._summed(self.doubt)
        reach = np.where(doubt > 0, inflation * np.sqrt(share * (1 - share) * doubt + 1), 0.0)

        def at(rank: Floats, line: Floats) -> Floats:
            below, above = (self._at(whole, line) for whole in (np.floor(rank), np.ceil(rank)))
            return below + (rank - np.floor(rank)) * (above - below)

        reach = np.minimum(reach, 1e18)
        return [
            at(place, self.value),
            at(place - reach, self.least),
            at(place + reach, self.greatest),
        ]

    def _variance(self, is_of_a_sample: bool, inflation: Floats) -> Floats:
        size = np.maximum(self.size, 1e-9)
        squares = (self.value - (self._summed(self.rows * self.value) / size)[self.group]) ** 2
        total = self._summed(self.rows * squares)
        pull = squares - (total / size)[self.group]
        reach = np.minimum(inflation, 1e9) * np.sqrt(self._summed(self.doubt * pull**2))
        reach += self._summed(self.rows * (self.greatest - self.least) ** 2) / 4
        # Far values that are not sure to occur may be strays, all together.
        stray = self._summed(
            self.rows * pull * ((self.occurs == 0) & (pull > 8 * (total / size)[self.group]))
        )
        ends = np.array([total, np.maximum(total - reach - stray, 0.0), total + reach])
        # A far value with a small chance would outweigh all others, so the estimate keeps within the likely ends.
        low, high = (self._end(is_top, inflation)[0][self.group] for is_top in (False, True))
        likely = np.clip(self.value, low, high)
        ends[0] = self._summed(
            self.rows * (likely - (self._summed(self.rows * likely) / size)[self.group]) ** 2
        )
        ends[1] = np.minimum(ends[1], np.maximum(ends[0] - (total - ends[1] - stray), 0.0))
        return ends / np.where(size - is_of_a_sample > 0, size - is_of_a_sample, np.nan)

    def _distinct(self, inflation: Floats) -> Floats:
        enough = (
            1 + inflation[self.group] * np.sqrt(self.doubt) + _STRAY_SHARE * self.size[self.group]
        )
        sure = (self.occurs > 0) | (self.rows > enough)
        return np.array(
            [
                self._summed(line)
                for line in (np.where(sure, 1, -np.expm1(-self.rows)), sure, sure | True)
            ]
        )
