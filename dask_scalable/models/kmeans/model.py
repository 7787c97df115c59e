"""The K-means model: its centres, and the distance of rows and cells from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space, sums_within_columns
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.nearest import label_complete_rows
from dask_scalable.kernels.points import Members, Points, Sums, add_members
from dask_scalable.kernels.products import nearest_by_products, squared_lengths
from dask_scalable.kernels.simd import MAX_TAGS
from dask_scalable.models.base import TINY, Statistics

# From this many centres on, rows are labelled by the faster ways, which work on blocks of them.
_MIN_K_FOR_BLOCKS = 10
_MIN_COLUMNS_FOR_PRODUCTS = 64
# A share of the squares that go into a float32 product: many times its rounding error.
_FLOAT32_ROUNDING = 4e-6
_MAX_SIZE_RATIO = 1e12


class LabelsAndCosts(NamedTuple):
    """Each point's nearest centre, and its squared distance from it."""

    label: Ints  # (n_points,)
    cost: Floats  # (n_points,)


class AssignedPoints(NamedTuple):
    """Each point's nearest centre, its squared distance from it, and any further distances."""

    label: Ints  # (n_points,)
    cost: Floats  # (n_points,)
    other_costs: Floats  # empty, the second least (n_points,), or all (n_points, k)


@dataclass(frozen=True)
class KMeans:
    """The centres of k clusters.

    A category is a one-hot vector, so a centre holds each level's share, and a mismatch costs 2.
    """

    means: Floats  # (k, d)
    shares: Floats  # (k, n_levels)
    level_column: Ints  # (n_levels,) each level's categorical column
    # (k,) added to the cost of a row that lacks a number. Its few columns may well be nearest to
    # some tiny cluster.
    gap_penalty: Floats | None = None
    # (d,) for the cosine metric: where the zero vector lies. Centres stay 1 away from it.
    zero: Floats | None = None

    def __len__(self) -> int:
        return len(self.means)

    @staticmethod
    def at_points(points: Points, picks: Ints) -> "KMeans":
        """Return a model with a centre on each picked point."""
        shares = np.zeros((len(picks), len(points.level_column)))
        if len(points.level_start):
            for cluster, point in enumerate(picks):
                entries = slice(points.level_start[point], points.level_start[point + 1])
                shares[cluster, points.level[entries]] = points.level_share[entries]
        shares = _shares_within_columns(shares, points.level_column)
        return KMeans(points.values[picks], shares, points.level_column)

    @property
    def as_vectors(self) -> Floats:
        """The centres as plain vectors: (k, d + n_levels)."""
        return np.hstack([self.means, self.shares])

    @cached_property
    def level_cost(self) -> Floats:
        """The squared distance from each level's one-hot vector to each centre: (k, n_levels)."""
        if not self.shares.size:
            return self.shares
        share_squares = sums_within_columns(self.shares**2, self.level_column)
        return np.maximum(1 - 2 * self.shares + share_squares, 0.0)

    # Models made from this one

    def take(self, clusters: Ints) -> "KMeans":
        """Return a model of only these clusters, in this order."""
        penalty = None if self.gap_penalty is None else self.gap_penalty[clusters]
        return replace(
            self, means=self.means[clusters], shares=self.shares[clusters], gap_penalty=penalty
        )

    def joined(self, other: "KMeans") -> "KMeans":
        """Return these centres and then the other's, without a gap penalty or a sphere."""
        means = np.concatenate([self.means, other.means])
        shares = np.concatenate([self.shares, other.shares])
        return KMeans(means, shares, self.level_column)

    def in_space(self, old: Space, new: Space) -> "KMeans":
        """Return the same centres in the coordinates of the `new` space."""
        means, shares = old.carry_centres(self.means, self.shares, new)
        zero = None if self.zero is None else new.zero
        return KMeans(means, shares, new.vocabulary.column_of, self.gap_penalty, zero)

    def with_gap_penalty(self, sizes: Floats, variance: float) -> "KMeans":
        """Return a model that charges incomplete rows the odds against each cluster.

        The odds are as among equal Gaussians of this `variance`, with these `sizes` (k,). Clusters
        of half the largest's size or more count as even.
        """
        odds = np.clip(sizes.max() / (2 * sizes + TINY), 1.0, _MAX_SIZE_RATIO)
        return replace(self, gap_penalty=2 * variance * np.log(odds))

    def on_sphere(self, zero: Floats | None) -> "KMeans":
        """Return the centres moved onto the unit sphere around `zero` (d,), if there is one."""
        if zero is None:
            return self
        directions = self.means - zero
        lengths = np.sqrt(squared_lengths(directions))[:, None]
        # Members that cancel exactly leave no direction.
        first_axis = np.arange(len(zero)) == 0
        unit_vectors = np.where(lengths > 0, directions / np.maximum(lengths, TINY), first_axis)
        return replace(self, means=zero + unit_vectors, zero=zero)

    # Distances and labels

    def assign(self, points: Points, detail: str = "") -> AssignedPoints:
        """Find each point's nearest centre exactly, without the gap penalty.

        `detail` asks for the "second" least costs or for "all" costs too.
        """
        return AssignedPoints(*assign(points, self.means, self.level_cost, detail))

    def squared_distances(self, points: Points) -> Floats:
        """Return the cost of every point at every centre: (n_points, k)."""
        return self.assign(points, "all").other_costs

    def nearest(self, points: Points) -> LabelsAndCosts:
        """Find each point's cluster, allowing for the gap penalty. The costs leave it out."""
        if self._is_wide:
            return self._nearest_by_products(points)
        return self._nearest_by_differences(points)

    def label(self, points: Points) -> Ints:
        """Return each point's cluster, allowing for the gap penalty: (n_points,)."""
        return self.nearest(points).label

    def label_rows(self, points: Points) -> LabelsAndCosts:
        """Do as `nearest`, by a faster way where there is one. For passes over the table."""
        are_plain_numbers = not len(points.presence) and not len(points.level_column)
        suits_blocks = _MIN_K_FOR_BLOCKS <= len(self) <= MAX_TAGS
        if are_plain_numbers and suits_blocks and not self._is_wide:
            return LabelsAndCosts(*label_complete_rows(points.values, self.means))
        return self.nearest(points)

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        """Return each row's cluster. Members are hard, so nothing is drawn."""
        return self.label_rows(points).label

    @property
    def _is_wide(self) -> bool:
        """Whether there are so many numeric columns and centres that matrix products pay."""
        return (
            self.means.shape[1] >= _MIN_COLUMNS_FOR_PRODUCTS
            and len(self) >= _MIN_K_FOR_BLOCKS
            and not len(self.level_column)
        )

    @cached_property
    def _float32_means(self) -> Floats:
        with np.errstate(over="ignore"):
            return self.means.astype(np.float32)

    @cached_property
    def _largest_square(self) -> float:
        """The squared length of the longest centre, which bounds the rounding of a product."""
        with np.errstate(over="ignore"):
            return float(squared_lengths(self.means).max())

    def _nearest_by_products(self, points: Points) -> LabelsAndCosts:
        """Label in float32, and settle exactly the rows that are too close to call or have gaps."""
        values = points.values
        has_gaps = len(points.presence) > 0
        with np.errstate(all="ignore"):
            label, lead = nearest_by_products(
                values.astype(np.float32), self._float32_means, with_margin=True
            )
        cost = squared_lengths(values - self.means[label])

        rounding = _FLOAT32_ROUNDING * (squared_lengths(values) + self._largest_square)
        # Negated, so that a lead of NaN is unsure too.
        is_unsure = ~(lead > rounding)
        if has_gaps:
            is_unsure |= (points.presence < 1).any(axis=1)
        unsure = np.flatnonzero(is_unsure)
        if len(unsure):
            unsure_points = Points.from_values(values[unsure], gaps=False)
            if has_gaps:
                unsure_points = unsure_points._replace(presence=points.presence[unsure])
            label[unsure], cost[unsure] = self._nearest_by_differences(unsure_points)
        return LabelsAndCosts(label, cost)

    def _nearest_by_differences(self, points: Points) -> LabelsAndCosts:
        """Label exactly, in float64."""
        if self.gap_penalty is None or not len(points.presence):
            label, cost, _ = self.assign(points)
            return LabelsAndCosts(label, cost)
        # The penalty is one more column, which only incomplete points have.
        is_incomplete = points.is_incomplete
        wider_points = points._replace(
            values=np.pad(points.values, ((0, 0), (0, 1))),
            presence=np.column_stack([points.presence, is_incomplete]),
        )
        wider_means = np.column_stack([self.means, np.sqrt(self.gap_penalty)])
        label, cost, _ = assign(wider_points, wider_means, self.level_cost)
        penalty = is_incomplete * self.gap_penalty[label]
        return LabelsAndCosts(label, np.maximum(cost - penalty, 0.0))

    # The two halves of a step

    def measure(self, points: Points) -> Statistics:
        """Label the points, and sum them around their centres."""
        return self.measure_labelled(points, self.label(points))

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        """Do as `measure` in a pass over the table, which may have `drawn` the labels already."""
        label = self.label_rows(points).label if drawn is None else drawn
        return self.measure_labelled(points, label)

    def measure_labelled(self, points: Points, label: Ints) -> Statistics:
        """Sum the points around the centres that `label` (n_points,) gives them."""
        sums = Sums.zeros(len(self), points)
        add_members(points, Members.hard(label), self.means, sums)
        return Statistics(sums, self.error(sums))

    def error(self, sums: Sums) -> float:
        """Return the squared error of the members behind `sums`, taken around these centres."""
        return float(sums.square_sums.sum() + (sums.levels * self.level_cost).sum())

    def updated(self, sums: Sums) -> "KMeans":
        """Return centres at their members' means. What no member has stays where it was."""
        shift = sums.offset_sums / np.where(sums.column_weight > 0, sums.column_weight, 1.0)
        shares = _shares_within_columns(sums.levels, self.level_column, default=self.shares)
        return replace(self, means=self.means + shift, shares=shares).on_sphere(self.zero)


def _shares_within_columns(
    level_weight: Floats, level_column: Ints, default: Floats | float = 0.0
) -> Floats:
    """Scale `level_weight` (k, n_levels) to add up to 1 in each column; if it is 0, `default`."""
    if not level_weight.size:
        return level_weight
    total = sums_within_columns(level_weight, level_column)
    return np.where(total > 0, level_weight / np.where(total > 0, total, 1.0), default)


def recentred(sums: Sums, shift: Floats) -> Sums:
    """Return the same members' sums around centres that have moved by `shift` (k, d).

    This spares a second pass over the points after the centres have moved.
    """
    first = sums.offset_sums - sums.column_weight * shift
    second = sums.square_sums - shift * (2 * sums.offset_sums - sums.column_weight * shift)
    return sums._replace(offset_sums=first, square_sums=np.maximum(second, 0.0))


def impurity(points: Points) -> Floats:
    """Return the part of each point's cost that no centre can remove: its mix of categories."""
    if not len(points.level_start):
        return np.zeros(points.size)
    # An entry is one level of one point.
    entries = slice(points.level_start[0], points.level_start[-1])
    point = np.repeat(np.arange(points.size), np.diff(points.level_start))
    share = points.level_share[entries]
    n_columns = int(points.level_column.max()) + 1
    point_and_column = point * n_columns + points.level_column[points.level[entries]]
    column_total = np.bincount(point_and_column, share)[point_and_column]
    return np.bincount(point, share - share**2 / column_total, points.size).astype(np.float64)
