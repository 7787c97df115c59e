"""Extended EM: Gaussians for numbers, multinomials for categories, gaps marginalised."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space, per_column
from dask_scalable.kernels.mixture import (
    ComponentTables,
    add_cross,
    diagonal_costs,
    full_costs,
    share_out,
)
from dask_scalable.kernels.points import Members, Points, Sums, add_members, padded, whole_vectors
from dask_scalable.models.base import Statistics
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.shrinkage import Shrinkage

_COSTS_AT_A_TIME = 2**16


@dataclass(frozen=True)
class Prior:
    """What keeps every component proper, in the scaled space."""

    covariance: str  # diag, spherical or full
    floor: Floats  # (d,) added to each variance
    mean: Floats  # (d,) of the table, for a column that no member has
    variance: Floats
    level_share: Floats  # (levels,) in the table
    level_column: Ints
    pseudo_weight: (
        float  # a component's categories are blended with this much weight of the table's
    )
    # A mixture that stands in for K-means has distances and a SQL form too. SQL cannot invert a covariance for each
    # pattern of gaps, so it places incomplete rows by the variances alone.
    is_portable: bool = False
    shrinkage: Shrinkage | None = None  # none for maximum likelihood


@dataclass(frozen=True)
class Mixture:
    weights: Floats  # (k,)
    means: Floats  # (k, d)
    covariances: Floats  # (k, d), or (k, d, d) if full
    shares: Floats  # (k, levels)
    prior: Prior

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_full(self) -> bool:
        return self.covariances.ndim == 3

    @property
    def variances(self) -> Floats:
        return self.covariances.diagonal(axis1=1, axis2=2) if self.is_full else self.covariances

    @property
    def centres(self) -> KMeans:
        return KMeans(self.means, self.shares, self.prior.level_column)

    @property
    def parameter_count(self) -> int:
        d, prior = self.means.shape[1], self.prior
        spread = {"diag": d, "spherical": min(d, 1), "full": d * (d + 1) // 2}[prior.covariance]
        seen = prior.level_column[prior.level_share > 0]
        return len(self) * (1 + d + spread + len(seen) - len(np.unique(seen))) - 1

    @staticmethod
    def around(means: Floats, prior: Prior) -> "Mixture":
        """Components as wide as the table, to take a first M-step from."""
        k, variance = len(means), prior.variance + prior.floor
        covariance = np.diag(variance) if prior.covariance == "full" else variance
        spread, shares = (
            np.repeat(part[None], k, axis=0) for part in (covariance, prior.level_share)
        )
        return Mixture(np.full(k, 1 / k), means, spread, shares, prior)

    def take(self, picks: Ints) -> "Mixture":
        return Mixture(
            self.weights[picks],
            self.means[picks],
            self.covariances[picks],
            self.shares[picks],
            self.prior,
        )

    def joined(self, other: "Mixture") -> "Mixture":
        parts = ("weights", "means", "covariances", "shares")
        return replace(
            self,
            **{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in parts},  # type: ignore[arg-type]
        )

    @cached_property
    def root(self) -> Floats:
        """The inverse of each covariance's Cholesky factor."""
        return np.linalg.inv(cholesky(self.covariances)) if self.is_full else self.covariances**-0.5

    @cached_property
    def precisions(self) -> Floats:
        return (
            np.einsum("kij,kil->kjl", self.root, self.root)
            if self.is_full
            else 1 / self.covariances
        )

    @property
    def level_cost(self) -> Floats:
        # A level that the table never had tells nothing, like a gap.
        return -2 * np.log(np.where(self.shares > 0, self.shares, 1.0))

    @cached_property
    def _components(self) -> ComponentTables:
        (k, d), root = self.means.shape, self.root
        constant = np.full(whole_vectors(k), np.inf)
        constant[:k] = -2 * np.log(self.weights)
        if self.is_full:
            constant[:k] += d * math.log(2 * math.pi) - 2 * np.log(
                root.diagonal(axis1=1, axis2=2)
            ).sum(axis=1)
        shift = -np.einsum("kij,kj->ki", root, self.means) if self.is_full else -root * self.means
        tables = (
            self.means,
            root,
            shift,
            self.precisions,
            np.log(2 * math.pi * self.variances),
            self.level_cost,
        )
        return ComponentTables(
            constant, *(padded(table.reshape(k, table[0].size)) for table in tables)
        )

    def expect(self, points: Points) -> Iterator[tuple[Points, Floats, Ints, Members]]:
        """A stretch of points at a time: (points, log-density, likeliest component, responsibilities)."""
        d, width = self.means.shape[1], whole_vectors(len(self))
        stretch = min(max(_COSTS_AT_A_TIME // width, 16), max(points.size, 1))
        costs, room = np.empty((stretch + 3, width)), stretch * width + 1
        members = Members(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        for start in range(0, points.size, stretch):
            part = points.part(start, start + stretch)
            if self.is_full:
                full_costs(
                    part, self._components, costs, np.empty(d, np.int64), np.empty(8 * (d + 1) ** 2)
                )
            else:
                diagonal_costs(part, self._components, costs, members.point)
            log_density, label = np.empty(part.size), np.empty(part.size, np.int64)
            count = share_out(costs, log_density, label, members)
            yield part, log_density, label, Members(*(column[:count] for column in members))

    def classify(self, points: Points) -> tuple[Ints, Floats, Floats]:
        """For each point: the likeliest component, its probability, and the point's log-density."""
        found = [(np.empty(0, np.int64), np.empty(0), np.empty(0))]
        for _, log_density, label, members in self.expect(points):
            found.append(
                (label, members.share[members.cluster == label[members.point]], log_density)
            )
        labels, probabilities, log_densities = (
            np.concatenate(column) for column in zip(*found, strict=True)
        )
        return labels, probabilities, log_densities

    def in_space(self, old: Space, new: Space) -> "Mixture":
        """Of the prior, only the levels follow."""
        (means, shares), ratio = old.carry(self.means, self.shares, new), old.scale / new.scale
        level_share = old.carry(self.means, self.prior.level_share[None], new)[1][0]
        prior = replace(self.prior, level_share=level_share, level_column=new.vocabulary.column_of)
        covariances = self.covariances * (np.outer(ratio, ratio) if self.is_full else ratio**2)
        return Mixture(self.weights, means, covariances, shares, prior)

    def label(self, points: Points) -> Ints:
        return self.place(points)[0]

    @cached_property
    def diagonal(self) -> "Mixture":
        return replace(
            self, covariances=self.variances.copy(), prior=replace(self.prior, covariance="diag")
        )

    def place(self, points: Points) -> tuple[Ints, Floats, Floats]:
        """As `classify`, for the labels that users get."""
        found = self.classify(points)
        if self.is_full and self.prior.is_portable and (lacks := points.is_incomplete).any():
            for own, other in zip(found, self.diagonal.classify(points), strict=True):
                own[lacks] = other[lacks]
        return found

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        return self.measure(points)

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        labels, start, chance = [np.empty(0, np.int64)], 0, random.random(points.size)
        for part, _, _, members in self.expect(points):
            # Each point's shares add up to 1, so point p owns the stretch from p to p + 1 of their running total.
            each = np.arange(part.size)
            entry = np.searchsorted(
                np.cumsum(members.share), each + chance[start : start + part.size]
            )
            first, stop = np.searchsorted(members.point, [each, each + 1])
            labels.append(members.cluster[np.clip(entry, first, stop - 1)])
            start += part.size
        return np.concatenate(labels)

    def responsibilities(self, points: Points) -> Floats:
        table, start = np.zeros((points.size, len(self))), 0
        for part, _, _, members in self.expect(points):
            table[start + members.point, members.cluster] = members.share
            start += part.size
        return table

    def measure(self, points: Points) -> Statistics:
        sums, total = Sums.zeros(len(self), points, self.is_full), 0.0
        for part, log_density, _, members in self.expect(points):
            self._add(part, members, sums)
            total += float((part.weight * log_density).sum())
        return Statistics(sums, total)

    def sums_of(self, points: Points, label: Ints) -> Sums:
        """The sums if each point belonged to one component, whole."""
        sums = Sums.zeros(len(self), points, self.is_full)
        self._add(points, Members.hard(label), sums)
        return sums

    def _add(self, points: Points, members: Members, sums: Sums) -> None:
        add_members(points, members, self.means, sums)
        if self.is_full:
            d = self.means.shape[1]
            work = np.zeros((d + 1, whole_vectors(d) + 8))
            add_cross(
                points,
                members,
                self.means,
                self.precisions,
                sums.cross,
                np.empty(d, np.int64),
                work,
            )

    def updated(self, sums: Sums) -> "Mixture":
        """The M-step."""
        prior, d = self.prior, self.means.shape[1]
        weight = np.maximum(sums.weight, sums.weight.sum() * 1e-100)
        if self.is_full:
            shift = sums.cross[:, d, :d] / weight[:, None]
            scatter = (
                sums.cross[:, :d, :d] / weight[:, None, None]
                - shift[:, :, None] * shift[:, None, :]
            )
            covariances = (scatter + scatter.transpose(0, 2, 1)) / 2 + np.diag(prior.floor)
        else:
            seen = sums.column_weight > 0
            known = np.where(seen, sums.column_weight, 1.0)
            shift = np.where(seen, sums.first / known, prior.mean - self.means)
            variance = np.where(
                seen, np.maximum(sums.second / known - shift**2, 0.0), prior.variance
            )
            covariances = variance + prior.floor
            if prior.covariance == "spherical" and d:
                say = sums.column_weight + 1e-200
                covariances[:] = (
                    (variance * say).sum(axis=1) / say.sum(axis=1) + prior.floor.mean()
                )[:, None]
        if prior.shrinkage and prior.covariance != "spherical":
            say = np.repeat(weight[:, None], d, axis=1) if self.is_full else sums.column_weight
            covariances = prior.shrinkage.applied(
                covariances, say, np.maximum(sums.rows, sums.weight)
            )
        shares = sums.levels + prior.pseudo_weight * prior.level_share
        if shares.size:
            shares /= np.maximum(per_column(shares, prior.level_column), 1e-300)
        return Mixture(weight / weight.sum(), self.means + shift, covariances, shares, prior)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """(component, values, levels) of `count` new rows, ordered by component."""
        sizes, level_column = (
            random.multinomial(count, self.weights / self.weights.sum()),
            self.prior.level_column,
        )
        component = np.repeat(np.arange(len(self)), sizes)
        noise = random.standard_normal((count, self.means.shape[1]))
        levels = np.empty((count, level_column.max(initial=-1) + 1), np.int64)
        for c in np.flatnonzero(sizes):
            members, spread = component == c, self.covariances[c : c + 1]
            noise[members] = (
                noise[members] @ cholesky(spread)[0].T
                if self.is_full
                else noise[members] * np.sqrt(spread)
            )
            for column in range(levels.shape[1]):
                shares = self.shares[c] * (level_column == column) + 1e-300 * (
                    np.arange(len(level_column)) == column
                )
                levels[members, column] = random.choice(
                    len(shares), sizes[c], p=shares / shares.sum()
                )
        return component, self.means[component] + noise, levels

    def entropies(self) -> Floats:
        """(k,): each component's entropy, up to a constant that all share."""
        log_volume = (
            np.linalg.slogdet(self.covariances)[1]
            if self.is_full
            else np.log(self.covariances).sum(axis=1)
        )
        return 0.5 * log_volume - (self.shares * np.log(np.maximum(self.shares, 1e-300))).sum(
            axis=1
        )


def cholesky(covariances: Floats) -> Floats:
    """Cholesky factors, of slightly inflated matrices where rounding has left one not quite positive."""
    ridge, diagonal = 1e-14, covariances * np.eye(covariances.shape[1])
    while ridge < 1e3:
        try:
            return np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            covariances, ridge = covariances + ridge * np.abs(diagonal), ridge * 10
    raise FloatingPointError("a covariance matrix is not finite")


class EMResult(NamedTuple):
    model: Mixture
    score: float  # mean log-likelihood of the step before `model`
    steps: int
    rows: Floats  # (k,) in each component


def run_em(points: Points, model: Mixture, most_steps: int, tolerance: float) -> EMResult:
    """Step until the mean log-likelihood gains less than `tolerance`."""
    score, steps, weight = -np.inf, 0, points.weight.sum()
    while steps < most_steps:
        steps += 1
        sums, total = model.measure(points)
        model, previous, score = model.updated(sums), score, total / weight
        # Under shrinkage the likelihood may fall on the way to the fixed point.
        if (abs(score - previous) if model.prior.shrinkage else score - previous) < tolerance:
            break
    return EMResult(model, score, steps, sums.rows)
