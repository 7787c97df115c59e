"""What the model kernels read (points) and write (sums for each cluster)."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, aligned_array
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    filled,
    lane_sum,
    load,
    load_first,
    multiply_add,
    put,
    spread,
    store,
    take,
)


class Points(NamedTuple):
    """Single rows and then cells, in a model's scaled space.

    A part that does not apply has length 0: `presence` without gaps, `covariance` unless it is
    kept, and the last four without categorical columns.
    """

    rows: Floats  # (n_points,): how many of the table's rows each point stands for
    weight: Floats  # (n_points,)
    values: Floats  # (n_points, n_columns), zero at gaps
    presence: Floats  # (n_points, n_columns): the share of the point's weight that has each column
    variance: Floats  # (n_cells, n_columns): inside the cells, among the rows that have the column
    covariance: Floats  # (n_cells, n_columns, n_columns)
    # Each point's shares of the levels, as compressed sparse rows.
    level_start: Ints  # (n_points + 1,)
    level: Ints  # (n_entries,)
    level_share: Floats  # (n_entries,)
    level_column: Ints  # (n_levels,): the categorical column of each level

    @staticmethod
    def from_values(values: Floats, gaps: bool = True) -> "Points":
        """Return rows of weight 1 without categories.

        values: (n_points, n_columns), float64. They are searched for NaN only if `gaps` is set.
        """
        n_points, n_columns = values.shape
        no_rows = np.empty((0, n_columns))
        presence = no_rows
        if gaps:
            is_gap = np.isnan(values)
            if is_gap.any():
                values = np.where(is_gap, 0.0, values)
                presence = 1.0 - is_gap
        ones = np.ones(n_points)
        no_integers = np.empty(0, np.int64)
        return Points(
            rows=ones,
            weight=ones,
            values=values,
            presence=presence,
            variance=no_rows,
            covariance=np.empty((0, n_columns, n_columns)),
            level_start=no_integers,
            level=no_integers,
            level_share=np.empty(0),
            level_column=no_integers,
        )

    @property
    def size(self) -> int:
        """The number of points. `len` would count the fields."""
        return len(self.weight)

    @property
    def first_cell(self) -> int:
        """The place of the first cell, which is also the number of single rows."""
        return len(self.weight) - len(self.variance)

    @property
    def is_incomplete(self) -> Mask:
        """Whether each row lacks a number, or most of a cell's rows do; (n_points,)."""
        if not len(self.presence):
            return np.zeros(self.size, bool)
        return np.asarray((self.presence < 0.5).any(axis=1))

    def part(self, start: int, stop: int) -> "Points":
        """Return a view of the points from `start` to `stop`."""
        cells = slice(max(start - self.first_cell, 0), max(stop - self.first_cell, 0))
        return self._replace(
            rows=self.rows[start:stop],
            weight=self.weight[start:stop],
            values=self.values[start:stop],
            presence=self.presence[start:stop],
            variance=self.variance[cells],
            covariance=self.covariance[cells],
            level_start=self.level_start[start : stop + 1],
        )


class Sums(NamedTuple):
    """Weighted sums for each cluster, of offsets from a given centre so that they do not cancel."""

    rows: Floats  # (k,)
    weight: Floats  # (k,)
    column_weight: Floats  # (k, n_columns): the weight that has each column
    offset_sums: Floats  # (k, n_columns): of the offsets
    square_sums: Floats  # (k, n_columns): of their squares
    levels: Floats  # (k, n_levels): the weight at each level
    # (k or 0, n_columns + 1, n_columns in whole vectors): of products of offsets with gaps imputed,
    # and in the last row of those offsets themselves
    cross: Floats

    @staticmethod
    def zeros(k: int, points: Points, full: bool = False) -> "Sums":
        """Return empty sums for the columns of `points`, with room for `cross` if `full`."""
        n_columns = points.values.shape[1]
        column_weight, first, second = np.zeros((3, k, n_columns))
        return Sums(
            rows=np.zeros(k),
            weight=np.zeros(k),
            column_weight=column_weight,
            offset_sums=first,
            square_sums=second,
            levels=np.zeros((k, len(points.level_column))),
            cross=np.zeros((k if full else 0, n_columns + 1, round_up_to_vectors(n_columns))),
        )

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums of both, which must be around the same centres."""
        return Sums(*(left + right for left, right in zip(self, other, strict=True)))

    @property
    def pooled_variance(self) -> float:
        """The mean squared offset, over all clusters and numeric columns."""
        return float(self.square_sums.sum() / max(self.column_weight.sum(), 1e-300))


class Members(NamedTuple):
    """A sparse table of responsibilities: `share[i]` of `point[i]` belongs to `cluster[i]`."""

    point: Ints
    cluster: Ints
    share: Floats

    @staticmethod
    def hard(label: Ints) -> "Members":
        """Give each point wholly to the cluster in `label` (n_points,)."""
        return Members(point=np.arange(len(label)), cluster=label, share=np.ones(len(label)))


def round_up_to_vectors(count: int) -> int:
    """Round `count` up to a multiple of DOUBLE_LANES."""
    return -(-count // DOUBLE_LANES) * DOUBLE_LANES


def clusters_in_lanes(table: Floats) -> Floats:
    """Return `table` (k, ...) as (..., k in whole vectors), so that a lane holds a cluster."""
    k = len(table)
    by_lane = aligned_array((*table.shape[1:], round_up_to_vectors(k)), make=np.zeros)
    by_lane[..., :k] = table.transpose(*range(1, table.ndim), 0)
    return by_lane


@helper
def add_level_costs(points: Points, point: int, level_cost: Floats, costs: Floats) -> None:
    """Add the rows of `level_cost` (n_levels, width) to `costs` (width,), by a point's shares."""
    width = level_cost.shape[1]
    level = points.level
    level_share = points.level_share
    start = points.level_start[point]
    stop = points.level_start[point + 1]
    for c in range(0, width, DOUBLE_LANES):
        total = load(costs, c)
        for entry in range(start, stop):
            cost = load(level_cost, take(level, entry) * width + c)
            total = multiply_add(spread(level_share, entry), cost, total)
        store(costs, c, total)


@kernel
def add_members(points: Points, members: Members, centres: Floats, sums: Sums) -> None:
    """Add the members, around `centres` (k, n_columns), to every part of `sums` but `cross`."""
    values = points.values
    presence = points.presence
    variance = points.variance
    cluster_rows, cluster_weight, column_weight, first, second, levels, _ = sums
    n_columns = values.shape[1]
    first_cell = len(values) - len(variance)
    zero = filled(values, 0.0)
    for i in range(len(members.point)):
        point = take(members.point, i)
        cluster = take(members.cluster, i)
        share = take(members.share, i)
        weight = take(points.weight, point) * share
        cell = point - first_cell
        put(cluster_rows, cluster, take(cluster_rows, cluster) + take(points.rows, point) * share)
        put(cluster_weight, cluster, take(cluster_weight, cluster) + weight)

        point_at = point * n_columns
        cluster_at = cluster * n_columns
        if n_columns >= DOUBLE_LANES:
            # The last vector may overlap the one before, so its sums are read first.
            last = n_columns - DOUBLE_LANES
            at = cluster_at + last
            last_sums = (load(column_weight, at), load(first, at), load(second, at))
            for start in range(0, n_columns, DOUBLE_LANES):
                j = min(start, last)
                at = cluster_at + j
                old_sums = last_sums
                if start <= last:
                    old_sums = (load(column_weight, at), load(first, at), load(second, at))
                old_weight, old_first, old_second = old_sums
                weights = filled(values, weight)
                if len(presence):
                    weights = weights * load(presence, point_at + j)
                offsets = load(values, point_at + j) - load(centres, at)
                variances = load(variance, cell * n_columns + j) if cell >= 0 else zero
                squares = multiply_add(offsets, offsets, variances)
                store(column_weight, at, old_weight + weights)
                store(first, at, multiply_add(weights, offsets, old_first))
                store(second, at, multiply_add(weights, squares, old_second))
        else:
            for j in range(n_columns):
                at = cluster_at + j
                known_weight = weight * take(presence, point_at + j) if len(presence) else weight
                offset = take(values, point_at + j) - take(centres, at)
                inside = take(variance, cell * n_columns + j) if cell >= 0 else 0.0
                put(column_weight, at, take(column_weight, at) + known_weight)
                put(first, at, take(first, at) + known_weight * offset)
                put(second, at, take(second, at) + known_weight * (offset * offset + inside))

        if len(points.level_start):
            for entry in range(
                take(points.level_start, point), take(points.level_start, point + 1)
            ):
                at = cluster * levels.shape[1] + take(points.level, entry)
                put(levels, at, take(levels, at) + weight * take(points.level_share, entry))


@kernel
def mean_squared_scores(
    points: Points,
    label: Ints,
    means: Floats,
    precisions: Floats,
    level_squares: Floats,
    scores: Floats,
) -> None:
    """Write each point's squared standardised offset from its cluster, averaged over known columns.

    label, scores: (n_points,), of which `scores` is written.
    means, precisions: (k, n_columns)
    level_squares: (k, n_levels), what each category counts as.
    """
    values = points.values
    presence = points.presence
    level_start = points.level_start
    n_columns = values.shape[1]
    n_levels = level_squares.shape[1]
    ones = filled(values, 1.0)
    for point in range(len(values)):
        cluster = take(label, point)
        squares = known_counts = filled(values, 0.0)
        for j in range(0, n_columns, DOUBLE_LANES):
            n_left = n_columns - j
            point_at = point * n_columns + j
            cluster_at = cluster * n_columns + j
            known = load_first(presence, point_at, n_left) if len(presence) else ones
            offsets = load_first(values, point_at, n_left) - load_first(means, cluster_at, n_left)
            precision = load_first(precisions, cluster_at, n_left)
            squares = multiply_add(offsets * offsets * known, precision, squares)
            known_counts = known_counts + known
        total = lane_sum(squares)
        n_known = lane_sum(known_counts) if len(presence) else float(n_columns)

        if len(level_start):
            for entry in range(take(level_start, point), take(level_start, point + 1)):
                share = take(points.level_share, entry)
                total += share * take(level_squares, cluster * n_levels + take(points.level, entry))
                n_known += share
        put(scores, point, total / n_known if n_known else 0.0)
