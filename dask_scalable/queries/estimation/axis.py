"""One column under a mixture: what share of each component lies in a set of values.

The marginal says how many rows lie below a bound. The components are then cut where they, together, hold that many.
So a query on one column is as exact as the marginal, and the mixture carries only the dependence between columns.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.regions import Values

_RAKING_STEPS = 12

Term = tuple[int, float, float]


class Axis:
    """`below` (edges, k) is the share of each component below each edge of some grid. It starts at 0, and ends at
    the share that is not null."""

    def __init__(self, marginal: Marginal, below: Floats, weight: Floats) -> None:
        self.marginal, self._below = marginal, below
        ranks = np.minimum(np.maximum.accumulate(below @ weight), marginal.rows)
        ranks[-1] = marginal.rows
        self._ranks: list[float] = ranks.tolist()

    def _ends(self, values: Values) -> list[tuple[float, int, float, float]]:
        """For each end of the ranges that hold rows: (sign, slice of the grid, share of it below the end, rank)."""
        ranks, edges, ends = list(map(self.marginal.rank, values.cuts)), self._ranks, []
        for low, high in zip(ranks[::2], ranks[1::2], strict=True):
            for sign, rank in ((1.0, high), (-1.0, low)) if low < high else ():
                edge = bisect_right(edges, rank) - 1
                if edge == len(edges) - 1:
                    ends.append((sign, edge - 1, 1.0, rank))
                elif rank:
                    ends.append(
                        (sign, edge, (rank - edges[edge]) / (edges[edge + 1] - edges[edge]), rank)
                    )
        return ends

    def shares(self, sets: Sequence[Values]) -> "Mix":
        """Each component's share in each set."""
        last = len(self._ranks) - 1
        terms = [
            [
                (edge, sign * (1 - share), sign * share)
                for sign, edge, share, _ in self._ends(values)
            ]
            + [(last - 1, 0.0, -1.0)] * values.null
            for values in sets
        ]
        return Mix(
            terms, self._below, [number for number, values in enumerate(sets) if values.null]
        )

    def sums(self, sets: Sequence[Values]) -> tuple["Mix", "Mix"]:
        """Two parts of: the shares, times the mean there of the value less the marginal's centre."""
        whole, partial = [], []
        for ends in map(self._ends, sets):
            whole.append(
                [(edge, sign * (share < 1), sign * (share == 1)) for sign, edge, share, _ in ends]
            )
            partial.append([self._partial_sum(*end) for end in ends if 0 < end[2] < 1])
        return Mix(whole, self._sums_below), Mix(partial, self._below)

    def values_at(self, components: Ints, random: np.random.Generator) -> Floats:
        """One drawn from each of these."""
        edge, last = (
            (self._below[1:, components] < random.random(len(components))).sum(axis=0),
            len(self._ranks) - 1,
        )
        ranks = np.interp(edge + random.random(len(edge)), np.arange(last + 1), self._ranks)
        return np.where(
            edge < last, self.marginal.quantile(ranks) if self.marginal.rows else np.nan, np.nan
        )

    def _partial_sum(self, sign: float, edge: int, _: float, rank: float) -> Term:
        rows = self._ranks[edge + 1] - self._ranks[edge]
        pull = sign * (self.marginal.sum_to(rank) - self._edge_sums[edge]) / rows
        return edge, -pull, pull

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
    def powers(self) -> tuple[Floats, Floats]:
        """Each component's (1, mean, mean square) and (1, mean, squared mean) of the value less the centre."""
        by_edge = -np.diff(self._slice_means ** np.array([[1], [2]]), prepend=0.0, append=0.0)
        first, second = by_edge @ self._below / np.maximum(self._below[-1], 1e-12)
        return np.stack([np.ones(len(first)), first, second]), np.stack(
            [np.ones(len(first)), first, first**2]
        )


class Mix:
    """Lines that are sums of a * table[edge] + b * table[edge + 1] over terms (edge, a, b), and 1 for `ones`."""

    def __init__(self, terms: list[list[Term]], table: Floats, ones: Sequence[int] = ()) -> None:
        self._terms, self._table, self._ones, self._factors = terms, table, ones, None
        if sum(map(len, terms)) > len(table) / 3:
            self._factors = np.zeros((len(terms), len(table)))
            for line, own in zip(self._factors, terms, strict=True):
                for edge, a, b in own:
                    line[edge] += a
                    line[edge + 1] += b

    def lines(self, part: slice) -> Floats:
        """(lines, components in `part`)."""
        table = self._table[:, part]
        if self._factors is not None:
            found = self._factors @ table
        else:
            found = np.zeros((len(self._terms), table.shape[1]))
            for line, own in zip(found, self._terms, strict=True):
                for edge, a, b in own:
                    line += (
                        table[edge + 1]
                        if (a, b) == (0, 1)
                        else np.array((a, b)) @ table[edge : edge + 2]
                    )
        for number in self._ones:
            found[number] += 1
        return found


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
