"""Splitting a mixture's components: cut each in several ways, and keep the cut that gains most."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Mixture

N_CUTS_TRIED = 8
# Cutting a true Gaussian at its mean loses 0.19 nats a row, which is this share of the cut's own
# entropy.
_CUT_ALLOWANCE = 0.27
# Added to both shares of a level, so that their ratio is finite.
_SHARE_SMOOTHING = 0.02


def min_component_rows(model: Mixture) -> float:
    """Return the fewest rows that a component should have.

    Fewer have no spread of their own, and the likelihood rewards that without limit.
    """
    d = model.means.shape[1]
    if not d:
        return 0.5
    if model.is_full:
        return d + 1
    return 5.5


def code_lengths(model: Mixture) -> Floats:
    """Return the nats (k,) to tell each component and then its row, times its share of the rows."""
    return model.weights * (model.entropies() - np.log(model.weights))


def level_sum(points: Points, label: Ints, table: Floats) -> Floats:
    """Sum, for each point, its component's row of `table` (k, n_levels) over the point's levels."""
    if not len(points.level_start):
        return np.zeros(points.size)
    point = np.repeat(np.arange(points.size), np.diff(points.level_start))
    return np.bincount(point, points.level_share * table[label[point], points.level], points.size)


def split_components(
    points: Points, model: Mixture, count: int, random: np.random.Generator
) -> Mixture:
    """Split up to `count` components: those that gain most, give or take some noise."""
    cuts = Cuts(points, model)
    cuts.try_random(N_CUTS_TRIED, random)
    # The noise keeps a failed split from being tried again and again.
    noise = np.exp(0.4 * random.standard_normal(len(model)))
    chosen = np.argsort(-cuts.gain * noise, kind="stable")[:count]
    has_cut = np.isfinite(cuts.gain[chosen])
    return cuts.split(chosen[has_cut])


class Cuts:
    """The best cut so far of each component. One pass over the points cuts all components.

    Attributes
    ----------
    label, log_density : (n_points,)
        Each point's component, and its log-density, in the uncut mixture.
    side : (n_points,)
        Whether the point is in the second half of its component.
    gain : (k,)
        What each cut gains, in nats a row of the table; -inf while a component has no cut.
    is_open : (k,)
        Whether a component's cut may still be replaced. Callers may set it.
    """

    def __init__(self, points: Points, model: Mixture) -> None:
        k = len(model)
        self.label, _, self.log_density = model.classify(points)
        self.side = np.zeros(points.size, bool)
        self.gain = np.full(k, -np.inf)
        self.is_open = np.ones(k, bool)

        self._points = points
        self._model = model
        self._uncut_lengths = code_lengths(model.updated(model.sums_of(points, self.label)))
        # The halves of component c are 2c and 2c + 1.
        self._doubled = model.take(np.repeat(np.arange(k), 2))
        self._halves = self._doubled
        self._offsets = points.values - model.means[self.label]
        if len(points.presence):
            self._offsets *= points.presence

    def split(self, components: Ints) -> Mixture:
        """Split these components: return the others, their first halves, then their second."""
        others = self._model.take(np.setdiff1d(np.arange(len(self._model)), components))
        halves = self._halves.take(np.concatenate([2 * components, 2 * components + 1]))
        mixture = others.joined(halves)
        return replace(mixture, weights=mixture.weights / mixture.weights.sum())

    def try_toward(self, means: Floats, shares: Floats) -> None:
        """Try cutting off what is nearer to a seed than to the component's own centre.

        Each component has one seed. means: (k, d); shares: (k, n_levels).
        """
        seeds = KMeans(means, shares, self._model.prior.level_column)
        self._try_cut(self._is_nearer_second(self._model.centres, seeds))

    def sharpen(self) -> None:
        """Try cutting again, halfway between the best halves."""
        halves = self._halves.centres
        first = replace(halves, means=halves.means[::2], shares=halves.shares[::2])
        second = replace(halves, means=halves.means[1::2], shares=halves.shares[1::2])
        self._try_cut(self._is_nearer_second(first, second))

    def try_random(self, count: int, random: np.random.Generator, only: str | None = None) -> None:
        """Try `count` cuts of random kinds, or `only` of one kind. `_random_cut` lists them."""
        # A kind that is listed twice is twice as likely.
        kinds = ["members", "members", "tail"]
        if self._model.means.shape[1]:
            kinds += ["column", "column", "tie", "tie"]
        if len(self._points.level):
            kinds += ["level", "level"]
        if only:
            kinds = [only]
        for kind in random.choice(kinds, count):
            self._try_cut(self._random_cut(kind, random))

    def _random_cut(self, kind: str, random: np.random.Generator) -> Mask:
        """Return each point's side (n_points,) in a random cut of its component.

        - members: halfway between two members;
        - tail: the points less likely than both of two members, from the rest;
        - level: the points with one level, from the rest;
        - tie: the points that have one member's value in one column, from the rest;
        - column: at the mean of one column.
        """
        points = self._points
        model = self._model
        label = self.label
        # Two members of each component: its last and its first in a random order.
        order = random.permutation(points.size)
        member, other_member = np.zeros((2, len(model)), np.int64)
        member[label[order]] = order
        other_member[label[order[::-1]]] = order[::-1]

        if kind == "members":
            first = KMeans.at_points(points, member)
            second = KMeans.at_points(points, other_member)
            return self._is_nearer_second(first, second)
        if kind == "tail":
            threshold = np.minimum(self.log_density[member], self.log_density[other_member])
            return self.log_density < threshold[label]
        if kind == "level":
            variance = model.shares * (1 - model.shares)
            priority = variance * random.random(model.shares.shape)
            is_chosen = priority == priority.max(axis=1, keepdims=True)
            return level_sum(points, label, is_chosen) > 0.5

        # A column in which the component has already collapsed has nothing more to give.
        has_spread = model.variances > 2 * model.prior.floor
        column = (random.random(model.means.shape) * has_spread).argmax(axis=1)
        offset = self._offsets[np.arange(points.size), column[label]]
        if kind == "tie":
            return offset == offset[member][label]
        return offset > 0

    def _is_nearer_second(self, first: KMeans, second: KMeans) -> Mask:
        """Tell which points are nearer to their component's `second` place than to its `first`.

        Distances are by the component's covariance.
        """
        model = self._model
        step = second.means - first.means
        if model.is_full:
            normal = np.einsum("kij,kj->ki", model.precisions, step)
        else:
            normal = step * model.precisions
        midpoint = (first.means + second.means) / 2 - model.means
        threshold = (midpoint * normal).sum(axis=1)
        projection = np.einsum("nd,nd->n", self._offsets, normal[self.label])
        log_odds = projection - threshold[self.label]
        level_odds = (second.shares + _SHARE_SMOOTHING) / (first.shares + _SHARE_SMOOTHING)
        return log_odds + level_sum(self._points, self.label, np.log(level_odds)) > 0

    def _try_cut(self, side: Mask) -> None:
        """Keep the cut `side` (n_points,) in each open component where it is the best so far."""
        k = len(self._model)
        sums = self._doubled.sums_of(self._points, 2 * self.label + side)
        halves = self._doubled.updated(sums)

        weights = halves.weights.reshape(k, 2)
        log_shares = np.log(weights / weights.sum(axis=1, keepdims=True))
        allowance = -_CUT_ALLOWANCE * (weights * log_shares).sum(axis=1)
        cut_lengths = code_lengths(halves).reshape(k, 2).sum(axis=1)
        gain = self._uncut_lengths - cut_lengths + allowance

        has_enough_rows = sums.rows.reshape(k, 2).min(axis=1) >= min_component_rows(self._model)
        is_better = self.is_open & (gain > self.gain) & has_enough_rows
        self.side = np.where(is_better[self.label], side, self.side)
        self.gain = np.where(is_better, gain, self.gain)
        old_halves = np.arange(2 * k)
        kept_halves = np.where(np.repeat(is_better, 2), old_halves + 2 * k, old_halves)
        self._halves = self._halves.joined(halves).take(kept_halves)
