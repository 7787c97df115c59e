"""One column under a mixture: what share of each component lies in a set of values.

The marginal says how many rows lie below a bound. The components are then cut where they, together, hold that many.
So a query on one column is as exact as the marginal, and the mixture carries only the dependence between columns.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.query.marginal import Marginal
from dask_scalable.query.regions import Values

_RAKING_STEPS = 12


class Axis:
    """`below` (edges, k) is the share of each component below each edge of some grid. It starts at 0, and ends at
    the share that is not null."""

    def __init__(self, marginal: Marginal, below: Floats, weight: Floats) -> None:
        self.marginal, self._below = marginal, below
        ranks = np.minimum(np.maximum.accumulate(below @ weight), marginal.rows)
        ranks[-1] = marginal.rows
        self._ranks: list[float] = ranks.tolist()

    def _locate(self, rank: float) -> tuple[int, float]:
        """(the slice of the grid, the share of it) below which the mixture has `rank` rows."""
        edge = bisect_right(self._ranks, rank) - 1
        if edge == len(self._ranks) - 1:
            return edge - 1, 1.0
        return edge, (rank - self._ranks[edge]) / (self._ranks[edge + 1] - self._ranks[edge])

    def _bounds(self, values: Values) -> list[tuple[float, float]]:
        """(sign, rank) of the ends of those ranges that hold any rows."""
        ranks = list(map(self.marginal.rank, values.cuts))
        ranges = zip(ranks[::2], ranks[1::2], strict=True)
        return [end for low, high in ranges if low < high for end in ((-1.0, low), (1.0, high))]

    def shares(self, sets: Sequence[Values], part: slice) -> Floats:
        """(sets, components in `part`)."""
        terms = []
        for number, values in enumerate(sets):
            for sign, rank in self._bounds(values):
                edge, share = self._locate(rank)
                terms += [(number, edge, sign * (1 - share)), (number, edge + 1, sign * share)]
        found = _mixed(terms, len(sets), self._below[:, part])
        for number, values in enumerate(sets):
            if values.null:
                found[number] += 1 - self._below[-1, part]
        return found

    def sums(self, sets: Sequence[Values], part: slice) -> Floats:
        """As `shares`, times the mean there of the value less the marginal's centre."""
        whole, partial = [], []
        for number, values in enumerate(sets):
            for sign, rank in self._bounds(values):
                edge, share = self._locate(rank)
                whole.append((number, edge, sign))
                if share and (rows := self._ranks[edge + 1] - self._ranks[edge]):
                    pull = sign * (self.marginal.sum_to(rank) - self._edge_sums[edge]) / rows
                    partial += [(number, edge, -pull), (number, edge + 1, pull)]
        return _mixed(whole, len(sets), self._sums_below[:, part]) + _mixed(partial, len(sets), self._below[:, part])

    @cached_property
    def _edge_sums(self) -> list[float]:
        return list(map(self.marginal.sum_to, self._ranks))

    @cached_property
    def _slice_means(self) -> Floats:
        rows, knots = np.diff(self._ranks), self.marginal.knots
        means = np.diff(self._edge_sums) / np.where(rows > 0, rows, 1.0)
        # In an all but empty slice, rounding can be anything.
        return np.clip(means, *(knots[[0, -1]] - self.marginal.centre)) if len(knots) else means

    @cached_property
    def _sums_below(self) -> Floats:
        table = np.zeros_like(self._below)
        for edge, mean in enumerate(self._slice_means):
            table[edge + 1] = table[edge] + (self._below[edge + 1] - self._below[edge]) * mean
        return table

    @cached_property
    def powers(self) -> Floats:
        """(3, k): each component's mean of the value less the centre, to the powers 0, 1 and 2."""
        by_edge = -np.diff(self._slice_means ** np.arange(3)[:, None], prepend=0.0, append=0.0)
        return by_edge @ self._below / np.maximum(self._below[-1], 1e-12)


def _mixed(terms: list[tuple[int, int, float]], count: int, table: Floats) -> Floats:
    """Line i is the sum of factor * table[edge] over the terms (i, edge, factor)."""
    terms = [term for term in terms if term[1] and term[2]]
    place = {edge: position for position, edge in enumerate(dict.fromkeys(term[1] for term in terms))}
    factors = np.zeros((count, len(place)))
    for number, edge, factor in terms:
        factors[number, place[edge]] += factor
    return factors @ table[list(place)]


def gaussians_below(edges: Floats, mean: Floats, deviation: Floats, known: Floats) -> Floats:
    """The table for an `Axis`, on the grid with these inner edges. Tails count to the outer slices."""
    table = np.zeros((len(edges) + 2, len(mean)))
    half, slope = known / 2, 1 / deviation
    for line, edge in enumerate(edges, 1):
        score = np.clip((edge - mean) * slope, -8, 8).astype(np.float32)
        # Within 0.0002 of the normal integral, and much quicker than it.
        below = (1 + np.tanh(score * (0.7978846 + 0.0356774 * score * score))) * half
        np.maximum(below, table[line - 1], out=table[line])
    table[-1] = known
    return table


def raked(shares: Floats, weight: Floats, totals: Floats) -> Floats:
    """`shares` (values, k), scaled so that each component's add up to 1 and each value has its total of rows."""
    if not len(weight):
        return shares
    by_component = np.ones(len(weight))
    for _ in range(_RAKING_STEPS):
        by_value = totals / np.maximum(shares @ (by_component * weight), 1e-300)
        by_component = 1 / np.maximum(by_value @ shares, 1e-300)
    shares = shares * by_component * by_value[:, None]
    # Scaling only nears the totals. Cut what is too much, and deal it out to what is too little.
    shares *= np.minimum(totals / np.maximum(shares @ weight, 1e-300), 1.0)[:, None]
    short = np.maximum(totals - shares @ weight, 0.0)
    return shares + np.outer(short / (short.sum() or 1.0), np.maximum(1 - shares.sum(axis=0), 0.0))
