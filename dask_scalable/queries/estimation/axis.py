"""One column under a mixture: what share of each component lies in a set of values.

The marginal says how many rows lie below a bound. The components are then cut where they, together,
hold that many. So a query on one column is as exact as the marginal, and the mixture carries only
the dependence between columns.

The components are tabulated on a grid of edges. A slice is the space between two neighbouring
edges, and has the number of the lower one.

A rank is a number of rows, counted up from the lowest value. Values are summed less the marginal's
centre, its median knot, so that a large offset costs no digits.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.regions import ValueSet

_RAKING_STEPS = 12
# The least that a divisor can be.
_TINY = 1e-300
# The normal integral up to z is near (1 + tanh(z * (_LINEAR + _CUBIC * z * z))) / 2.
_LINEAR = 0.7978846
_CUBIC = 0.0356774
_MAX_SCORE = 8

# These two are plain tuples, since a query can make tens of thousands of them.
# An end of a range: (1 for the upper end or -1, its slice, the share of that below it, its rank).
_RangeEnd = tuple[float, int, float, float]
# A slice, and the weights of a table's lines at its edges: (slice, lower weight, upper weight).
_SliceTerm = tuple[int, float, float]


class PowerMeans(NamedTuple):
    """Powers 0, 1 and 2 of a column's value less its centre: (3, n_components)."""

    mean_of_power: Floats  # 1, the mean, and the mean square
    power_of_mean: Floats  # 1, the mean, and the squared mean


class EdgeCombination:
    """For each of some sets, a weighted sum of a table's lines, worked out block by block.

    terms: for each set, the terms to add up
    table: (n_edges, n_components)
    plus_one: the numbers of the sets to which 1 is added too
    """

    def __init__(
        self, terms: list[list[_SliceTerm]], table: Floats, plus_one: Sequence[int] = ()
    ) -> None:
        self._terms = terms
        self._table = table
        self._plus_one = plus_one
        # Many terms are gathered into one matrix product. Few are added one by one.
        self._matrix = None
        if sum(map(len, terms)) > len(table) / 3:
            self._matrix = np.zeros((len(terms), len(table)))
            for weights, set_terms in zip(self._matrix, terms, strict=True):
                for edge, lower_weight, upper_weight in set_terms:
                    weights[edge] += lower_weight
                    weights[edge + 1] += upper_weight

    def for_components(self, block: slice) -> Floats:
        """Return the sums for a block of the components: (n_sets, n_components)."""
        table = self._table[:, block]
        result = self._add_terms(table) if self._matrix is None else self._matrix @ table
        for set_number in self._plus_one:
            result[set_number] += 1
        return result

    def _add_terms(self, table: Floats) -> Floats:
        """Return what the matrix product would, by adding each set's few terms one by one."""
        result = np.zeros((len(self._terms), table.shape[1]))
        for set_number, set_terms in enumerate(self._terms):
            line = result[set_number]
            for edge, lower_weight, upper_weight in set_terms:
                if lower_weight == 0 and upper_weight == 1:
                    line += table[edge + 1]
                else:
                    line += np.array((lower_weight, upper_weight)) @ table[edge : edge + 2]
        return result


class SetSums(NamedTuple):
    """Each component's share in each set, times its mean there of the value less the centre."""

    whole_slices: EdgeCombination
    cut_slices: EdgeCombination

    def for_components(self, block: slice) -> Floats:
        """Return the sums for a block of the components: (n_sets, n_components)."""
        return self.whole_slices.for_components(block) + self.cut_slices.for_components(block)


class Axis:
    """The components of a mixture along one column, tied to the column's marginal by rank.

    below: (n_edges, n_components), the share of each component below each edge of some grid. It
        starts at 0, and ends at the share that is not null.
    weight: (n_components,), the rows of each component
    """

    def __init__(self, marginal: Marginal, below: Floats, weight: Floats) -> None:
        self.marginal = marginal
        self._below = below
        edge_ranks = np.minimum(np.maximum.accumulate(below @ weight), marginal.rows)
        edge_ranks[-1] = marginal.rows
        # The rows below each edge. It is a list, since it is searched for one rank at a time.
        self._edge_ranks: list[float] = edge_ranks.tolist()
        self._n_slices = len(edge_ranks) - 1

    def shares(self, sets: Sequence[ValueSet]) -> EdgeCombination:
        """Return each component's share in each set."""
        terms = []
        sets_with_null = []
        for set_number, values in enumerate(sets):
            # A range holds what is below its upper end, less what is below its lower end.
            set_terms = [
                (edge, sign * (1 - share), sign * share)
                for sign, edge, share, _ in self._range_ends(values)
            ]
            if values.null:
                # The share of null is 1, less the share below the last edge.
                set_terms.append((self._n_slices - 1, 0.0, -1.0))
                sets_with_null.append(set_number)
            terms.append(set_terms)
        return EdgeCombination(terms, self._below, plus_one=sets_with_null)

    def sums(self, sets: Sequence[ValueSet]) -> SetSums:
        """Return each component's sum in each set, for one row, of the value less the centre.

        Up to each end of a range, the slices wholly below come from a table, and the slice that the
        end cuts gets the marginal's own sum.
        """
        whole_terms = []
        cut_terms = []
        for values in sets:
            whole_slices = []
            cut_slices = []
            for sign, edge, share, rank in self._range_ends(values):
                if share < 1:
                    whole_slices.append((edge, sign, 0.0))
                else:
                    whole_slices.append((edge, 0.0, sign))
                if 0 < share < 1:
                    cut_slices.append(self._cut_slice_term(sign, edge, rank))
            whole_terms.append(whole_slices)
            cut_terms.append(cut_slices)
        return SetSums(
            whole_slices=EdgeCombination(whole_terms, self._sums_below),
            cut_slices=EdgeCombination(cut_terms, self._below),
        )

    @cached_property
    def power_means(self) -> PowerMeans:
        """Each component's moments of the value less the centre, among rows that are not null."""
        slice_powers = self._slice_means ** np.array([[1], [2]])
        # Summing by parts turns the shares in slices into the shares below edges.
        edge_weights = -np.diff(slice_powers, prepend=0.0, append=0.0)
        known_share = np.maximum(self._below[-1], 1e-12)
        mean, mean_square = edge_weights @ self._below / known_share
        ones = np.ones(len(mean))
        return PowerMeans(
            mean_of_power=np.stack([ones, mean, mean_square]),
            power_of_mean=np.stack([ones, mean, mean**2]),
        )

    def draw_values(self, components: Ints, random: np.random.Generator) -> Floats:
        """Draw one value from each of these components, or NaN for null: (n_draws,)."""
        n_draws = len(components)
        # A draw beyond the last edge is null.
        slices = (self._below[1:, components] < random.random(n_draws)).sum(axis=0)
        positions = slices + random.random(n_draws)
        if not self.marginal.rows:
            return np.full(n_draws, np.nan)
        ranks = np.interp(positions, np.arange(self._n_slices + 1), self._edge_ranks)
        return np.where(slices < self._n_slices, self.marginal.quantile(ranks), np.nan)

    def _range_ends(self, values: ValueSet) -> list[_RangeEnd]:
        """Return where on the grid the ranges of a set end.

        Ranges without rows are left out, and so is an end that has no rows below it.
        """
        edge_ranks = self._edge_ranks
        ranks = list(map(self.marginal.rank, values.cuts))
        ends = []
        for low_rank, high_rank in zip(ranks[::2], ranks[1::2], strict=True):
            if low_rank >= high_rank:
                continue
            for sign, rank in ((1.0, high_rank), (-1.0, low_rank)):
                edge = bisect_right(edge_ranks, rank) - 1
                if edge == self._n_slices:
                    ends.append((sign, edge - 1, 1.0, rank))
                elif rank > 0:
                    share = (rank - edge_ranks[edge]) / (edge_ranks[edge + 1] - edge_ranks[edge])
                    ends.append((sign, edge, share, rank))
        return ends

    def _cut_slice_term(self, sign: float, edge: int, rank: float) -> _SliceTerm:
        """Return the term that shares out, among the components, a slice's sum up to `rank`."""
        slice_rows = self._edge_ranks[edge + 1] - self._edge_ranks[edge]
        sum_per_row = sign * (self.marginal.sum_to(rank) - self._edge_sums[edge]) / slice_rows
        return (edge, -sum_per_row, sum_per_row)

    @cached_property
    def _edge_sums(self) -> list[float]:
        """The sum of the rows below each edge, each less the centre."""
        return [self.marginal.sum_to(rank) for rank in self._edge_ranks]

    @cached_property
    def _slice_means(self) -> Floats:
        """The mean of each slice's rows, less the centre: (n_slices,)."""
        slice_rows = np.diff(self._edge_ranks)
        means = np.diff(self._edge_sums) / np.where(slice_rows > 0, slice_rows, 1.0)
        knots = self.marginal.knots
        if not len(knots):
            return means
        # In an all but empty slice, rounding can be anything.
        least, greatest = knots[[0, -1]] - self.marginal.centre
        return np.clip(means, least, greatest)

    @cached_property
    def _sums_below(self) -> Floats:
        """The table `below`, with each slice's share weighted by its mean."""
        table = np.zeros_like(self._below)
        for edge, mean in enumerate(self._slice_means):
            slice_shares = self._below[edge + 1] - self._below[edge]
            table[edge + 1] = table[edge] + slice_shares * mean
        return table


def gaussians_below(edges: Floats, mean: Floats, deviation: Floats, known: Floats) -> Floats:
    """Return the table `below` of an `Axis` of Gaussians: (n_inner_edges + 2, n_components).

    `edges` are the grid's inner edges; the tails count to the outer slices. `mean`, `deviation` and
    `known`, the share that is not null, are (n_components,).
    """
    table = np.zeros((len(edges) + 2, len(mean)))
    half_known = known / 2
    inverse_deviation = 1 / deviation
    for line, edge in enumerate(edges, start=1):
        score = (edge - mean) * inverse_deviation
        score = np.clip(score, -_MAX_SCORE, _MAX_SCORE).astype(np.float32)
        # Within 0.0002 of the normal integral, and much quicker than it.
        below = (1 + np.tanh(score * (_LINEAR + _CUBIC * score * score))) * half_known
        np.maximum(below, table[line - 1], out=table[line])
    table[-1] = known
    return table


def rake_shares(shares: Floats, weight: Floats, totals: Floats) -> Floats:
    """Scale shares so that each component's add up to 1, and each value has its total of rows.

    shares: (n_values, n_components)
    weight: (n_components,), the rows of each component
    totals: (n_values,)
    """
    if not len(weight):
        return shares
    by_component = np.ones(len(weight))
    for _ in range(_RAKING_STEPS):
        by_value = totals / np.maximum(shares @ (by_component * weight), _TINY)
        by_component = 1 / np.maximum(by_value @ shares, _TINY)
    shares = shares * by_component * by_value[:, None]

    # Scaling only nears the totals. Cut what is too much, and deal it out to what is too little.
    kept_share = np.minimum(totals / np.maximum(shares @ weight, _TINY), 1.0)
    shares *= kept_share[:, None]
    missing_rows = np.maximum(totals - shares @ weight, 0.0)
    spare_shares = np.maximum(1 - shares.sum(axis=0), 0.0)
    return shares + np.outer(missing_rows / (missing_rows.sum() or 1.0), spare_shares)
