"""What the model kernels read (points) and write (sums per cluster)."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, aligned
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
    """Rows, then m cells, in a model's scaled space. A part that does not apply has no entries."""

    rows: Floats  # (n,) how many table rows each point stands for
    weight: Floats  # (n,)
    values: Floats  # (n, d), zero at gaps
    presence: Floats  # (n, d) or (0, d): the share of the point's weight that has each column
    variance: Floats  # (m, d): inside the cells, among the rows that have the column
    covariance: Floats  # (m, d, d) or (0, d, d)
    level_start: Ints  # (n + 1,) or (0,): category shares as compressed sparse rows
    level: Ints
    level_share: Floats
    level_column: Ints  # (levels,)

    @staticmethod
    def of_values(values: Floats, gaps: bool = True) -> "Points":
        """Rows of weight 1 without categories. `values` is float64, with NaN at any gaps."""
        n, d = values.shape
        presence = none = np.empty((0, d))
        if gaps and (unknown := np.isnan(values)).any():
            values, presence = np.where(unknown, 0.0, values), 1.0 - unknown
        ones, nothing = np.ones(n), np.empty(0, np.int64)
        return Points(
            ones,
            ones,
            values,
            presence,
            none,
            np.empty((0, d, d)),
            nothing,
            nothing,
            np.empty(0),
            nothing,
        )

    @property
    def size(self) -> int:
        return len(self.weight)

    @property
    def first_cell(self) -> int:
        return len(self.weight) - len(self.variance)

    @property
    def is_incomplete(self) -> Mask:
        """Whether a row lacks a number, or most of a cell's rows do."""
        return (
            np.asarray((self.presence < 0.5).any(axis=1))
            if len(self.presence)
            else np.zeros(self.size, bool)
        )

    def part(self, start: int, stop: int) -> "Points":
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
    """Per cluster, as offsets from a given centre, so that they add without cancelling."""

    rows: Floats  # (k,)
    weight: Floats  # (k,)
    column_weight: Floats  # (k, d)
    first: Floats  # (k, d)
    second: Floats  # (k, d)
    levels: Floats  # (k, levels)
    cross: Floats  # (k, d + 1, padded d) or (0, ...): products with gaps imputed, then their first moments

    @staticmethod
    def zeros(k: int, points: Points, full: bool = False) -> "Sums":
        d = points.values.shape[1]
        cross = np.zeros((k if full else 0, d + 1, whole_vectors(d)))
        per_column = np.zeros((3, k, d))
        levels = np.zeros((k, len(points.level_column)))
        return Sums(
            np.zeros(k), np.zeros(k), per_column[0], per_column[1], per_column[2], levels, cross
        )

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def pooled_variance(self) -> float:
        return float(self.second.sum() / max(self.column_weight.sum(), 1e-300))


class Members(NamedTuple):
    """share[i] of point[i] belongs to cluster[i]."""

    point: Ints
    cluster: Ints
    share: Floats

    @staticmethod
    def hard(label: Ints) -> "Members":
        return Members(np.arange(len(label)), label, np.ones(len(label)))


def whole_vectors(count: int) -> int:
    return -(-count // DOUBLE_LANES) * DOUBLE_LANES


def padded(table: Floats) -> Floats:
    """(k, ...) as (..., k rounded up to whole vectors): the layout that kernels read clusters in."""
    across = aligned((*table.shape[1:], whole_vectors(len(table))), make=np.zeros)
    across[..., : len(table)] = table.transpose(*range(1, table.ndim), 0)
    return across


@helper
def add_level_costs(points: Points, p: int, level_cost: Floats, costs: Floats) -> None:
    """costs += the rows of level_cost (levels, padded k), weighted by point p's category shares."""
    width = level_cost.shape[1]
    level, level_share = points.level, points.level_share
    start, stop = points.level_start[p], points.level_start[p + 1]
    for c in range(0, width, DOUBLE_LANES):
        total = load(costs, c)
        for entry in range(start, stop):
            total = multiply_add(
                spread(level_share, entry), load(level_cost, take(level, entry) * width + c), total
            )
        store(costs, c, total)


@kernel
def add_members(points: Points, members: Members, centres: Floats, sums: Sums) -> None:
    """Add the members to every part of `sums` but the cross products."""
    values, presence, variance = points.values, points.presence, points.variance
    rows, weight, column_weight, first, second, levels, _ = sums
    d, first_cell, zero = values.shape[1], len(values) - len(variance), filled(values, 0.0)
    for i in range(len(members.point)):
        p, c, share = take(members.point, i), take(members.cluster, i), take(members.share, i)
        w, cell = take(points.weight, p) * share, p - first_cell
        put(rows, c, take(rows, c) + take(points.rows, p) * share)
        put(weight, c, take(weight, c) + w)
        # The last vector may overlap the one before, so its sums are read first.
        last = (c + 1) * d - DOUBLE_LANES
        ends = (
            (load(column_weight, last), load(first, last), load(second, last))
            if d >= DOUBLE_LANES
            else (zero, zero, zero)
        )
        for lane in range(0, d if d >= DOUBLE_LANES else 0, DOUBLE_LANES):
            j = min(lane, d - DOUBLE_LANES)
            source, target = p * d + j, c * d + j
            old = (
                ends
                if j < lane
                else (load(column_weight, target), load(first, target), load(second, target))
            )
            known = (
                filled(values, w) * load(presence, source) if len(presence) else filled(values, w)
            )
            step = load(values, source) - load(centres, target)
            square = multiply_add(step, step, load(variance, cell * d + j) if cell >= 0 else zero)
            store(column_weight, target, old[0] + known)
            store(first, target, multiply_add(known, step, old[1]))
            store(second, target, multiply_add(known, square, old[2]))
        for j in range(0 if d >= DOUBLE_LANES else d):
            at, mass = c * d + j, w * take(presence, p * d + j) if len(presence) else w
            delta, inside = (
                take(values, p * d + j) - take(centres, at),
                take(variance, cell * d + j) if cell >= 0 else 0.0,
            )
            put(column_weight, at, take(column_weight, at) + mass)
            put(first, at, take(first, at) + mass * delta)
            put(second, at, take(second, at) + mass * (delta * delta + inside))
        if len(points.level_start):
            for entry in range(take(points.level_start, p), take(points.level_start, p + 1)):
                at = c * levels.shape[1] + take(points.level, entry)
                put(levels, at, take(levels, at) + w * take(points.level_share, entry))


@kernel
def standard_squares(
    points: Points,
    label: Ints,
    means: Floats,
    precisions: Floats,
    level_squares: Floats,
    scores: Floats,
) -> None:
    """Each point's mean, over the columns that it has, of its squared offset from its cluster."""
    values, presence, d = points.values, points.presence, points.values.shape[1]
    ones = filled(values, 1.0)
    for p in range(len(values)):
        c, squares, counts = take(label, p), filled(values, 0.0), filled(values, 0.0)
        for j in range(0, d, DOUBLE_LANES):
            known = load_first(presence, p * d + j, d - j) if len(presence) else ones
            step = load_first(values, p * d + j, d - j) - load_first(means, c * d + j, d - j)
            squares, counts = (
                multiply_add(
                    step * step * known, load_first(precisions, c * d + j, d - j), squares
                ),
                counts + known,
            )
        total, columns = lane_sum(squares), lane_sum(counts) if len(presence) else float(d)
        if len(points.level_start):
            for entry in range(take(points.level_start, p), take(points.level_start, p + 1)):
                share = take(points.level_share, entry)
                total += share * take(
                    level_squares, c * level_squares.shape[1] + take(points.level, entry)
                )
                columns += share
        put(scores, p, total / columns if columns else 0.0)
