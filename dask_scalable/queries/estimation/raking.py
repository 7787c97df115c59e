"""Raking: correcting the mixture's cross-tab by the true totals of its dimensions."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.exact import holds, places
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.pairs import Mixture, PairTables
from dask_scalable.queries.estimation.proportional_fitting import (
    Margins,
    margin,
    scaled_to,
    shifted_to,
    spread,
)
from dask_scalable.queries.estimation.subtotals import Columns, Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import ANY, Box, Values
from dask_scalable.queries.request import Request, Split

_MOST_FILTERS, _MOST_BINS, _MOST_CELLS, _SWEEPS = 4, 100, 400_000, 4
# Every cell starts with this share of what independence would give it, since a cell of 0 could never be filled.
_SEED = 1e-3

# The lines of what `Raker.totals` returns. The first five are the mixture's too.
ROWS, TOTAL, DOUBT, ROUNDING, ROWS_VARY, TOTAL_VARIES, LINES = 0, 1, slice(2, 5), 5, 6, 7, 8


class _Side(NamedTuple):
    """One axis of the cross-tab: the sets that were asked for, and last all other values."""

    column: int
    sets: list[Values]
    share: Floats  # (sets, levels): of each level's rows. Only a binned column has other shares than 0 and 1.
    is_binned: bool

    @property
    def split(self) -> Split:
        return Split(self.column, self.sets, [], [])


class _PairMargin(NamedTuple):
    axes: tuple[int, int]
    columns: Columns
    first: _Side
    second: _Side

    def of(self, table: Floats, second: Floats | None = None) -> Floats:
        """From levels to sets."""
        table = table if self.first.column < self.second.column else table.T
        return self.first.share @ table @ (self.second.share if second is None else second).T


class Raker:
    def __init__(
        self,
        subtotals: Subtotals,
        fields: Fields,
        marginal: Callable[[int], Marginal],
        mixture: Mixture,
    ):
        self._subtotals, self._fields, self._marginal, self._mixture = (
            subtotals,
            fields,
            marginal,
            mixture,
        )
        self._tables, self._dimensions = (
            PairTables(subtotals, fields, marginal, mixture),
            subtotals.dimensions,
        )

    def is_single(self, request: Request, box: Box) -> bool:
        """Whether it groups by a dimension, or asks for one of its values."""
        for j in self._dimensions.intersection(box):
            knots, cuts = self._marginal(j).knots, box[j].cuts
            if len(cuts) != 2 or bisect_left(knots, cuts[1]) - bisect_left(knots, cuts[0]) < 2:
                return True
        return any(split.column in self._dimensions for split in request.splits)

    def totals(self, request: Request, box: Box) -> Floats | None:
        """(LINES, groups), or None if the subtotals know little more than the mixture does."""
        splits, target = {split.column: split for split in request.splits}, request.column
        target = (
            target
            if target is not None and (request.summed or self._fields[target].nulls)
            else None
        )
        asked = list({**splits, **box})
        used = [j for j in asked if j in self._dimensions]
        if not used or not (len(used) > 1 or len(asked) == 1 or self.is_single(request, box)):
            return None
        for j in self._subtotals.bins.keys() & asked:
            is_paired = any((min(j, k), max(j, k)) in self._subtotals.two_way for k in used)
            used += [j] * (is_paired and (j not in splits or len(splits[j].sets) <= _MOST_BINS))
        room = min(_MOST_FILTERS, int(math.log2(_MOST_CELLS / request.groups)))
        left = [j for j in used if j not in splits][max(room, 1) :]
        used, rest = (
            [j for j in used if j not in left],
            {j: v for j, v in box.items() if j in left or j not in used},
        )
        others = [split for split in request.splits if split.column not in used]
        if (others or rest) and len(used) == 1 and target is None:
            return None
        sides, request = (
            [self._side(j, splits.get(j), box.get(j)) for j in used],
            request._replace(column=target),
        )
        found = None if others or rest else self._looked_up(sides, request)
        found = self._raked(sides, others, rest, request) if found is None else found
        found = found[
            :,
            *(slice(-1) if j in splits else 0 for j in used),
            slice(-1 if others or rest else None),
        ]
        order = [*(j for j in used if j in splits), *(split.column for split in others)]
        found = found.reshape(LINES, *(len(splits[j].sets) for j in order))
        return found.transpose(0, *(1 + order.index(j) for j in splits)).reshape(LINES, -1)

    def _side(self, column: int, split: Split | None, allowed: Values | None) -> _Side:
        levels, given = self._tables.levels[column], allowed or ANY
        sets = (
            [given]
            if split is None
            else split.sets
            if allowed is None
            else [own & given for own in split.sets]
        )
        if column in self._subtotals.bins:
            sets = [*sets, ANY - reduce(Values.__or__, sets)]
            return _Side(column, sets, self._shares_of_bins(column, sets), True)
        if split is None:
            inside = holds(given, levels)
            return _Side(
                column, [given, ANY - given], np.array([inside, ~inside], np.float64), False
            )
        place = places(split._replace(sets=sets), levels)
        left = levels[place < 0]
        others = Values(Values.among(left[left == left].tolist()).cuts, bool(np.isnan(left).any()))
        return _Side(
            column,
            [*sets, others],
            1.0 * (place % (len(sets) + 1) == np.arange(len(sets) + 1)[:, None]),
            False,
        )

    def _shares_of_bins(self, column: int, sets: Sequence[Values]) -> Floats:
        marginal, starts = self._marginal(column), self._subtotals.bins[column]
        edges = np.array([0.0, *map(marginal.rank, starts[1:].tolist()), marginal.rows])
        shares = np.zeros((len(sets), len(self._tables.levels[column])))
        for line, values in zip(shares, sets, strict=True):
            ranks = np.clip(
                np.array(list(map(marginal.rank, values.cuts)))[:, None], edges[:-1], edges[1:]
            )
            line[: len(starts)] = (ranks[1::2] - ranks[::2]).sum(axis=0) / np.maximum(
                np.diff(edges), 1e-9
            )
            line[len(starts) :] = values.null
        return shares

    def _pairs(self, sides: Sequence[_Side]) -> list[_PairMargin]:
        every = [
            ((a, b), sorted((sides[a].column, sides[b].column)))
            for a, b in combinations(range(len(sides)), 2)
        ]
        known = self._subtotals.two_way
        return [
            _PairMargin((a, b), (j, k), sides[a], sides[b])
            for (a, b), (j, k) in every
            if (j, k) in known
        ]

    def _looked_up(self, sides: Sequence[_Side], request: Request) -> Floats | None:
        """What is known exactly."""
        first, target = sides[0], request.column
        if len(sides) == 1:
            found = np.zeros((LINES, len(first.sets), 1))
            found[ROWS, :, 0] = first.share @ self._tables.one_way(first.column, target)
            if request.summed and target is not None:
                found[TOTAL, :, 0] = first.share @ self._tables.one_way_sums(first.column, target)
            return found
        for pair in (
            self._pairs(sides)
            if len(sides) == 2 and target is None and not sides[1].is_binned
            else ()
        ):
            if (table := self._subtotals.two_way[pair.columns]).is_counted:
                found = np.zeros((LINES, len(first.sets), len(pair.second.sets), 1))
                found[ROWS, ..., 0] = pair.of(table.rows)
                return found
        return None

    def _raked(
        self, sides: Sequence[_Side], others: list[Split], rest: Box, request: Request
    ) -> Floats:
        """The last axis has the groups of the other columns, and then the rows that fail their conditions."""
        target, shape, splits = (
            request.column,
            [len(side.sets) for side in sides],
            [side.split for side in sides],
        )
        seed = self._mixture(request._replace(splits=splits), {}).reshape(5, *shape, 1)
        if others or rest:
            inside = self._mixture(request._replace(splits=[*splits, *others]), rest).reshape(
                5, *shape, -1
            )
            seed = np.concatenate([inside, seed - inside.sum(axis=-1, keepdims=True)], axis=-1)
            seed[DOUBT, ..., -1] = np.maximum(seed[DOUBT, ..., -1], inside[DOUBT].sum(axis=-1))
        seed[ROWS] = np.maximum(seed[ROWS], 0.0)
        lines = [
            side.share @ self._tables.one_way(side.column, target)
            for side in sides
            if not side.is_binned
        ]
        exact: Margins = [((axis,), line) for axis, line in enumerate(lines)]
        # The other columns' totals stay the mixture's, which has them from their marginals.
        whole, count = lines[0].sum() or 1.0, len(shape) + 1
        lines += [
            margin(seed[ROWS], axis) * (whole / (seed[ROWS].sum() or 1.0))
            for axis in range(len(lines), count)
        ]
        floor = _SEED * whole * reduce(np.multiply.outer, [line / whole for line in lines]) + 1e-300
        start, pairs = seed[ROWS] + floor, self._pairs(sides)
        margins: Margins = [(pair.axes, self._rows_of(pair, seed[ROWS], target)) for pair in pairs]
        rows = scaled_to(
            start, [*(((axis,), line) for axis, line in enumerate(lines)), *margins], _SWEEPS
        )
        rows = np.maximum(shifted_to(rows, rows, lines), 0.0)

        found, possible = np.zeros((LINES, *rows.shape)), np.ones(rows.shape, bool)
        for axes, table in [
            *exact,
            *(own for own, pair in zip(margins, pairs, strict=True) if not pair.second.is_binned),
        ]:
            possible &= spread(table, axes, count) > 0
        # The finite population correction: a cell that is most of a known total can hardly vary.
        free = reduce(np.minimum, [_share_left(rows, *own) for own in exact])
        free_by_pair = {
            pair.columns: _share_left(rows, *own) + self._share_cut(pair, count)
            for own, pair in zip(margins, pairs, strict=True)
            if self._subtotals.two_way[pair.columns].is_counted
        }
        null_share = (
            0.0
            if target is None
            else 1 - whole / (self._tables.one_way(sides[0].column, None).sum() or 1.0)
        )
        in_doubt = rows * np.clip((seed[2] + floor) / start, 0.05, 1.0)
        found[ROWS], found[TOTAL_VARIES] = rows, possible
        found[2] = (
            in_doubt * reduce(np.minimum, free_by_pair.values(), free) + rows * null_share * free
        )
        is_counted = (
            len(exact) == len(sides) == 2 and free_by_pair and not (null_share or others or rest)
        )
        found[ROWS_VARY] = possible & (not is_counted)
        if not request.summed or target is None:
            return found

        overall, doubt = self._marginal(target).variance, np.maximum(seed[2], 0.0) + floor
        variance = np.maximum(
            (seed[4] + floor * overall) / doubt - (seed[3] / doubt) ** 2, 1e-4 * overall
        )
        variance = np.minimum(variance, _widest(sides, others, rest, target))
        total, weight = (
            rows * seed[TOTAL] / start,
            rows * np.sqrt(variance + 1e-12 * overall + 1e-200),
        )
        for pair in pairs:
            if self._subtotals.two_way[pair.columns].residuals is not None:
                means, rounding = self._means_of(pair, seed, target)
                share = weight / spread(margin(weight, *pair.axes) + 1e-300, pair.axes, count)
                total += share * spread(
                    means * margin(rows, *pair.axes) - margin(total, *pair.axes), pair.axes, count
                )
                found[ROUNDING] += share**2 * spread(rounding, pair.axes, count)
                free = np.minimum(free, free_by_pair[pair.columns])
        sums = [
            side.share @ self._tables.one_way_sums(side.column, target)
            for side in sides
            if not side.is_binned
        ]
        if len(sums) == len(sides) and (others or rest):
            held = margin(seed[TOTAL], len(sides))
            sums.append(held + (sums[0].sum() - held.sum()) * lines[-1] / whole)
        found[TOTAL] = shifted_to(total, weight, sums)
        mean = found[TOTAL] / np.maximum(rows, 1e-9)
        found[3], found[4] = found[2] * mean, found[2] * mean**2 + in_doubt * variance * free
        return found

    def _rows_of(self, pair: _PairMargin, seed: Floats, target: int | None) -> Floats:
        """Where a set cuts a bin, the mixture says how its rows divide."""
        true = pair.of(self._tables.rows(pair.columns, target))
        if not pair.second.is_binned:
            return true
        guess = pair.of(self._tables.of_mixture(pair.columns, target)[ROWS])
        return true * (margin(seed, *pair.axes) + 0.1) / (np.maximum(guess, 0.0) + 0.1)

    def _means_of(self, pair: _PairMargin, seed: Floats, target: int) -> tuple[Floats, Floats]:
        """With the variances that rounding has given the sums."""
        sums, rounding = map(pair.of, self._tables.sums(pair.columns, target))
        means = sums / (pair.of(self._tables.rows(pair.columns, target)) + 1e-9)
        if pair.second.is_binned:
            guess = [pair.of(table) for table in self._tables.of_mixture(pair.columns, target)]
            own = [margin(table, *pair.axes) for table in seed[:2]]
            means += own[TOTAL] / (own[ROWS] + 0.1) - guess[TOTAL] / (
                np.maximum(guess[ROWS], 0.0) + 0.1
            )
        return means, rounding

    def _share_cut(self, pair: _PairMargin, dimensions: int) -> Floats | float:
        """Of each cell's rows, roughly those that lie in bins that its set cuts."""
        if not pair.second.is_binned:
            return 0.0
        rows, share = self._subtotals.two_way[pair.columns].rows, pair.second.share
        return spread(
            pair.of(rows, share * np.maximum(1 - share, 0.0)) / (pair.of(rows) + 1e-9),
            pair.axes,
            dimensions,
        )


def _share_left(rows: Floats, axes: tuple[int, ...], totals: Floats) -> Floats:
    return np.maximum(1 - rows / (spread(totals, axes, rows.ndim) + 1e-9), 0.0)


def _widest(
    sides: Sequence[_Side], others: Sequence[Split], rest: Box, target: int
) -> Floats | float:
    """The variance that each cell can have at most, where the query confines the summed column itself."""

    def of(values: Values) -> float:
        return min(values.cuts[-1] - values.cuts[0], 1e150) ** 2 / 12 if values.cuts else 0.0

    for number, side in enumerate(sides):
        if side.column == target:
            return spread(np.array(list(map(of, side.sets))), [number], len(sides) + 1)
    if target not in rest and all(split.column != target for split in others):
        return math.inf
    inside = np.full([len(split.sets) for split in others], of(rest.get(target, ANY)))
    for number, split in enumerate(others):
        if split.column == target:
            inside = np.minimum(
                inside, spread(np.array(list(map(of, split.sets))), [number], inside.ndim)
            )
    return np.append(inside, np.inf)
