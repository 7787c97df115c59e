"""Choosing a cube's dimensions, and counting its subtotals."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.bins import places_among
from dask_scalable.kernels.points import whole_vectors
from dask_scalable.kernels.subtotals import BLOCK, Tables, Terms, count_cells, fill_commonest
from dask_scalable.queries.estimation.marginal import Marginal, rounded_to
from dask_scalable.queries.estimation.subtotals import Columns, OneWay, Subtotals, TwoWay
from dask_scalable.queries.fields import Fields

MOST_LEVELS = 256
# Every pair is counted, so the work and the memory grow with the squares of these.
_MOST_DIMENSIONS, _MOST_LEVELS_IN_ALL = 64, 3000
_MOST_BINNED, _BINS = 8, 32
_WIDEST_RANGE = 1e9  # times the least step between a column's knots


class CellCounts(NamedTuple):
    counts: Floats  # (cells of all tables,)
    sums: Floats  # (cells of the summed tables, terms)

    def plus(self, other: "CellCounts", sign: float = 1.0) -> "CellCounts":
        return CellCounts(self.counts + sign * other.counts, self.sums + sign * other.sums)


def candidates(
    fields: Fields, marginals: Sequence[Marginal], importance: Floats, most_levels: int
) -> list[int]:
    """The columns of few values, by importance and then cheapest first."""
    sizes = {
        j: len(marginal.knots) - field.is_category
        for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True))
        if marginal.is_exact and not field.folded
    }
    found = [j for j, size in sizes.items() if 0 < size <= max(most_levels, MOST_LEVELS)]
    found = sorted(found, key=lambda j: (-importance[j], sizes[j]))[:_MOST_DIMENSIONS]
    return found[: bisect_right(list(accumulate(sizes[j] for j in found)), _MOST_LEVELS_IN_ALL)]


def bins_of(
    fields: Fields, marginals: Sequence[Marginal], importance: Floats, dimensions: Sequence[int]
) -> dict[int, Floats]:
    """For the numbers that are no dimensions. Bins start at knots, and a value that many rows have is one alone."""
    others = [
        j
        for j, field in enumerate(fields)
        if j not in dimensions and not field.is_category and marginals[j].rows
    ]
    found = {}
    for j in sorted(others, key=lambda j: (-importance[j], fields[j].column.kind != "number"))[
        : _MOST_BINNED * bool(dimensions)
    ]:
        knots, at, rows = marginals[j].knots, marginals[j].at, marginals[j].rows
        upto = marginals[j].rows_up_to
        starts = knots[np.searchsorted(upto, np.arange(1, _BINS) * (rows / _BINS))]
        common = np.flatnonzero(at > rows / _BINS / 2)
        starts = np.union1d(
            starts, knots[np.minimum([*common, *(common + 1)], len(knots) - 1).astype(np.int64)]
        )
        found[j] = np.append(-np.inf, starts[starts > knots[0]])
    return found


def origin_and_scale(fields: Fields, marginals: Sequence[Marginal]) -> tuple[Floats, Floats]:
    """A mean's error is measured against the mean itself, but against no more than the column's deviation."""
    origin, scale = np.zeros((2, len(fields)))
    for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True)):
        if field.has_sum and marginal.rows:
            deviation, mean = (
                marginal.variance**0.5,
                marginal.centre + marginal.sum_to(marginal.rows) / marginal.rows,
            )
            origin[j], scale[j] = (
                marginal.centre,
                float(f"{np.clip(abs(mean), deviation / 4, deviation):.2g}"),
            )
    return origin, scale


@dataclass(frozen=True)
class CellCounter:
    fields: Fields
    levels: dict[int, Floats]  # by dimension
    origin: Floats
    scale: Floats
    bins: dict[int, Floats]
    pairs: tuple[Columns, ...]
    subtracts: bool  # whether a sum may be found as a total less other sums, which a huge value would spoil
    summed: tuple[Columns, ...] = ()  # the pairs that get means

    @staticmethod
    def of(
        fields: Fields,
        marginals: Sequence[Marginal],
        dimensions: Sequence[int],
        bins: dict[int, Floats],
    ) -> "CellCounter":
        empty = Subtotals(*origin_and_scale(fields, marginals), bins=bins)
        levels = {j: empty.levels(j, fields[j], marginals[j]) for j in (*dimensions, *bins)}
        keys = {j for j in dimensions if fields[j].low < fields[j].high}
        pairs = [
            pair
            for pair in combinations(sorted(levels), 2)
            if not bins.keys() & pair or keys.intersection(pair)
        ]
        knots = [
            own.knots
            for field, own in zip(fields, marginals, strict=True)
            if field.has_sum and len(own.knots) > 1
        ]
        subtracts = all(np.ptp(own) <= _WIDEST_RANGE * np.diff(own).min() for own in knots)
        return CellCounter(fields, levels, empty.origin, empty.scale, bins, tuple(pairs), subtracts)

    @property
    def dimension_levels(self) -> dict[int, Floats]:
        return {j: levels for j, levels in self.levels.items() if j not in self.bins}

    @property
    def terms(self) -> int:
        """How many numbers a row adds to a summed table."""
        return sum(map(len, self._terms))

    @cached_property
    def _terms(self) -> tuple[list[int], list[int]]:
        """The fields whose nulls are counted, and those that are added up."""
        return [j for j, f in enumerate(self.fields) if f.nulls], [
            j for j, f in enumerate(self.fields) if f.has_sum
        ]

    @cached_property
    def _cells(self) -> dict[Columns, slice]:
        """Of each table, the summed ones first. A dimension's own table is that of the pair (it, it)."""
        every = [*((j, j) for j in self.levels), *self.summed, *self.pairs]
        sizes = {
            (a, b): len(self.levels[a]) * (1 if a == b else len(self.levels[b])) for a, b in every
        }
        return {
            pair: slice(end - sizes[pair], end)
            for pair, end in zip(sizes, accumulate(sizes.values()), strict=True)
        }

    @cached_property
    def _pairs_and_starts(self) -> Ints:
        place = {j: number for number, j in enumerate(self.levels)}
        return np.array(
            [(place[a], place[b], at.start) for (a, b), at in self._cells.items()], np.int64
        ).T.copy()

    def _tables(self, commonest_rows: Ints) -> Tables:
        """Of two dimensions, the one with more rows at its commonest level goes first."""
        (a, b, start), sizes = (
            self._pairs_and_starts,
            np.array(list(map(len, self.levels.values()))),
        )
        is_pair, is_swapped = a != b, commonest_rows[b] > commonest_rows[a]
        size_of_b = np.where(is_pair, sizes[b], 1)
        both = np.array([[a, b], [size_of_b, is_pair], [sizes[a], size_of_b]])
        return Tables(*np.where(is_swapped, both[:, ::-1], both).reshape(6, -1), start)  # type: ignore[call-arg]

    def zeros(self) -> CellCounts:
        ends, width = [0, *(at.stop for at in self._cells.values())], whole_vectors(self.terms)
        return CellCounts(
            np.zeros(ends[-1]),
            aligned((ends[len(self.levels) + len(self.summed)], width), make=np.zeros),
        )

    def count(self, values: Floats, into: CellCounts | None = None) -> CellCounts:
        """Of rows given as (fields, n)."""
        into, (nullable, summed), n = into or self.zeros(), self._terms, values.shape[1]
        if not (self.levels and n):
            return into
        places = np.empty((len(self.levels), n), np.int32)
        for line, (j, levels) in zip(places, self.levels.items(), strict=True):
            places_among(levels, values[j], line)
        seen = [np.bincount(line[:: n // 500 + 1]) for line in places]
        commonest, tables = (
            np.array([own.argmax() if self.subtracts else -1 for own in seen]),
            self._tables(np.array([own.max() for own in seen])),
        )
        before, columns = (
            slice(len(next(iter(self.levels.values())))),
            np.array([*nullable, *summed], np.int64),
        )
        block, rows = (
            aligned((BLOCK, into.sums.shape[1]), make=np.zeros),
            into.counts[before].sum(keepdims=True) + n,
        )
        terms = Terms(
            columns, len(nullable), self.origin[columns], block, into.sums[before].sum(axis=0)
        )
        others = np.empty((len(places), BLOCK + 1), np.int32)
        count_cells(places, commonest, tables, np.ascontiguousarray(values), terms, others, *into)
        if self.subtracts:
            fill_commonest(commonest, tables, rows, into.counts[:, None])
            fill_commonest(commonest, tables, terms.total, into.sums)
        return into

    def add(
        self,
        into: CellCounts,
        pair: Columns,
        cells: Ints,
        rows: Floats,
        known: Floats,
        sums: Floats,
    ) -> None:
        """Totals that were counted elsewhere, to these cells of a table."""
        (nullable, summed), cells = self._terms, cells + self._cells[pair].start
        np.add.at(into.counts, cells, rows)
        if pair[0] == pair[1] or pair in self.summed:
            terms = np.vstack([rows - known[nullable], sums[summed]])
            np.add.at(into.sums[:, : len(terms)], cells, terms.T)

    def subtotals(self, counted: CellCounts) -> Subtotals:
        nullable, summed = self._terms

        def totals(at: slice) -> OneWay:
            rows = np.rint(counted.counts[at])
            known, sums = (
                np.tile(rows, (len(self.fields), 1)),
                np.zeros((len(self.fields), len(rows))),
            )
            known[nullable] -= np.clip(np.rint(counted.sums[at, : len(nullable)].T), 0, rows)
            sums[summed] = counted.sums[at, len(nullable) : len(nullable) + len(summed)].T
            sums *= rows / np.maximum(counted.counts[at], 0.5)
            return OneWay(rows, known, on_steps(sums * (known > 0), self.fields))

        one_way = {j: totals(self._cells[j, j]) for j in self.levels}
        found = Subtotals(self.origin, self.scale, one_way, bins=self.bins).only(self.levels)
        for (a, b), at in self._cells.items():
            if a != b:
                table = TwoWay(np.rint(counted.counts[at]).reshape(len(self.levels[a]), -1), True)
                if (a, b) in self.summed:
                    rows, known, sums = totals(at)
                    table = found.with_means(
                        (a, b), table.rows, (sums / np.where(known, known, np.nan))[:, rows > 0]
                    )
                found.two_way[a, b] = table
        return found


def on_steps(sums: Floats, fields: Fields) -> Floats:
    """Sums of short decimals are short decimals, which take few bytes."""
    for j, field in enumerate(fields):
        if field.step:
            sums[j] = rounded_to(sums[j], field.step)
    return sums
