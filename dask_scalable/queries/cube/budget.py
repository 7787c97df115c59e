"""Keeping as much of a cube's subtotals as their share of its bytes allows."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.dimensions import CellCounter
from dask_scalable.queries.estimation.subtotals import Columns, Subtotals, TwoWay
from dask_scalable.settings import MIN_GROUP_ROWS

# Of the cube's size: for all subtotals, and for those that make a column a dimension.
_SHARE, _SHARE_OF_DIMENSIONS = 0.66, 0.5
# Bins add less to what the mixture knows, so they get only bytes that are left well below the share.
_SHARE_WITH_BINS = 0.2
_SHARE_OF_COUNTS, _BITS_OF_A_MEAN = 0.5, 2.5
# A larger table than one cell for so many bytes of the cube has mostly small groups, which are worth less.
_BYTES_FOR_A_COUNT, _BYTES_FOR_A_MEAN = 25, 50
_MOST_TERMS_OF_PAIRS = 800
_STEPS = [round(0.01 * 1.15**power, 4) for power in range(32)]

Size = Callable[[Subtotals], int]


def _share(subtotals: Subtotals) -> float:
    return _SHARE_WITH_BINS if subtotals.bins else _SHARE


def _cells(subtotals: Subtotals, pair: Columns) -> int:
    return int(np.count_nonzero(subtotals.two_way[pair].rows))


def _by_claim(subtotals: Subtotals, importance: Floats, most_cells: float) -> list[Columns]:
    """The counted pairs that are small enough, by importance and size. Those with a binned column come last."""
    cells = {
        pair: _cells(subtotals, pair) / importance[list(pair)].prod() ** 2
        for pair in subtotals.two_way
    }
    pairs = [
        pair
        for pair, own in subtotals.two_way.items()
        if own.is_counted and cells[pair] <= most_cells
    ]
    return sorted(pairs, key=lambda pair: (bool(subtotals.bins.keys() & pair), cells[pair]))


def planned(
    counter: CellCounter, subtotals: Subtotals, importance: Floats, size: int, size_of: Size
) -> CellCounter:
    """For only the tables that `subtotals` has, and with means for the pairs that will have the bytes."""
    pairs = _by_claim(subtotals, importance, size / _BYTES_FOR_A_MEAN)
    measures, room = np.count_nonzero(counter.scale), _share(subtotals) * size - size_of(subtotals)
    bits = accumulate(_cells(subtotals, pair) * measures * _BITS_OF_A_MEAN for pair in pairs)
    count = min(bisect_right(list(bits), 8 * room), _MOST_TERMS_OF_PAIRS // max(counter.terms, 1))
    levels = {j: counter.levels[j] for j in subtotals.one_way}
    return replace(
        counter,
        levels=levels,
        pairs=tuple(subtotals.two_way),
        summed=tuple(pairs[: count * bool(measures)]),
    )


def without_small_groups(subtotals: Subtotals) -> Subtotals:
    """Without the tables that would tell of single rows."""

    def is_safe(rows: Floats) -> bool:
        return not ((rows > 0) & (rows < MIN_GROUP_ROWS)).any()

    two_way = {
        pair: own for pair, own in subtotals.two_way.items() if own.is_counted and is_safe(own.rows)
    }
    safe = [
        j for j, own in subtotals.one_way.items() if is_safe(own.known) and j not in subtotals.bins
    ]
    return replace(subtotals, two_way=two_way).only(safe)


def within_share(subtotals: Subtotals, importance: Floats, size: int, size_of: Size) -> Subtotals:
    """Bytes go first to dimensions and the combinations that occur, then to the pairs' counts, then to their means."""

    def most(count: int, kept: Callable[[int], Subtotals], room: float) -> Subtotals:
        if size_of(every := kept(count)) <= room:
            return every
        return kept(bisect_left(range(1, count), True, key=lambda n: size_of(kept(n)) > room))

    dimensions = [j for j in subtotals.one_way if j not in subtotals.bins]
    occurring = replace(
        subtotals,
        two_way={p: own.only_occurring() for p, own in subtotals.two_way.items()},
        step=0.0,
    )
    least = most(
        len(dimensions),
        lambda count: occurring.only(dimensions[:count]),
        _SHARE_OF_DIMENSIONS * size,
    )
    pairs = _by_claim(
        subtotals.only([*least.one_way, *subtotals.bins]), importance, size / _BYTES_FOR_A_COUNT
    )

    def with_counts(count: int) -> Subtotals:
        counted = {pair: TwoWay(subtotals.two_way[pair].rows, True) for pair in pairs[:count]}
        return replace(occurring, two_way=least.two_way | counted).only(
            {*least.one_way}.union(*counted)
        )

    def counts_within(share: float, count: int) -> Subtotals:
        return most(
            count,
            with_counts,
            _SHARE_OF_COUNTS * share * size + (1 - _SHARE_OF_COUNTS) * size_of(least),
        )

    counts = counts_within(_SHARE_WITH_BINS, len(pairs))
    if not counts.bins:
        counts = counts_within(_SHARE, sum(not subtotals.bins.keys() & pair for pair in pairs))
    means = {p: subtotals.two_way[p] for p, own in counts.two_way.items() if own.is_counted}

    def with_means(step: float) -> Subtotals:
        return replace(counts, two_way=counts.two_way | means, step=step)

    if all(own.residuals is None for own in means.values()):
        return counts
    finest = bisect_left(
        _STEPS, True, key=lambda step: size_of(with_means(step)) <= _share(counts) * size
    )
    return with_means(_STEPS[finest]) if finest < len(_STEPS) else counts
