"""Keeping as much of a cube's subtotals as their share of its bytes allows.

Subtotals are exact totals by each dimension (a column of few values), and tables of pairs of
columns. Of a pair, a cube keeps which combinations occur, or also their counts, or also their
means, rounded to a step. A numeric column of many values can be paired if it is cut into bins.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, chain

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.cell_counting import CellCounter
from dask_scalable.queries.estimation.subtotals import ColumnPair, Subtotals, TwoWay
from dask_scalable.settings import MIN_GROUP_ROWS

# Shares of the cube's size: for all subtotals, and for those that make a column a dimension.
_SHARE = 0.66
_SHARE_OF_DIMENSIONS = 0.5
# Bins add less to what the mixture knows, so they only get bytes that are left far below the share.
_SHARE_WITH_BINS = 0.2
# Of the bytes that the dimensions leave of the share, the pairs' counts may take this much.
_SHARE_OF_COUNTS = 0.5
_BITS_PER_MEAN = 2.5
# A table with more than one cell for so many bytes of the cube has mostly small groups, which are
# worth less. It gets no counts, or no means.
_BYTES_PER_COUNTED_CELL = 25
_BYTES_PER_SUMMED_CELL = 50
_MAX_TERMS_OF_PAIRS = 800  # that one row adds to all summed pairs together
# The steps that means may be rounded to, finest first.
_STEPS_OF_MEANS = [round(0.01 * 1.15**power, 4) for power in range(32)]


@dataclass(frozen=True)
class SubtotalsBudget:
    """Decides which subtotals a cube of `size` bytes keeps."""

    size: int
    importance: Floats  # (n_fields,)
    size_of: Callable[[Subtotals], int]  # their bytes in the file

    def trimmed(self, subtotals: Subtotals) -> Subtotals:
        """Return what fits of the subtotals.

        Bytes go first to dimensions and the combinations of them that occur, then to the pairs'
        counts, and then to their means.
        """
        two_way = {pair: table.only_occurring() for pair, table in subtotals.two_way.items()}
        occurrences = replace(subtotals, two_way=two_way, step=0.0)
        kept = self._affordable_dimensions(occurrences)
        kept = self._with_counts(kept, occurrences, subtotals)
        return self._with_means(kept, subtotals)

    def planned(self, counter: CellCounter, kept: Subtotals) -> CellCounter:
        """Return a counter of only the `kept` tables, which sums the pairs whose means will fit."""
        return replace(
            counter,
            levels={j: counter.levels[j] for j in kept.one_way},
            pairs=tuple(kept.two_way),
            summed_pairs=tuple(self._pairs_to_sum(counter, kept)),
        )

    def _pairs_to_sum(self, counter: CellCounter, kept: Subtotals) -> list[ColumnPair]:
        """Return the pairs whose means are expected to fit in the bytes that `kept` leaves."""
        n_means = np.count_nonzero(counter.scale)
        if not n_means:
            return []
        pairs = self._ranked_pairs(kept, max_cells=self.size / _BYTES_PER_SUMMED_CELL)
        spare_bytes = _share_for(kept) * self.size - self.size_of(kept)
        bits = [_count_occurring(kept.two_way[pair]) * n_means * _BITS_PER_MEAN for pair in pairs]
        n_affordable = bisect_right(list(accumulate(bits)), 8 * spare_bytes)
        max_pairs = _MAX_TERMS_OF_PAIRS // max(counter.n_terms, 1)
        return pairs[: min(n_affordable, max_pairs)]

    def _affordable_dimensions(self, occurrences: Subtotals) -> Subtotals:
        """Return the first dimensions that fit, with the combinations of them that occur."""
        dimensions = [j for j in occurrences.one_way if j not in occurrences.bins]

        def with_first(n_dimensions: int) -> Subtotals:
            return occurrences.restricted_to(dimensions[:n_dimensions])

        return self._largest_fitting(with_first, len(dimensions), _SHARE_OF_DIMENSIONS * self.size)

    def _with_counts(self, kept: Subtotals, occurrences: Subtotals, full: Subtotals) -> Subtotals:
        """Add to the `kept` dimensions the counts of as many of the `full` pairs as fit.

        `occurrences` is `full` without its counts and means. Pairs with bins come last, and are
        kept only if some fit within the small share for bins.
        """
        eligible = full.restricted_to([*kept.one_way, *full.bins])
        pairs = self._ranked_pairs(eligible, max_cells=self.size / _BYTES_PER_COUNTED_CELL)
        kept_bytes = self.size_of(kept)

        def with_first(n_pairs: int) -> Subtotals:
            counted = {
                pair: TwoWay(full.two_way[pair].rows, is_counted=True) for pair in pairs[:n_pairs]
            }
            columns = {*kept.one_way, *chain.from_iterable(counted)}
            return replace(occurrences, two_way=kept.two_way | counted).restricted_to(columns)

        def max_bytes(share: float) -> float:
            return _SHARE_OF_COUNTS * share * self.size + (1 - _SHARE_OF_COUNTS) * kept_bytes

        frugal = self._largest_fitting(with_first, len(pairs), max_bytes(_SHARE_WITH_BINS))
        if frugal.bins:
            return frugal
        n_unbinned = sum(not _is_binned(pair, full) for pair in pairs)
        return self._largest_fitting(with_first, n_unbinned, max_bytes(_SHARE))

    def _with_means(self, kept: Subtotals, full: Subtotals) -> Subtotals:
        """Add the means of the counted pairs, at the finest step that fits, if any does."""
        tables = {
            pair: full.two_way[pair] for pair, table in kept.two_way.items() if table.is_counted
        }
        if all(table.residuals is None for table in tables.values()):
            return kept

        def at_step(step: float) -> Subtotals:
            return replace(kept, two_way=kept.two_way | tables, step=step)

        def fits(step: float) -> bool:
            return self.size_of(at_step(step)) <= _share_for(kept) * self.size

        finest = bisect_left(_STEPS_OF_MEANS, True, key=fits)
        if finest == len(_STEPS_OF_MEANS):
            return kept
        return at_step(_STEPS_OF_MEANS[finest])

    def _largest_fitting(
        self, with_first: Callable[[int], Subtotals], n_items: int, max_bytes: float
    ) -> Subtotals:
        """Return `with_first(n)` for the largest n up to `n_items` that fits, or else for 0."""
        with_all = with_first(n_items)
        if self.size_of(with_all) <= max_bytes:
            return with_all

        def is_too_large(n: int) -> bool:
            return self.size_of(with_first(n)) > max_bytes

        n_fitting = bisect_left(range(1, n_items), True, key=is_too_large)
        return with_first(n_fitting)

    def _ranked_pairs(self, subtotals: Subtotals, max_cells: float) -> list[ColumnPair]:
        """Return the counted pairs that are small enough, smallest first but binned ones last.

        A table of important columns counts as smaller than it is.
        """
        weighted_cells = {
            pair: _count_occurring(table) / self.importance[list(pair)].prod() ** 2
            for pair, table in subtotals.two_way.items()
            if table.is_counted
        }
        pairs = [pair for pair, n_cells in weighted_cells.items() if n_cells <= max_cells]
        return sorted(pairs, key=lambda pair: (_is_binned(pair, subtotals), weighted_cells[pair]))


def without_small_groups(subtotals: Subtotals) -> Subtotals:
    """Drop the tables that would tell of single rows, and all binned columns.

    This is for a cube that is built with `raw_rows="drop"`.
    """
    two_way = {
        pair: table
        for pair, table in subtotals.two_way.items()
        if table.is_counted and not _has_small_group(table.rows)
    }
    safe_columns = [
        j
        for j, table in subtotals.one_way.items()
        if j not in subtotals.bins and not _has_small_group(table.known)
    ]
    return replace(subtotals, two_way=two_way).restricted_to(safe_columns)


def _has_small_group(rows: Floats) -> bool:
    """Return whether any count is of so few rows that it could give them away."""
    return bool(((rows > 0) & (rows < MIN_GROUP_ROWS)).any())


def _share_for(subtotals: Subtotals) -> float:
    """Return the share of the cube's bytes that these subtotals may take."""
    return _SHARE_WITH_BINS if subtotals.bins else _SHARE


def _count_occurring(table: TwoWay) -> int:
    """Return the number of combinations that have rows."""
    return int(np.count_nonzero(table.rows))


def _is_binned(pair: ColumnPair, subtotals: Subtotals) -> bool:
    return any(j in subtotals.bins for j in pair)
