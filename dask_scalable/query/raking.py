"""Correcting the mixture's cross-tab by the true totals of its dimensions, by iterative proportional fitting."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.query.exact import holds, places
from dask_scalable.query.fields import Fields
from dask_scalable.query.marginal import Marginal
from dask_scalable.query.regions import ANY, Box, Values, after
from dask_scalable.query.request import Request, Split
from dask_scalable.query.subtotals import Columns, Subtotals, effects, levels_of, margin

_MOST_FILTERS, _MOST_CELLS, _MOST_LINES_SOLVED = 4, 400_000, 1500
_SWEEPS, _SWEEPS_OF_A_PAIR = 4, 60
# Every cell starts with this share of what independence would give it, since a cell of 0 could never be filled.
_SEED = 1e-3

# The lines of what `Raker.totals` returns. The first five are the mixture's too.
ROWS, TOTAL, DOUBT, ROUNDING, ROWS_VARY, TOTAL_VARIES, LINES = 0, 1, slice(2, 5), 5, 6, 7, 8

Mixture = Callable[[Request, Box], Floats]
Margins = list[tuple[tuple[int, ...], Floats]]


class _Dimension(NamedTuple):
    """One axis of the cross-tab: the sets that were asked for, and last all other values."""

    column: int
    sets: list[Values]
    place: Ints  # of each level

    def coarse(self, table: Floats) -> Floats:
        """With its first axis, of levels, summed to sets."""
        return (self.place == np.arange(len(self.sets))[:, None]) @ table

    @property
    def split(self) -> Split:
        return Split(self.column, self.sets, [], [])


class Raker:
    def __init__(self, subtotals: Subtotals, fields: Fields, marginal: Callable[[int], Marginal], mixture: Mixture):
        self.subtotals, self._fields, self._marginal, self._mixture = subtotals, fields, marginal, mixture
        self.levels = {j: levels_of(fields[j], marginal(j)) for j in subtotals.one_way}
        self._rows: dict[tuple[Columns, int | None], Floats] = {}
        self._means: dict[Columns, Floats] = {}

    def totals(self, request: Request, box: Box) -> Floats | None:
        """(LINES, groups), or None if the subtotals know no more than the mixture does."""
        target = request.column
        target = target if target is not None and (request.summed or self._fields[target].nulls) else None
        grouped = [split for split in request.splits if split.column in self.levels]
        filtered = [j for j in box if j in self.levels and all(j != split.column for split in grouped)]
        del filtered[min(_MOST_FILTERS, max(int(math.log2(_MOST_CELLS / request.groups)), 0)) :]
        others = [split for split in request.splits if split.column not in self.levels]
        used = {*filtered, *(split.column for split in grouped)}
        rest = {j: values for j, values in box.items() if j not in used}
        is_plain = not (others or rest)
        if len(used) < (1 if is_plain or target is not None else 2):
            return None
        axes = [self._grouping(split, box.get(split.column)) for split in grouped]
        axes += [_Dimension(j, [box[j], ANY - box[j]], 1 - holds(box[j], self.levels[j])) for j in filtered]
        request = request._replace(column=target)
        found = self._looked_up(axes, request) if is_plain else None
        found = self._raked(axes, others, rest, request) if found is None else found
        found = found[:, *[slice(-1)] * len(grouped), *[0] * len(filtered), slice(None if is_plain else -1)]
        order = [split.column for split in (*grouped, *others)]
        found = found.reshape(LINES, *(len(split.sets) for split in (*grouped, *others)))
        return found.transpose(0, *(1 + order.index(split.column) for split in request.splits)).reshape(LINES, -1)

    def _grouping(self, split: Split, allowed: Values | None) -> _Dimension:
        levels = self.levels[split.column]
        sets = split.sets if allowed is None else [values & allowed for values in split.sets]
        place = places(split._replace(sets=sets), levels)
        left = levels[place < 0]
        others = Values(Values.among(left[left == left].tolist()).cuts, bool(np.isnan(left).any()))
        return _Dimension(split.column, [*sets, others], np.where(place < 0, len(sets), place))

    def _looked_up(self, axes: Sequence[_Dimension], request: Request) -> Floats | None:
        """What is known exactly."""
        if len(axes) > 2 or (len(axes) == 2 and not (request.column is None and self._is_counted(*axes))):
            return None
        found = np.zeros((LINES, *(len(axis.sets) for axis in axes), 1))
        if len(axes) == 2:
            found[ROWS, ..., 0] = self._pair_margin(axes[0], axes[1], self._pair_rows(_pair(*axes), None))
        else:
            found[ROWS, :, 0] = axes[0].coarse(self._one_way_rows(axes[0].column, request.column))
            found[TOTAL, :, 0] = axes[0].coarse(self._one_way_sums(axes[0].column, request))
        return found

    def _raked(self, axes: Sequence[_Dimension], others: list[Split], rest: Box, request: Request) -> Floats:
        """The last axis has the groups of the other columns, and then the rows that fail their conditions."""
        target, shape, last = request.column, [len(axis.sets) for axis in axes], len(axes)
        splits = [axis.split for axis in axes]
        seed = self._mixture(request._replace(splits=splits), {}).reshape(5, *shape, 1)
        if others or rest:
            inside = self._mixture(request._replace(splits=[*splits, *others]), rest).reshape(5, *shape, -1)
            seed = np.concatenate([inside, seed - inside.sum(axis=-1, keepdims=True)], axis=-1)
            seed[DOUBT, ..., -1] = np.maximum(seed[DOUBT, ..., -1], inside[DOUBT].sum(axis=-1))
        seed[ROWS] = np.maximum(seed[ROWS], 0.0)
        lines = [axis.coarse(self._one_way_rows(axis.column, target)) for axis in axes]
        # The other columns' totals stay the mixture's, which has them from their marginals.
        whole = lines[0].sum() or 1.0
        lines.append(margin(seed[ROWS], last) * (whole / (seed[ROWS].sum() or 1.0)))
        floor = _SEED * whole * reduce(np.multiply.outer, [line / whole for line in lines])
        start = np.maximum(seed[ROWS] + floor, 1e-300)

        pairs = [(a, b) for a, b in combinations(range(last), 2) if _pair(axes[a], axes[b]) in self.subtotals.two_way]
        by_pair = {
            (a, b): self._pair_margin(axes[a], axes[b], self._pair_rows(_pair(axes[a], axes[b]), target))
            for a, b in pairs
        }
        one_way: Margins = [((axis,), line) for axis, line in enumerate(lines)]
        rows = _scaled_to(start, [*one_way, *by_pair.items()], _SWEEPS)
        rows = np.maximum(_shifted_to(rows, rows, lines), 0.0)

        found = np.zeros((LINES, *rows.shape))
        possible = np.ones(rows.shape, bool)
        for at, table in (*one_way[:-1], *by_pair.items()):
            possible &= _spread(table, at, rows.ndim) > 0
        counted = [(at, table) for at, table in by_pair.items() if self._is_counted(axes[at[0]], axes[at[1]])]
        has_nulls = target is not None and self._fields[target].nulls
        in_doubt = rows * np.clip((seed[2] + floor) / start, 0.05, 1.0)
        free = _free_share(rows, [*one_way[:-1], *counted])
        if has_nulls and target is not None:
            null_share = 1 - self._marginal(target).rows / self.subtotals.one_way[axes[0].column].rows.sum()
            free = np.maximum(free, min(null_share, 1.0) * _free_share(rows, one_way[:-1]))
        found[ROWS], found[2], found[TOTAL_VARIES] = rows, in_doubt * free, possible
        found[ROWS_VARY] = possible & (has_nulls or rows.shape[-1] > 1 or last > 2 or not counted)
        if request.summed and target is not None:
            overall = self._marginal(target).variance
            mean, doubt = seed[TOTAL] / start, np.maximum(seed[2], 0.0) + floor + 1e-300
            variance = (seed[4] + floor * overall) / doubt - (seed[3] / doubt) ** 2
            variance = np.minimum(np.maximum(variance, 1e-4 * overall), _widest(axes, others, rest, target))
            total, told = rows * mean, []
            weight = rows * np.sqrt(variance + 1e-12 * overall + 1e-200)
            for at, table in counted:
                if (known := self._pair_sums(axes[at[0]], axes[at[1]], request)) is not None:
                    told.append((at, table))
                    share = weight / _spread(np.maximum(margin(weight, *at), 1e-300), at, rows.ndim)
                    total = total + share * _spread(known[0] - margin(total, *at), at, rows.ndim)
                    found[ROUNDING] += share**2 * _spread(known[1], at, rows.ndim)
            sums = [axis.coarse(self._one_way_sums(axis.column, request)) for axis in axes]
            held = margin(seed[TOTAL], last)
            sums.append(held + (sums[0].sum() - held.sum()) * lines[-1] / whole)
            found[TOTAL] = _shifted_to(total, weight, sums)
            mean = found[TOTAL] / np.maximum(rows, 1e-9)
            found[3] = found[2] * mean
            found[4] = found[3] * mean + in_doubt * variance * _free_share(rows, [*one_way[:-1], *told])
        return found

    def _is_counted(self, first: _Dimension, second: _Dimension) -> bool:
        table = self.subtotals.two_way.get(_pair(first, second))
        return table is not None and table.is_counted

    def _one_way_rows(self, column: int, target: int | None) -> Floats:
        own = self.subtotals.one_way[column]
        return own.rows if target is None else own.known[target]

    def _one_way_sums(self, column: int, request: Request) -> Floats:
        """Less the centre, as the mixture has them."""
        own, target = self.subtotals.one_way[column], request.column
        if target is None or not request.summed:
            return 0 * own.rows
        return own.sums[target] + own.known[target] * self._offset(target)

    def _offset(self, target: int) -> float:
        return float(self.subtotals.origin[target] - self._marginal(target).centre)

    @staticmethod
    def _pair_margin(first: _Dimension, second: _Dimension, table: Floats) -> Floats:
        return first.coarse(second.coarse(table.T if first.column < second.column else table).T)

    def _pair_rows(self, columns: Columns, target: int | None) -> Floats:
        """(levels, levels): the rows in which `target` is not null. Unless they were counted, they are estimates."""
        target = target if target is not None and self._fields[target].nulls else None
        if (columns, target) not in self._rows:
            self._rows[columns, target] = self._all_rows(columns) if target is None else self._known(columns, target)
        return self._rows[columns, target]

    def _all_rows(self, columns: Columns) -> Floats:
        table = self.subtotals.two_way[columns]
        if table.is_counted:
            return table.rows
        splits = [
            Split(j, [Values((v, after(v))) if v == v else Values((), True) for v in self.levels[j].tolist()], [], [])
            for j in columns
        ]
        seed = np.maximum(self._mixture(Request([{}], splits, None, False), {})[ROWS].reshape(table.rows.shape), 0.1)
        # A combination that occurs has a row at least, so only the further rows are fitted.
        further = [self._one_way_rows(j, None) - margin(table.rows, axis) for axis, j in enumerate(columns)]
        return table.rows + _fitted(seed * table.rows, further)

    def _known(self, columns: Columns, target: int) -> Floats:
        rows, known = self._pair_rows(columns, None), [self._one_way_rows(j, target) for j in columns]
        if known[0].sum() < rows.sum() / 2:
            return np.minimum(_fitted(rows, known), rows)
        nulls = [self._one_way_rows(j, None) - line for j, line in zip(columns, known, strict=True)]
        found = _fitted(rows, nulls)
        # Only the one-way totals can tell that a combination has no values at all.
        return np.maximum(rows - found, 0.01 * rows) * np.outer(known[0] > 0, known[1] > 0)

    def _pair_sums(self, first: _Dimension, second: _Dimension, request: Request) -> list[Floats] | None:
        """The sums of a pair, and the variances that rounding has given them."""
        columns, subtotals, target = _pair(first, second), self.subtotals, request.column
        rows, _, residuals = subtotals.two_way[columns]
        if residuals is None or target is None:
            return None
        if columns not in self._means:
            self._means[columns] = subtotals.means(columns)
        known, (means, steps) = self._pair_rows(columns, target), np.zeros((2, *rows.shape))
        means[rows > 0] = self._means[columns][target] + self._offset(target)
        steps[rows > 0] = subtotals.units(rows) * math.hypot(subtotals.step, subtotals.earlier_error)
        variances = (known * steps * subtotals.scale[target]) ** 2 / 12
        return [self._pair_margin(first, second, table) for table in (known * means, variances)]


def _pair(first: _Dimension, second: _Dimension) -> Columns:
    return min(first.column, second.column), max(first.column, second.column)


def _spread(table: Floats, axes: Sequence[int], dimensions: int) -> Floats:
    """A margin, shaped to broadcast against the cross-tab."""
    return table[tuple(slice(None) if axis in axes else None for axis in range(dimensions))]


def _scaled_to(table: Floats, margins: Margins, sweeps: int) -> Floats:
    for _ in range(sweeps):
        for axes, wanted in margins:
            table = table / _spread(np.maximum(margin(table, *axes), 1e-200), axes, table.ndim)
            table *= _spread(wanted, axes, table.ndim)
    return table


def _shifted_to(table: Floats, weight: Floats, lines: Sequence[Floats]) -> Floats:
    """With just these one-way margins, which scaling only nears. Each cell moves in proportion to its `weight`."""
    while sum(map(len, lines)) > _MOST_LINES_SOLVED and len(lines) > 1:
        lines = lines[:-1]
    found = effects(weight, [line - margin(table, axis) for axis, line in enumerate(lines)])
    return table + weight * sum(_spread(own, [axis], table.ndim) for axis, own in enumerate(found))


def _fitted(seed: Floats, lines: Sequence[Floats]) -> Floats:
    table = _scaled_to(seed, [((axis,), np.maximum(line, 0.0)) for axis, line in enumerate(lines)], _SWEEPS_OF_A_PAIR)
    return np.maximum(_shifted_to(table, table, lines), 0.0)


def _free_share(rows: Floats, margins: Margins) -> Floats:
    """The finite population correction: a cell that is most of a known total can hardly vary."""
    smallest = reduce(np.minimum, [_spread(table, axes, rows.ndim) for axes, table in margins])
    return np.clip(1 - rows / np.maximum(smallest, 1e-9), 0.0, 1.0)


def _widest(axes: Sequence[_Dimension], others: Sequence[Split], rest: Box, target: int) -> Floats:
    """The variance that each cell can have at most, where the query confines the summed column itself."""

    def of(values: Values) -> float:
        return min(values.cuts[-1] - values.cuts[0], 1e150) ** 2 / 12 if values.cuts else 0.0

    for number, axis in enumerate(axes):
        if axis.column == target:
            return _spread(np.array(list(map(of, axis.sets))), [number], len(axes) + 1)
    if not (others or rest):
        return np.array(np.inf)
    inside = np.full([len(split.sets) for split in others], of(rest.get(target, ANY)))
    for number, split in enumerate(others):
        if split.column == target:
            inside = np.minimum(inside, _spread(np.array(list(map(of, split.sets))), [number], inside.ndim))
    return np.append(inside, np.inf)
