"""Choosing a cube's dimensions, counting its subtotals, and keeping as much of them as their bytes allow."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.simd import VECTOR_BYTES
from dask_scalable.kernels.subtotals import count_cells, sum_cells
from dask_scalable.query.fields import Fields
from dask_scalable.query.marginal import Marginal, on_grid
from dask_scalable.query.subtotals import Columns, OneWay, Subtotals, TwoWay, levels_of
from dask_scalable.settings import MIN_GROUP_ROWS

MOST_LEVELS = 256
# Every pair is counted, so the work and the memory grow with the squares of these.
_MOST_DIMENSIONS, _MOST_LEVELS_IN_ALL = 64, 3000
_MOST_TERMS_OF_PAIRS = 800
# Of the cube's size: for all subtotals, and for those that make a column a dimension.
SHARE, _SHARE_OF_DIMENSIONS = 0.5, 0.42
_SHARE_OF_COUNTS, _BITS_OF_A_MEAN = 0.6, 1.5
_STEPS = [round(0.001 * 1.2**power, 5) for power in range(40)]

Size = Callable[[Subtotals], int]


class CellCounts(NamedTuple):
    counts: Floats  # (cells of all tables,)
    sums: Floats  # (cells of the summed tables, terms)

    def plus(self, other: "CellCounts", sign: float = 1.0) -> "CellCounts":
        return CellCounts(self.counts + sign * other.counts, self.sums + sign * other.sums)


def candidates(fields: Fields, marginals: Sequence[Marginal], importance: Floats, most_levels: int) -> list[int]:
    """The columns of few values, by importance and then cheapest first."""
    sizes = {
        j: len(marginal.knots) - field.is_category
        for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True))
        if marginal.is_exact and not field.folded
    }
    found = [j for j, size in sizes.items() if 0 < size <= max(most_levels, MOST_LEVELS)]
    found = sorted(found, key=lambda j: (-importance[j], sizes[j]))[:_MOST_DIMENSIONS]
    return found[: bisect_right(list(accumulate(sizes[j] for j in found)), _MOST_LEVELS_IN_ALL)]


def origin_and_scale(fields: Fields, marginals: Sequence[Marginal]) -> tuple[Floats, Floats]:
    """A mean's error is measured against the mean itself, but against no more than the column's deviation."""
    origin, scale = np.zeros((2, len(fields)))
    for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True)):
        if field.has_sum and marginal.rows:
            deviation, mean = marginal.variance**0.5, marginal.centre + marginal.sum_to(marginal.rows) / marginal.rows
            origin[j], scale[j] = marginal.centre, float(f"{np.clip(abs(mean), deviation / 4, deviation):.2g}")
    return origin, scale


@dataclass(frozen=True)
class CellCounter:
    fields: Fields
    levels: dict[int, Floats]  # by dimension
    origin: Floats
    scale: Floats
    summed: tuple[Columns, ...] = ()  # the pairs that get means

    @staticmethod
    def of(fields: Fields, marginals: Sequence[Marginal], dimensions: Sequence[int]) -> "CellCounter":
        levels = {j: levels_of(fields[j], marginals[j]) for j in dimensions}
        return CellCounter(fields, levels, *origin_and_scale(fields, marginals))

    @cached_property
    def _terms(self) -> tuple[list[int], list[int]]:
        """The fields whose nulls are counted, and those that are added up."""
        return [j for j, f in enumerate(self.fields) if f.nulls], [j for j, f in enumerate(self.fields) if f.has_sum]

    @property
    def pairs(self) -> list[Columns]:
        return list(combinations(sorted(self.levels), 2))

    @cached_property
    def _cells(self) -> dict[Columns, slice]:
        """Of each table, the summed ones first. A dimension's own table is that of the pair (it, it)."""
        every = [*((j, j) for j in self.levels), *self.summed, *self.pairs]
        sizes = {(a, b): len(self.levels[a]) * (1 if a == b else len(self.levels[b])) for a, b in every}
        return {
            pair: slice(end - sizes[pair], end) for pair, end in zip(sizes, accumulate(sizes.values()), strict=True)
        }

    @cached_property
    def _tables(self) -> Ints:
        place = {j: number for number, j in enumerate(self.levels)}
        tables = [(place[a], place[b], (a != b) * len(self.levels[b]), at.start) for (a, b), at in self._cells.items()]
        return np.array(tables, np.int64).reshape(-1, 4)

    def zeros(self) -> CellCounts:
        ends, lanes = [0, *(at.stop for at in self._cells.values())], VECTOR_BYTES // 8
        width = -(-sum(map(len, self._terms)) // lanes) * lanes
        return CellCounts(np.zeros(ends[-1]), np.zeros((ends[len(self.levels) + len(self.summed)], width)))

    def places(self, values: Floats) -> Ints:
        """(dimensions, n): each row's level."""
        found = np.zeros((max(len(self.levels), 1), values.shape[1]), np.int32)
        for line, (j, levels) in zip(found, self.levels.items(), strict=False):
            np.minimum(np.searchsorted(levels, values[j]), len(levels) - 1, out=line, casting="unsafe")
        return found

    def count(self, values: Floats, places: Ints, into: CellCounts | None = None) -> CellCounts:
        into, (nullable, summed) = into or self.zeros(), self._terms
        if self.levels:
            terms = np.zeros((values.shape[1], into.sums.shape[1]))
            terms[:, : len(nullable)] = np.isnan(values[nullable]).T
            for at, j in enumerate(summed, len(nullable)):
                offsets = values[j] - self.origin[j]
                terms[:, at] = np.where(offsets == offsets, offsets, 0.0) if self.fields[j].nulls else offsets
            count_cells(places, self._tables, into.counts)
            sum_cells(places, self._tables[: len(self.levels) + len(self.summed)], terms, into.sums)
        return into

    def add(self, into: CellCounts, pair: Columns, cells: Ints, rows: Floats, known: Floats, sums: Floats) -> None:
        """Totals that were counted elsewhere, to these cells of a table."""
        (nullable, summed), cells = self._terms, cells + self._cells[pair].start
        np.add.at(into.counts, cells, rows)
        if pair[0] == pair[1] or pair in self.summed:
            terms = np.vstack([rows - known[nullable], sums[summed]])
            np.add.at(into.sums[:, : len(terms)], cells, terms.T)

    def subtotals(self, counted: CellCounts) -> Subtotals:
        nullable, summed = self._terms

        def totals(at: slice) -> OneWay:
            rows = counted.counts[at]
            known, sums = np.tile(rows, (len(self.fields), 1)), np.zeros((len(self.fields), len(rows)))
            known[nullable] -= np.rint(counted.sums[at, : len(nullable)].T)
            sums[summed] = counted.sums[at, len(nullable) : len(nullable) + len(summed)].T
            return OneWay(rows, known, on_steps(sums * (known > 0), self.fields))

        found = Subtotals(self.origin, self.scale, {j: totals(self._cells[j, j]) for j in self.levels})
        for (a, b), at in self._cells.items():
            if a != b:
                table = TwoWay(counted.counts[at].reshape(len(self.levels[a]), -1), True)
                if (a, b) in self.summed:
                    rows, known, sums = totals(at)
                    table = found.with_means((a, b), table.rows, (sums / np.where(known, known, np.nan))[:, rows > 0])
                found.two_way[a, b] = table
        return found

    def planned(self, subtotals: Subtotals, importance: Floats, size: int, size_of: Size) -> "CellCounter":
        """For only the dimensions that `subtotals` has, and with means for the pairs that will have the bytes."""
        pairs = [pair for pair in _by_claim(subtotals, importance) if subtotals.two_way[pair].is_counted]
        measures, room = np.count_nonzero(self.scale), SHARE * size - size_of(subtotals)
        bits = accumulate(np.count_nonzero(subtotals.two_way[p].rows) * measures * _BITS_OF_A_MEAN for p in pairs)
        count = min(bisect_right(list(bits), 8 * room), _MOST_TERMS_OF_PAIRS // max(sum(map(len, self._terms)), 1))
        levels = {j: self.levels[j] for j in subtotals.one_way}
        return replace(self, levels=levels, summed=tuple(pairs[:count]) if measures else ())


def on_steps(sums: Floats, fields: Fields) -> Floats:
    """Sums of short decimals are short decimals, which take few bytes."""
    for j, field in enumerate(fields):
        if field.step:
            sums[j] = on_grid(np.rint(sums[j] / field.step), field.step)
    return sums


def _by_claim(subtotals: Subtotals, importance: Floats) -> list[Columns]:
    """A pair with a constant column tells nothing, and comes last."""

    def claim(pair: Columns) -> tuple[bool, float]:
        is_idle = any(np.count_nonzero(subtotals.one_way[j].rows) < 2 for j in pair)
        return is_idle, np.count_nonzero(subtotals.two_way[pair].rows) / (
            importance[pair[0]] * importance[pair[1]]
        ) ** 2

    return sorted(subtotals.two_way, key=claim)


def without_small_groups(subtotals: Subtotals) -> Subtotals:
    """Without the tables that would tell of single rows."""

    def is_safe(rows: Floats) -> bool:
        return not ((rows > 0) & (rows < MIN_GROUP_ROWS)).any()

    one_way = {j: own for j, own in subtotals.one_way.items() if is_safe(own.known)}
    two_way = {
        pair: own
        for pair, own in subtotals.two_way.items()
        if one_way.keys() >= set(pair) and own.is_counted and is_safe(own.rows)
    }
    return replace(subtotals, one_way=one_way, two_way=two_way)


def within_share(subtotals: Subtotals, importance: Floats, size: int, size_of: Size) -> Subtotals:
    """Bytes go first to dimensions and the combinations that occur, then to the pairs' counts, then to their means."""

    def most(count: int, kept: Callable[[int], Subtotals], room: float) -> Subtotals:
        if size_of(every := kept(count)) <= room:
            return every
        return kept(bisect_left(range(1, count), True, key=lambda n: size_of(kept(n)) > room))

    def with_dimensions(count: int) -> Subtotals:
        one_way = dict(list(subtotals.one_way.items())[:count])
        two_way = {p: own.only_occurring() for p, own in subtotals.two_way.items() if one_way.keys() >= set(p)}
        return replace(subtotals, one_way=one_way, two_way=two_way)

    least = most(len(subtotals.one_way), with_dimensions, _SHARE_OF_DIMENSIONS * size)
    pairs = [pair for pair in _by_claim(least, importance) if subtotals.two_way[pair].is_counted]

    def with_counts(count: int) -> Subtotals:
        counted = {pair: TwoWay(subtotals.two_way[pair].rows, True) for pair in pairs[:count]}
        return replace(least, two_way=least.two_way | counted)

    counts = most(len(pairs), with_counts, _SHARE_OF_COUNTS * SHARE * size + (1 - _SHARE_OF_COUNTS) * size_of(least))
    means = {
        p: own for p in pairs if counts.two_way[p].is_counted and (own := subtotals.two_way[p]).residuals is not None
    }

    def with_means(step: float) -> Subtotals:
        return replace(counts, two_way=counts.two_way | means, step=step)

    finest = bisect_left(_STEPS, True, key=lambda step: size_of(with_means(step)) <= SHARE * size) if means else 0
    return with_means(_STEPS[finest]) if means and finest < len(_STEPS) else counts
