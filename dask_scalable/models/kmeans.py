"""Extended K-means: Lloyd's steps on rows and cells alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space, per_column
from dask_scalable.kernels.kmeans import assign, assign_picks, assign_scratch
from dask_scalable.kernels.lloyd import Steps, settle
from dask_scalable.kernels.nearest import label_complete_rows
from dask_scalable.kernels.points import Members, Points, Sums, add_members, padded
from dask_scalable.kernels.products import nearest_by_products, squares_of
from dask_scalable.kernels.simd import MAX_TAGS
from dask_scalable.models.base import Statistics

_FEWEST_FOR_BLOCKS, _WIDE_COLUMNS = 10, 64
# Of the squares that go into a float32 product: many times its error.
_ROUNDING = 4e-6


@dataclass(frozen=True)
class KMeans:
    """A category is a one-hot vector, so a centre holds each level's share and a mismatch costs 2."""

    means: Floats  # (k, d)
    shares: Floats  # (k, levels)
    level_column: Ints
    # (k,) added to the cost of a row that lacks a number. Its few columns may well be nearest to some tiny cluster.
    gap_penalty: Floats | None = None
    zero: Floats | None = (
        None  # (d,) for the cosine metric: where the zero vector lies. Centres stay 1 away from it.
    )

    def __len__(self) -> int:
        return len(self.means)

    @staticmethod
    def at(points: Points, picks: Ints) -> "KMeans":
        """With a centre on each picked point."""
        shares = np.zeros((len(picks), len(points.level_column)))
        for c, p in enumerate(picks if len(points.level_start) else ()):
            entries = slice(points.level_start[p], points.level_start[p + 1])
            shares[c, points.level[entries]] = points.level_share[entries]
        return KMeans(
            points.values[picks], _normalised(shares, points.level_column), points.level_column
        )

    @property
    def places(self) -> Floats:
        """(k, d + levels): the centres as plain vectors."""
        return np.hstack([self.means, self.shares])

    def take(self, clusters: Ints) -> "KMeans":
        penalty = None if self.gap_penalty is None else self.gap_penalty[clusters]
        return KMeans(
            self.means[clusters], self.shares[clusters], self.level_column, penalty, self.zero
        )

    def joined(self, other: "KMeans") -> "KMeans":
        means, shares = (
            np.concatenate([self.means, other.means]),
            np.concatenate([self.shares, other.shares]),
        )
        return KMeans(means, shares, self.level_column)

    @cached_property
    def level_cost(self) -> Floats:
        """(k, levels): the squared distance from a level's one-hot vector to the centre's shares."""
        if not self.shares.size:
            return self.shares
        return np.maximum(1 - 2 * self.shares + per_column(self.shares**2, self.level_column), 0.0)

    def assign(self, points: Points, detail: str = "") -> tuple[Ints, Floats, Floats]:
        return assign(points, self.means, self.level_cost, detail)

    def label_rows(self, points: Points) -> tuple[Ints, Floats]:
        """As `nearest`, by a faster way where there is one. For passes over the table."""
        if (
            self._is_wide
            or len(points.presence)
            or len(points.level_column)
            or not _FEWEST_FOR_BLOCKS <= len(self) <= MAX_TAGS
        ):
            return self.nearest(points)
        return label_complete_rows(points.values, self.means)

    def in_space(self, old: Space, new: Space) -> "KMeans":
        moved = KMeans(
            *old.carry(self.means, self.shares, new), new.vocabulary.column_of, self.gap_penalty
        )
        return moved if self.zero is None else replace(moved, zero=new.zero)

    def label(self, points: Points) -> Ints:
        return self.nearest(points)[0]

    def nearest(self, points: Points) -> tuple[Ints, Floats]:
        """Each point's cluster, allowing for the gap penalty, and its squared distance."""
        if self._is_wide:
            return self._by_products(points)
        return self._by_differences(points)

    @property
    def _is_wide(self) -> bool:
        return (
            self.means.shape[1] >= _WIDE_COLUMNS
            and len(self) >= _FEWEST_FOR_BLOCKS
            and not len(self.level_column)
        )

    @cached_property
    def _narrowed(self) -> tuple[Floats, float]:
        """The centres in float32, and the greatest square among them."""
        with np.errstate(over="ignore"):
            return self.means.astype(np.float32), float(squares_of(self.means).max())

    def _by_products(self, points: Points) -> tuple[Ints, Floats]:
        """In float32. Rows for which that is too close to call, or that have gaps, are settled exactly."""
        (centres, largest), values = self._narrowed, points.values
        with np.errstate(all="ignore"):
            label, lead = nearest_by_products(values.astype(np.float32), centres, with_margin=True)
        cost, is_unsure = (
            squares_of(values - self.means[label]),
            ~(lead > _ROUNDING * (squares_of(values) + largest)),
        )
        picks = np.flatnonzero(
            is_unsure | (points.presence < 1).any(axis=1) if len(points.presence) else is_unsure
        )
        if len(picks):
            some = Points.of_values(values[picks], gaps=False)
            label[picks], cost[picks] = self._by_differences(
                some._replace(presence=points.presence[picks]) if len(points.presence) else some
            )
        return label, cost

    def _by_differences(self, points: Points) -> tuple[Ints, Floats]:
        if self.gap_penalty is None or not len(points.presence):
            return self.assign(points)[:2]
        # As one more column, which only incomplete points have.
        lacks = points.is_incomplete
        wider = points._replace(
            values=np.pad(points.values, ((0, 0), (0, 1))),
            presence=np.column_stack([points.presence, lacks]),
        )
        label, cost, _ = assign(
            wider, np.column_stack([self.means, np.sqrt(self.gap_penalty)]), self.level_cost
        )
        return label, np.maximum(cost - lacks * self.gap_penalty[label], 0.0)

    def with_gap_penalty(self, sizes: Floats, variance: float) -> "KMeans":
        """The clusters' odds, as among equal Gaussians. Those of half the largest's size or more count as even."""

        return replace(
            self,
            gap_penalty=2
            * variance
            * np.log(np.clip(sizes.max() / (2 * sizes + 1e-300), 1.0, 1e12)),
        )

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        return self.label_rows(points)[0]

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        return self.measure_labelled(points, self.label_rows(points)[0] if drawn is None else drawn)

    def measure(self, points: Points) -> Statistics:
        return self.measure_labelled(points, self.label(points))

    def measure_labelled(self, points: Points, label: Ints) -> Statistics:
        sums = Sums.zeros(len(self), points)
        add_members(points, Members.hard(label), self.means, sums)
        return Statistics(sums, self.error(sums))

    def error(self, sums: Sums) -> float:
        """The squared error of the members behind `sums`, which were taken around these centres."""
        return float(sums.second.sum() + (sums.levels * self.level_cost).sum())

    def updated(self, sums: Sums) -> "KMeans":
        """Centres at their members' means. What no member has stays where it was."""
        means = self.means + sums.first / np.where(sums.column_weight > 0, sums.column_weight, 1.0)
        return replace(
            self, means=means, shares=_normalised(sums.levels, self.level_column, self.shares)
        ).on_sphere(self.zero)

    def on_sphere(self, zero: Floats | None) -> "KMeans":
        if zero is None:
            return self
        lengths = np.sqrt(squares_of(directions := self.means - zero))[:, None]
        # Members that cancel exactly leave no direction.
        unit = np.where(
            lengths > 0, directions / np.maximum(lengths, 1e-300), np.arange(len(zero)) == 0
        )
        return replace(self, means=zero + unit, zero=zero)


def _normalised(levels: Floats, level_column: Ints, otherwise: Floats | float = 0.0) -> Floats:
    if not levels.size:
        return levels
    total = per_column(levels, level_column)
    return np.where(total > 0, levels / np.where(total > 0, total, 1.0), otherwise)


def recentred(sums: Sums, shift: Floats) -> Sums:
    """The same members' sums, around centres moved by `shift`."""
    second = np.maximum(sums.second - shift * (2 * sums.first - sums.column_weight * shift), 0.0)
    return sums._replace(first=sums.first - sums.column_weight * shift, second=second)


def impurity(points: Points) -> Floats:
    """The part of each point's cost that no centre can remove: its own mix of categories."""
    if not len(points.level_start):
        return np.zeros(points.size)
    entries = slice(points.level_start[0], points.level_start[-1])
    point = np.repeat(np.arange(points.size), np.diff(points.level_start))
    share = points.level_share[entries]
    place = (
        point * (int(points.level_column.max()) + 1) + points.level_column[points.level[entries]]
    )
    return np.bincount(
        point, share - share**2 / np.bincount(place, share)[place], points.size
    ).astype(np.float64)


class LloydResult(NamedTuple):
    model: KMeans
    error: float  # of `model` with the members that made it
    label: Ints
    cost: float  # full passes over the points that it took, roughly
    steps: int
    sums: Sums  # of those members, around `model`


def lloyd(points: Points, model: KMeans, most_steps: int, tolerance: float = 0.0) -> LloydResult:
    """Step until a move saves no more than `tolerance` of the error. Empty clusters are re-seeded."""
    steps, work = 0, 0.0
    while True:
        model, label, taken, visited = _steps(points, model, most_steps - steps, tolerance)
        steps, work = steps + taken, work + 2 + visited / points.size + 0.1 * taken
        # The steps keep running sums, which drift. This is the same move, made exactly.
        sums = model.measure_labelled(points, label).sums
        moved = model.updated(sums)
        sums = recentred(sums, moved.means - model.means)
        solution = LloydResult(moved, moved.error(sums), label, work, steps, sums)
        if sums.weight.all() or steps >= most_steps:
            return solution
        reseeded = _reseeded(points, moved, sums.weight == 0, moved.assign(points)[1])
        if reseeded is None:
            return solution
        model = reseeded


def _steps(
    points: Points, model: KMeans, most: int, tolerance: float
) -> tuple[KMeans, Ints, int, int]:
    """(model, labels, steps taken, points visited). Stops early when a cluster is empty."""
    n, k = points.size, len(model)
    label, best, second = model.assign(points, "second")
    sums = Sums.zeros(k, points)
    add_members(points, Members.hard(label), np.zeros_like(model.means), sums)
    tables = padded(model.means), padded(model.shares), padded(model.level_cost)
    scratch = np.empty(k), np.empty((2, model.level_column.max(initial=-1) + 1))
    members = np.bincount(label, minlength=k)
    state = Steps(
        label.copy(),
        np.empty(n),
        members,
        sums.column_weight,
        sums.first,
        sums.levels,
        *tables,
        *scratch,
    )
    enough = tolerance * (
        (points.weight * best).sum()
        + np.einsum("n,nd->", points.weight[points.first_cell :], points.variance)
    )
    picks, count, block, visited, taken = np.arange(n), n, assign_scratch(k), n, 0
    while True:
        count, saved = settle(points, picks, count, label, best, second, state)
        taken += 1
        if taken >= most or saved <= enough or not count or not members.all():
            break
        assign_picks(
            points,
            picks[:count],
            state.across,
            state.level_cost,
            block,
            label,
            best,
            second.reshape(n, 1),
        )
        visited += count
        if not tolerance and np.array_equal(label[:count], state.label[picks[:count]]):
            break
    moved = KMeans(state.across.T[:k].copy(), state.shares.T[:k].copy(), model.level_column)
    return moved, state.label, taken, visited


def _reseeded(points: Points, model: KMeans, empty: Floats, cost: Floats) -> KMeans | None:
    """Empty clusters moved onto the points with most error; None if every point is on a centre."""
    excess = points.weight * (cost * (1 - 1e-9) - impurity(points))
    picks = np.argsort(-excess, kind="stable")[: empty.sum()]
    picks = picks[excess[picks] > 0]
    if not len(picks):
        return None
    order = np.arange(len(model))
    order[np.flatnonzero(empty)[: len(picks)]] = len(model) + np.arange(len(picks))
    return model.joined(KMeans.at(points, picks)).take(order)
