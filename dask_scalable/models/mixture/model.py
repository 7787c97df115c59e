"""Extended EM: Gaussians for numbers, multinomials for categories, and gaps marginalised."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space, sums_within_columns
from dask_scalable.kernels.mixture import (
    ComponentTables,
    add_cross_products,
    costs_to_responsibilities,
    diagonal_costs,
    full_costs,
)
from dask_scalable.kernels.points import (
    Members,
    Points,
    Sums,
    add_members,
    clusters_in_lanes,
    round_up_to_vectors,
)
from dask_scalable.models.base import TINY, Statistics
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.shrinkage import TINY_WEIGHT, Shrinkage

_COSTS_PER_BLOCK = 2**16
_MIN_POINTS_PER_BLOCK = 16
# Of the total weight, so that an empty component keeps a finite logarithm.
_MIN_COMPONENT_SHARE = 1e-100
# Shares of a covariance's diagonal that are added to make it positive definite.
_FIRST_RIDGE = 1e-14
_MAX_RIDGE = 1e3


@dataclass(frozen=True)
class Prior:
    """What keeps every component proper, in the scaled space."""

    covariance: str  # "diag", "spherical" or "full"
    floor: Floats  # (d,) added to each variance
    mean: Floats  # (d,) the table's, for a column that no member has
    variance: Floats  # (d,) likewise
    level_share: Floats  # (n_levels,) in the table
    level_column: Ints  # (n_levels,)
    # A component's categories are blended with this much weight of the table's.
    pseudo_weight: float
    # A mixture that stands in for K-means has distances and a SQL form too. SQL cannot invert a
    # covariance for each pattern of gaps, so it places incomplete rows by the variances alone.
    is_portable: bool = False
    shrinkage: Shrinkage | None = None  # None for maximum likelihood


class ExpectedBlock(NamedTuple):
    """The E-step's result for a block of consecutive points."""

    points: Points
    log_density: Floats  # (n_points,)
    label: Ints  # (n_points,) the likeliest component
    members: Members  # the responsibilities, which the next block overwrites


class ClassifiedPoints(NamedTuple):
    """What a mixture says of each point."""

    label: Ints  # (n_points,) the likeliest component
    probability: Floats  # (n_points,) of that component
    log_density: Floats  # (n_points,)


class MixtureDraws(NamedTuple):
    """New rows drawn from a mixture, in its scaled space."""

    component: Ints  # (n_rows,)
    values: Floats  # (n_rows, d)
    levels: Ints  # (n_rows, n_categorical)


class _GaussianUpdate(NamedTuple):
    """The M-step's estimate for the numeric columns, before any shrinkage."""

    shift: Floats  # (k, d) of the means
    covariances: Floats  # (k, d) or (k, d, d)


@dataclass(frozen=True)
class Mixture:
    """The parameters of k components: a Gaussian each, and a multinomial for each category."""

    weights: Floats  # (k,)
    means: Floats  # (k, d)
    covariances: Floats  # (k, d), or (k, d, d) if full
    shares: Floats  # (k, n_levels)
    prior: Prior

    def __len__(self) -> int:
        return len(self.weights)

    @staticmethod
    def wide_at(means: Floats, prior: Prior) -> "Mixture":
        """Return equal components as wide as the table, to take a first M-step from."""
        k = len(means)
        variance = prior.variance + prior.floor
        covariance = np.diag(variance) if prior.covariance == "full" else variance
        return Mixture(
            weights=np.full(k, 1 / k),
            means=means,
            covariances=np.repeat(covariance[None], k, axis=0),
            shares=np.repeat(prior.level_share[None], k, axis=0),
            prior=prior,
        )

    @property
    def is_full(self) -> bool:
        """Whether the covariances are matrices."""
        return self.covariances.ndim == 3

    @property
    def variances(self) -> Floats:
        """The diagonals of the covariances: (k, d)."""
        return self.covariances.diagonal(axis1=1, axis2=2) if self.is_full else self.covariances

    @property
    def centres(self) -> KMeans:
        """The components' means and shares, as a K-means model."""
        return KMeans(self.means, self.shares, self.prior.level_column)

    @property
    def parameter_count(self) -> int:
        """The number of free parameters."""
        d = self.means.shape[1]
        covariance_parameters = {"diag": d, "spherical": min(d, 1), "full": d * (d + 1) // 2}
        # The shares of each column add up to 1, and so do the weights.
        column_of_used_level = self.prior.level_column[self.prior.level_share > 0]
        free_shares = len(column_of_used_level) - len(np.unique(column_of_used_level))
        per_component = 1 + d + covariance_parameters[self.prior.covariance] + free_shares
        return len(self) * per_component - 1

    @cached_property
    def precision_root(self) -> Floats:
        """The inverse of each covariance's Cholesky factor, in the covariances' shape."""
        if self.is_full:
            return np.linalg.inv(_cholesky(self.covariances))
        return self.covariances**-0.5

    @cached_property
    def precisions(self) -> Floats:
        """The inverse of each covariance, in the covariances' shape."""
        if self.is_full:
            return np.einsum("kij,kil->kjl", self.precision_root, self.precision_root)
        return 1 / self.covariances

    @property
    def level_cost(self) -> Floats:
        """Twice the negative log-probability of each level in each component: (k, n_levels)."""
        # A level that the table never had tells nothing, like a gap.
        return -2 * np.log(np.where(self.shares > 0, self.shares, 1.0))

    def entropies(self) -> Floats:
        """Return each component's entropy (k,), up to a constant that all share."""
        if self.is_full:
            log_volume = np.linalg.slogdet(self.covariances).logabsdet
        else:
            log_volume = np.log(self.covariances).sum(axis=1)
        log_shares = np.log(np.maximum(self.shares, TINY))
        return 0.5 * log_volume - (self.shares * log_shares).sum(axis=1)

    # Mixtures made from this one

    def take(self, picks: Ints) -> "Mixture":
        """Return only these components, in this order. Their weights stay as they are."""
        return Mixture(
            weights=self.weights[picks],
            means=self.means[picks],
            covariances=self.covariances[picks],
            shares=self.shares[picks],
            prior=self.prior,
        )

    def joined(self, other: "Mixture") -> "Mixture":
        """Return these components and then the other's. Their weights stay as they are."""
        return Mixture(
            weights=np.concatenate([self.weights, other.weights]),
            means=np.concatenate([self.means, other.means]),
            covariances=np.concatenate([self.covariances, other.covariances]),
            shares=np.concatenate([self.shares, other.shares]),
            prior=self.prior,
        )

    def in_space(self, old: Space, new: Space) -> "Mixture":
        """Return the same components in the `new` space. Of the prior, only the levels follow."""
        means, shares = old.carry_centres(self.means, self.shares, new)
        level_share = old.carry_centres(self.means, self.prior.level_share[None], new).shares[0]
        prior = replace(self.prior, level_share=level_share, level_column=new.vocabulary.column_of)
        ratio = old.scale / new.scale
        squared_ratio = np.outer(ratio, ratio) if self.is_full else ratio**2
        return Mixture(self.weights, means, self.covariances * squared_ratio, shares, prior)

    @cached_property
    def diagonal(self) -> "Mixture":
        """The same mixture without its correlations."""
        prior = replace(self.prior, covariance="diag")
        return replace(self, covariances=self.variances.copy(), prior=prior)

    # The E-step

    @cached_property
    def _tables(self) -> ComponentTables:
        """The parameters as the kernels read them. The components that pad them cost infinity."""
        k, d = self.means.shape
        constant = np.full(round_up_to_vectors(k), np.inf)
        constant[:k] = -2 * np.log(self.weights)
        if self.is_full:
            log_root_determinant = np.log(self.precision_root.diagonal(axis1=1, axis2=2)).sum(
                axis=1
            )
            constant[:k] += d * math.log(2 * math.pi) - 2 * log_root_determinant
            shift = -np.einsum("kij,kj->ki", self.precision_root, self.means)
        else:
            shift = -self.precision_root * self.means
        normaliser = np.log(2 * math.pi * self.variances)
        tables = (
            self.means,
            self.precision_root,
            shift,
            self.precisions,
            normaliser,
            self.level_cost,
        )
        flat_tables = [clusters_in_lanes(table.reshape(k, table[0].size)) for table in tables]
        return ComponentTables(constant, *flat_tables)

    def expect(self, points: Points) -> Iterator[ExpectedBlock]:
        """Yield the responsibilities for one block of points after another."""
        d = self.means.shape[1]
        padded_k = round_up_to_vectors(len(self))
        block_size = max(_COSTS_PER_BLOCK // padded_k, _MIN_POINTS_PER_BLOCK)
        block_size = min(block_size, max(points.size, 1))
        # The kernels fill the costs of four points at a time.
        costs = np.empty((block_size + 3, padded_k))
        room = block_size * padded_k + 1
        buffers = Members(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        for start in range(0, points.size, block_size):
            block = points.part(start, start + block_size)
            if self.is_full:
                gap_scratch = np.empty(d, np.int64)
                full_costs(block, self._tables, costs, gap_scratch, np.empty(8 * (d + 1) ** 2))
            else:
                # `buffers.point` is not yet in use, and serves as scratch.
                diagonal_costs(block, self._tables, costs, buffers.point)
            log_density = np.empty(block.size)
            label = np.empty(block.size, np.int64)
            n_members = costs_to_responsibilities(costs, log_density, label, buffers)
            members = Members(*(buffer[:n_members] for buffer in buffers))
            yield ExpectedBlock(block, log_density, label, members)

    def classify(self, points: Points) -> ClassifiedPoints:
        """Return each point's likeliest component, its probability, and the point's log-density."""
        labels = [np.empty(0, np.int64)]
        probabilities = [np.empty(0)]
        log_densities = [np.empty(0)]
        for block in self.expect(points):
            members = block.members
            is_likeliest = members.cluster == block.label[members.point]
            labels.append(block.label)
            probabilities.append(members.share[is_likeliest])
            log_densities.append(block.log_density)
        return ClassifiedPoints(
            np.concatenate(labels), np.concatenate(probabilities), np.concatenate(log_densities)
        )

    def classify_for_users(self, points: Points) -> ClassifiedPoints:
        """Classify points for users: a portable mixture places incomplete rows as its SQL does."""
        classified = self.classify(points)
        if not (self.is_full and self.prior.is_portable):
            return classified
        is_incomplete = points.is_incomplete
        if is_incomplete.any():
            by_variances = self.diagonal.classify(points)
            for column, replacement in zip(classified, by_variances, strict=True):
                column[is_incomplete] = replacement[is_incomplete]
        return classified

    def label(self, points: Points) -> Ints:
        """Return each point's cluster, as users get it: (n_points,)."""
        return self.classify_for_users(points).label

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        """Draw a component for each point, by its responsibilities: (n_points,)."""
        uniform = random.random(points.size)
        labels = [np.empty(0, np.int64)]
        start = 0
        for block in self.expect(points):
            stop = start + block.points.size
            labels.append(_draw_members(block.members, uniform[start:stop]))
            start = stop
        return np.concatenate(labels)

    def responsibilities(self, points: Points) -> Floats:
        """Return the probability of every component for every point: (n_points, k)."""
        table = np.zeros((points.size, len(self)))
        start = 0
        for block in self.expect(points):
            table[start + block.members.point, block.members.cluster] = block.members.share
            start += block.points.size
        return table

    def measure(self, points: Points) -> Statistics:
        """Return the components' sums and the points' weighted log-likelihood."""
        sums = Sums.zeros(len(self), points, self.is_full)
        log_likelihood = 0.0
        for block in self.expect(points):
            self._add_members(block.points, block.members, sums)
            log_likelihood += float((block.points.weight * block.log_density).sum())
        return Statistics(sums, log_likelihood)

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        """Do as `measure`. Members are soft, so `drawn` labels are of no use."""
        return self.measure(points)

    def sums_of(self, points: Points, label: Ints) -> Sums:
        """Return the sums if each point belonged whole to the component of its `label`."""
        sums = Sums.zeros(len(self), points, self.is_full)
        self._add_members(points, Members.hard(label), sums)
        return sums

    def _add_members(self, points: Points, members: Members, sums: Sums) -> None:
        """Add the points to their components' `sums` in place, with cross products if full."""
        add_members(points, members, self.means, sums)
        if self.is_full:
            d = self.means.shape[1]
            gap_scratch = np.empty(d, np.int64)
            work = np.zeros((d + 1, round_up_to_vectors(d) + 8))
            add_cross_products(
                points, members, self.means, self.precisions, sums.cross, gap_scratch, work
            )

    # The M-step

    def updated(self, sums: Sums) -> "Mixture":
        """Return the mixture that fits the members behind `sums` best, under the prior."""
        prior = self.prior
        weight = np.maximum(sums.weight, sums.weight.sum() * _MIN_COMPONENT_SHARE)
        if self.is_full:
            shift, covariances = _full_gaussians(sums, weight, prior)
        else:
            shift, covariances = _diagonal_gaussians(sums, self.means, prior)

        if prior.shrinkage and prior.covariance != "spherical":
            column_weight = sums.column_weight
            if self.is_full:
                column_weight = np.repeat(weight[:, None], self.means.shape[1], axis=1)
            rows = np.maximum(sums.rows, sums.weight)
            covariances = prior.shrinkage.applied(covariances, column_weight, rows)

        shares = sums.levels + prior.pseudo_weight * prior.level_share
        if shares.size:
            shares /= np.maximum(sums_within_columns(shares, prior.level_column), TINY)
        return Mixture(weight / weight.sum(), self.means + shift, covariances, shares, prior)

    # New rows

    def sample(self, count: int, random: np.random.Generator) -> MixtureDraws:
        """Draw `count` new rows, ordered by component."""
        sizes = random.multinomial(count, self.weights / self.weights.sum())
        component_of_row = np.repeat(np.arange(len(self)), sizes)
        offsets = random.standard_normal((count, self.means.shape[1]))
        n_categorical = self.prior.level_column.max(initial=-1) + 1
        levels = np.empty((count, n_categorical), np.int64)
        for component in np.flatnonzero(sizes).tolist():
            is_member = component_of_row == component
            covariance = self.covariances[component : component + 1]
            if self.is_full:
                offsets[is_member] = offsets[is_member] @ _cholesky(covariance)[0].T
            else:
                offsets[is_member] = offsets[is_member] * np.sqrt(covariance)
            for column in range(n_categorical):
                chances = self._level_chances(component, column)
                levels[is_member, column] = random.choice(len(chances), sizes[component], p=chances)
        return MixtureDraws(component_of_row, self.means[component_of_row] + offsets, levels)

    def _level_chances(self, component: int, column: int) -> Floats:
        """Return the chance of each level (n_levels,) as a component's value in one column."""
        level_column = self.prior.level_column
        # A column without any share gets its level "other", which has the column's number.
        is_other = np.arange(len(level_column)) == column
        shares = self.shares[component] * (level_column == column) + TINY * is_other
        return shares / shares.sum()


def _draw_members(members: Members, uniform: Floats) -> Ints:
    """Pick one component for each point, by its number in [0, 1) of `uniform` (n_points,)."""
    # Each point's shares add up to 1, so point p owns the stretch from p to p + 1 of their
    # running total.
    point = np.arange(len(uniform))
    entry = np.searchsorted(np.cumsum(members.share), point + uniform)
    first_entry, end_entry = np.searchsorted(members.point, [point, point + 1])
    return members.cluster[np.clip(entry, first_entry, end_entry - 1)]


def _full_gaussians(sums: Sums, weight: Floats, prior: Prior) -> _GaussianUpdate:
    """Estimate means and covariance matrices from the cross products. weight: (k,)."""
    d = len(prior.floor)
    shift = sums.cross[:, d, :d] / weight[:, None]
    second_moments = sums.cross[:, :d, :d] / weight[:, None, None]
    covariances = second_moments - shift[:, :, None] * shift[:, None, :]
    symmetric = (covariances + covariances.transpose(0, 2, 1)) / 2
    return _GaussianUpdate(shift, symmetric + np.diag(prior.floor))


def _diagonal_gaussians(sums: Sums, means: Floats, prior: Prior) -> _GaussianUpdate:
    """Estimate means and variances. A column that no member has gets the table's."""
    is_known = sums.column_weight > 0
    divisor = np.where(is_known, sums.column_weight, 1.0)
    shift = np.where(is_known, sums.offset_sums / divisor, prior.mean - means)
    variance = np.where(
        is_known, np.maximum(sums.square_sums / divisor - shift**2, 0.0), prior.variance
    )
    covariances = variance + prior.floor
    if prior.covariance == "spherical" and means.shape[1]:
        column_weight = sums.column_weight + TINY_WEIGHT
        mean_variance = (variance * column_weight).sum(axis=1) / column_weight.sum(axis=1)
        covariances[:] = (mean_variance + prior.floor.mean())[:, None]
    return _GaussianUpdate(shift, covariances)


def _cholesky(covariances: Floats) -> Floats:
    """Factor `covariances` (k, d, d), inflated a little if rounding left one not quite positive."""
    diagonal = covariances * np.eye(covariances.shape[1])
    ridge = _FIRST_RIDGE
    while ridge < _MAX_RIDGE:
        try:
            return np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            covariances = covariances + ridge * np.abs(diagonal)
            ridge *= 10
    raise FloatingPointError("a covariance matrix is not finite")


class EMResult(NamedTuple):
    """Where EM's steps have led."""

    model: Mixture
    score: float  # the mean log-likelihood of the step before `model`
    steps: int
    rows: Floats  # (k,) in each component


def run_em(points: Points, model: Mixture, max_steps: int, tolerance: float) -> EMResult:
    """Step until the mean log-likelihood gains less than `tolerance`."""
    total_weight = points.weight.sum()
    score = -np.inf
    n_steps = 0
    while n_steps < max_steps:
        n_steps += 1
        sums, log_likelihood = model.measure(points)
        model = model.updated(sums)
        previous_score = score
        score = log_likelihood / total_weight
        gain = score - previous_score
        if model.prior.shrinkage:
            # Under shrinkage the likelihood may fall on the way to the fixed point.
            gain = abs(gain)
        if gain < tolerance:
            break
    return EMResult(model, score, n_steps, sums.rows)
