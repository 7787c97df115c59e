"""Counting rows into the cells of a cube's subtotals.

There is a table for each dimension or binned column, and one for each chosen pair of them. A table
is named by its pair of field positions; a single column's is (j, j). Every table counts rows. The
summed tables, which are the single ones and some pairs, also add up each row's terms.

A dimension is a column of few values. A cell here is one entry of a table, and a level is one value
or bin of a column, or its null. A row's terms are a 0 or 1 for each field that can be null, and
then its value in each field that has a sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.bins import places_among
from dask_scalable.kernels.points import round_up_to_vectors
from dask_scalable.kernels.subtotals import (
    BLOCK_ROWS,
    SubtotalLayout,
    SummedTerms,
    count_cells,
    fill_commonest,
)
from dask_scalable.queries.estimation.marginal import Marginal, rounded_to
from dask_scalable.queries.estimation.subtotals import ColumnPair, OneWay, Subtotals, TwoWay
from dask_scalable.queries.fields import Field, Fields

_MAX_RANGE_TO_SUBTRACT = 1e9  # times the least step between a column's knots
_ROWS_TO_GUESS_COMMONEST = 500


class CellCounts(NamedTuple):
    """The cells of all tables, end to end. The summed tables come first."""

    counts: Floats  # (n_cells,)
    sums: Floats  # (n_summed_cells, n_terms rounded up to whole vectors)

    def plus(self, other: "CellCounts") -> "CellCounts":
        """Return the counts of both sets of rows together."""
        return CellCounts(self.counts + other.counts, self.sums + other.sums)

    def minus(self, other: "CellCounts") -> "CellCounts":
        """Return these counts without the rows of `other`."""
        return CellCounts(self.counts - other.counts, self.sums - other.sums)


class CellTotals(NamedTuple):
    """The totals of some cells of one table."""

    rows: Floats  # (n_cells,)
    known: Floats  # (n_fields, n_cells): the rows that are not null
    sums: Floats  # (n_fields, n_cells): of the values less the field's origin


class _TableColumns(NamedTuple):
    """Each table's two columns, as places among the counted ones, and its first cell."""

    first: Ints  # (n_tables,)
    second: Ints
    start: Ints


@dataclass(frozen=True)
class CellCounter:
    """Counts rows into tables, and turns the counts into `Subtotals`."""

    fields: Fields
    levels: dict[int, Floats]  # for each dimension and binned column, where its levels start
    origin: Floats  # (n_fields,): sums are of the values less this
    scale: Floats  # (n_fields,): what a mean's error is measured against; 0 if it has no mean
    bins: dict[int, Floats]  # for each binned column, where its bins start
    pairs: tuple[ColumnPair, ...]
    # Whether a sum may be found as a total less other sums, which a huge value would spoil.
    may_subtract: bool
    summed_pairs: tuple[ColumnPair, ...] = ()  # those that get means

    @staticmethod
    def of(
        fields: Fields,
        marginals: Sequence[Marginal],
        dimensions: Sequence[int],
        bins: dict[int, Floats],
    ) -> "CellCounter":
        """Return a counter for these columns and their pairs, with no pair summed yet."""
        origin = np.zeros(len(fields))
        scale = np.zeros(len(fields))
        for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True)):
            if field.has_sum and marginal.rows:
                origin[j] = marginal.centre
                scale[j] = _error_scale(marginal)
        # It is only asked for each column's levels.
        empty = Subtotals(origin, scale, bins=bins)
        return CellCounter(
            fields=fields,
            levels={j: empty.levels(j, fields[j], marginals[j]) for j in (*dimensions, *bins)},
            origin=origin,
            scale=scale,
            bins=bins,
            pairs=_useful_pairs(fields, dimensions, bins),
            may_subtract=all(map(_is_safe_to_subtract, fields, marginals)),
        )

    @property
    def dimension_levels(self) -> dict[int, Floats]:
        """The levels of the dimensions, without the binned columns."""
        return {j: levels for j, levels in self.levels.items() if j not in self.bins}

    @cached_property
    def nullable_fields(self) -> list[int]:
        """The fields whose nulls are counted. They give a row's first terms, each 0 or 1."""
        return [j for j, field in enumerate(self.fields) if field.has_nulls]

    @cached_property
    def summable_fields(self) -> list[int]:
        """The fields whose values are added up. They give a row's other terms."""
        return [j for j, field in enumerate(self.fields) if field.has_sum]

    @property
    def n_terms(self) -> int:
        """How many numbers a row adds to a summed table."""
        return len(self.nullable_fields) + len(self.summable_fields)

    @cached_property
    def cells_of(self) -> dict[ColumnPair, slice]:
        """Where each table lies among all cells. Its second column runs fastest."""
        single_tables = [(j, j) for j in self.levels]
        cells_of = {}
        start = 0
        for a, b in dict.fromkeys([*single_tables, *self.summed_pairs, *self.pairs]):
            n_cells = len(self.levels[a])
            if a != b:
                n_cells *= len(self.levels[b])
            cells_of[a, b] = slice(start, start + n_cells)
            start += n_cells
        return cells_of

    def is_summed(self, pair: ColumnPair) -> bool:
        """Return whether a table has sums as well as counts."""
        a, b = pair
        return a == b or pair in self.summed_pairs

    def zeros(self) -> CellCounts:
        """Return the counts of no rows."""
        ends = [0, *(cells.stop for cells in self.cells_of.values())]
        n_summed_tables = len(self.levels) + len(self.summed_pairs)
        shape_of_sums = (ends[n_summed_tables], round_up_to_vectors(self.n_terms))
        return CellCounts(np.zeros(ends[-1]), aligned_array(shape_of_sums, make=np.zeros))

    def count(self, values: Floats, into: CellCounts | None = None) -> CellCounts:
        """Count `values`, (n_fields, n_rows). With `into`, add to those counts in place.

        If sums may be subtracted, the kernel skips the rows at each column's commonest level. Their
        cells are then filled with what the others leave of the totals.
        """
        if into is None:
            into = self.zeros()
        n_rows = values.shape[1]
        if not self.levels or not n_rows:
            return into

        places = self._places(values)
        stride = n_rows // _ROWS_TO_GUESS_COMMONEST + 1
        histograms = [np.bincount(column[::stride]) for column in places]
        tables = self._kernel_tables(np.array([histogram.max() for histogram in histograms]))
        if self.may_subtract:
            skipped = np.array([histogram.argmax() for histogram in histograms])
        else:
            skipped = np.full(len(places), -1)

        # Every table has all the rows so far, so the first one gives their totals.
        first_table = next(iter(self.cells_of.values()))
        total_rows = into.counts[first_table].sum(keepdims=True) + n_rows
        total_sums = into.sums[first_table].sum(axis=0)  # the kernel adds the new rows to these
        terms = self._kernel_terms(total_sums)

        values = np.ascontiguousarray(values)
        scratch = np.empty((len(places), BLOCK_ROWS + 1), np.int32)
        count_cells(places, skipped, tables, values, terms, scratch, into.counts, into.sums)
        if self.may_subtract:
            fill_commonest(skipped, tables, total_rows, into.counts[:, None])
            fill_commonest(skipped, tables, total_sums, into.sums)
        return into

    def add(self, into: CellCounts, pair: ColumnPair, cells: Ints, totals: CellTotals) -> None:
        """Add totals that were found elsewhere to these cells of one table, in place."""
        cells = cells + self.cells_of[pair].start
        np.add.at(into.counts, cells, totals.rows)
        if self.is_summed(pair):
            null_rows = totals.rows - totals.known[self.nullable_fields]
            terms = np.vstack([null_rows, totals.sums[self.summable_fields]])
            np.add.at(into.sums[:, : len(terms)], cells, terms.T)

    def subtotals(self, counted: CellCounts) -> Subtotals:
        """Return the counts as tables of whole rows, with the means of the summed pairs."""
        one_way = {j: OneWay(*self._totals(counted, (j, j))) for j in self.levels}
        subtotals = Subtotals(self.origin, self.scale, one_way, bins=self.bins).restricted_to(
            self.levels
        )
        for (a, b), cells in self.cells_of.items():
            if a == b:
                continue
            rows = np.rint(counted.counts[cells]).reshape(len(self.levels[a]), -1)
            if (a, b) in self.summed_pairs:
                totals = self._totals(counted, (a, b))
                means = totals.sums / np.where(totals.known, totals.known, np.nan)
                table = subtotals.with_means((a, b), rows, means[:, totals.rows > 0])
            else:
                table = TwoWay(rows, is_counted=True)
            subtotals.two_way[a, b] = table
        return subtotals

    def _totals(self, counted: CellCounts, pair: ColumnPair) -> CellTotals:
        """Return a summed table's totals. Counts that are estimates are rounded to whole rows."""
        counts = counted.counts[self.cells_of[pair]]
        terms = counted.sums[self.cells_of[pair]].T
        n_nullable = len(self.nullable_fields)
        rows = np.rint(counts)

        known = np.tile(rows, (len(self.fields), 1))
        known[self.nullable_fields] -= np.clip(np.rint(terms[:n_nullable]), 0, rows)

        sums = np.zeros((len(self.fields), len(rows)))
        sums[self.summable_fields] = terms[n_nullable : self.n_terms]
        sums *= rows / np.maximum(counts, 0.5)  # so that rounding the rows keeps the means
        sums *= known > 0
        # Sums of short decimals are short decimals, which take few bytes.
        for j, field in enumerate(self.fields):
            if field.step:
                sums[j] = rounded_to(sums[j], field.step)
        return CellTotals(rows, known, sums)

    def _places(self, values: Floats) -> Ints:
        """Return each row's level in each counted column, (n_counted_columns, n_rows)."""
        places = np.empty((len(self.levels), values.shape[1]), np.int32)
        for place, (j, levels) in enumerate(self.levels.items()):
            places_among(levels, values[j], places[place])
        return places

    @cached_property
    def _table_columns(self) -> _TableColumns:
        """The columns and the first cell of every table, as arrays for the kernel."""
        place_of = {j: place for place, j in enumerate(self.levels)}
        return _TableColumns(
            first=np.array([place_of[a] for a, _ in self.cells_of], np.int64),
            second=np.array([place_of[b] for _, b in self.cells_of], np.int64),
            start=np.array([cells.start for cells in self.cells_of.values()], np.int64),
        )

    def _kernel_tables(self, commonest_rows: Ints) -> SubtotalLayout:
        """Describe the tables to the kernel, which skips the commonest level of the first column.

        So of two columns, the one with more rows at its commonest level goes first.
        """
        a, b, start = self._table_columns
        n_levels = np.array([len(levels) for levels in self.levels.values()])
        is_pair = a != b
        size_a = n_levels[a]
        size_b = np.where(is_pair, n_levels[b], 1)
        # A row's cell in its table is its level of a times `step_a`, plus that of b times `step_b`.
        step_a = size_b
        step_b = np.where(is_pair, 1, 0)

        is_swapped = commonest_rows[b] > commonest_rows[a]
        columns = np.where(is_swapped, [b, a], [a, b])
        steps = np.where(is_swapped, [step_b, step_a], [step_a, step_b])
        sizes = np.where(is_swapped, [size_b, size_a], [size_a, size_b])
        return SubtotalLayout(columns[0], columns[1], steps[0], steps[1], sizes[0], sizes[1], start)

    def _kernel_terms(self, total_sums: Floats) -> SummedTerms:
        """Tell the kernel which fields give a row's terms, and where to add up their totals."""
        columns = np.array([*self.nullable_fields, *self.summable_fields], np.int64)
        scratch = aligned_array((BLOCK_ROWS, len(total_sums)), make=np.zeros)
        return SummedTerms(
            columns, len(self.nullable_fields), self.origin[columns], scratch, total_sums
        )


def _error_scale(marginal: Marginal) -> float:
    """Return what the error of a column's mean is measured against, to two digits.

    That is the mean itself, but at least a quarter of the column's deviation and at most all of it.
    """
    deviation = marginal.variance**0.5
    mean = marginal.centre + marginal.sum_to(marginal.rows) / marginal.rows
    scale = np.clip(abs(mean), deviation / 4, deviation)
    return float(f"{scale:.2g}")


def _useful_pairs(
    fields: Fields, dimensions: Sequence[int], bins: dict[int, Floats]
) -> tuple[ColumnPair, ...]:
    """Return all pairs of dimensions, and those of a binned column and a dimension that varies."""
    varying = {j for j in dimensions if fields[j].low < fields[j].high}
    pairs = combinations(sorted({*dimensions, *bins}), 2)
    return tuple(pair for pair in pairs if bins.keys().isdisjoint(pair) or varying & set(pair))


def _is_safe_to_subtract(field: Field, marginal: Marginal) -> bool:
    """Return whether a column's sums keep their small values when large ones are subtracted."""
    knots = marginal.knots
    if not field.has_sum or len(knots) <= 1:
        return True
    return bool(np.ptp(knots) <= _MAX_RANGE_TO_SUBTRACT * np.diff(knots).min())
