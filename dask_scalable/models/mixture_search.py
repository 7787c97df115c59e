"""Split-and-merge search for mixtures."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.points import Points, whole_vectors
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import EMResult, Mixture, Prior, run_em

_TOLERANCE = 1e-3
_SPLITS_TRIED = 8
_NEIGHBOURS = 6
# Cutting a true Gaussian at its mean loses 0.19 nats a row, which is this share of the cut's own entropy.
_CUT_ALLOWANCE = 0.27


def from_kmeans(points: Points, start: KMeans, prior: Prior) -> Mixture:
    return from_labels(points, start.assign(points)[0], start.means, prior)


def from_labels(points: Points, label: Ints, means: Floats, prior: Prior) -> Mixture:
    wide = Mixture.around(means, prior)
    return wide.updated(wide.sums_of(points, label))


def from_merges(points: Points, start: KMeans, prior: Prior, k: int) -> EMResult:
    """From more clusters than k, by the cheapest merge again and again."""
    model = run_em(points, from_kmeans(points, start, prior), 3, _TOLERANCE).model
    while len(model) > k:
        model = merge_down(model, len(model) - 1)
    return run_em(points, model, 30, _TOLERANCE)


def step_cost(points: Points, model: Mixture) -> float:
    """Roughly the seconds of one EM step. A formula, not a clock, so that results do not depend on timing."""
    d = points.values.shape[1]
    per_component = points.values.size * (d / 2 + 2 if model.is_full else 1) + 2 * len(points.level)
    per_member = points.values.size * (d / 4 + 1 if model.is_full else 1) + 2 * len(points.level)
    fixed = 200_000 + len(model) * (d**3 if model.is_full else 0) + 30 * model.shares.size
    return 1e-9 * (
        whole_vectors(len(model)) * (0.15 * per_component + points.size) + 3 * per_member + fixed
    )


def search(
    points: Points, model: Mixture, random: np.random.Generator, effort: float, patience: int
) -> tuple[EMResult, float]:
    """Split the components that gain most, step, merge as many pairs, step; keep what is better.

    Ends after `patience` failures in a row, or after about `effort` seconds of work. Returns the effort left too.
    """
    best = run_em(points, model, 30, _TOLERANCE)
    k, cost = len(model), step_cost(points, model)
    depth, failures = min(max(k // 4, 1), 12), 0
    effort -= best.steps * cost
    while k > 1 and failures < patience and effort > 0:
        grown = run_em(points, split(points, best.model, depth, random), 4, _TOLERANCE)
        trial = run_em(
            points, merge_down(grown.model, k, random if failures else None), 12, _TOLERANCE
        )
        effort -= (grown.steps + trial.steps + _SPLITS_TRIED / 3 + 1) * cost
        better = trial.score > best.score and _starved(trial) <= _starved(best)
        improved = better and trial.score > best.score + 2 * _TOLERANCE
        failures = 0 if improved else failures + (depth <= 2)
        depth = depth if improved else depth * 2 // 3 if depth > 2 else min(3 - depth, k)
        best = trial if better else best
    return best, effort


def _fewest_rows(model: Mixture) -> float:
    """Fewer rows than this have no spread of their own, and the likelihood rewards that without limit."""
    d = model.means.shape[1]
    return 0.5 if not d else d + 1 if model.is_full else 5.5


def _starved(estimate: EMResult) -> int:
    return int((estimate.rows < _fewest_rows(estimate.model)).sum())


def _code_lengths(model: Mixture) -> Floats:
    """(k,): nats to tell, for a component's share of the rows, the component and then the row."""
    return model.weights * (model.entropies() - np.log(model.weights))


def split(points: Points, model: Mixture, count: int, random: np.random.Generator) -> Mixture:
    """With the `count` components split that gain most."""
    cuts = Cuts(points, model)
    cuts.at_random(_SPLITS_TRIED, random)
    chosen = np.argsort(
        -cuts.gain * np.exp(0.4 * random.standard_normal(len(model))), kind="stable"
    )[:count]
    return cuts.made(chosen[np.isfinite(cuts.gain[chosen])])


class Cuts:
    """The best cut so far of each component. All components are cut at once, in one pass over the points."""

    def __init__(self, points: Points, model: Mixture) -> None:
        self._points, self._model, self.side = points, model, np.zeros(points.size, bool)
        self.open = np.ones(len(model), bool)  # the components whose cut may still be replaced
        self.label, _, self.log_density = model.classify(points)
        self._whole = _code_lengths(model.updated(model.sums_of(points, self.label)))
        self._twice = self._halves = model.take(np.repeat(np.arange(len(model)), 2))
        self._offsets = points.values - model.means[self.label]
        if len(points.presence):
            self._offsets *= points.presence
        self.gain = np.full(len(model), -np.inf)  # nats a row of the table

    def made(self, components: Ints) -> Mixture:
        """The other components, then the first halves of these, then their second halves."""
        kept = np.setdiff1d(np.arange(len(self._model)), components)
        result = self._model.take(kept).joined(
            self._halves.take(np.concatenate([2 * components, 2 * components + 1]))
        )
        return replace(result, weights=result.weights / result.weights.sum())

    def _try(self, side: Mask) -> None:
        k = len(self._model)
        sums = self._twice.sums_of(self._points, 2 * self.label + side)
        halves = self._twice.updated(sums)
        weights = halves.weights.reshape(k, 2)
        allowance = -_CUT_ALLOWANCE * (
            weights * np.log(weights / weights.sum(axis=1, keepdims=True))
        ).sum(axis=1)
        gain = self._whole - _code_lengths(halves).reshape(k, 2).sum(axis=1) + allowance
        better = (
            self.open
            & (gain > self.gain)
            & (sums.rows.reshape(k, 2).min(axis=1) >= _fewest_rows(self._model))
        )
        self.side = np.where(better[self.label], side, self.side)
        self._halves = self._halves.joined(halves).take(
            np.arange(2 * k) + 2 * k * np.repeat(better, 2)
        )
        self.gain = np.where(better, gain, self.gain)

    def _between(
        self, means: Floats, shares: Floats, other_means: Floats, other_shares: Floats
    ) -> None:
        """Cut halfway between two places in each component."""
        model, step = self._model, other_means - means
        pull = (
            np.einsum("kij,kj->ki", model.precisions, step)
            if model.is_full
            else step * model.precisions
        )
        middle = (((means + other_means) / 2 - model.means) * pull).sum(axis=1)
        score = np.einsum("nd,nd->n", self._offsets, pull[self.label]) - middle[self.label]
        odds = np.log((other_shares + 0.02) / (shares + 0.02))
        self._try(score + level_sum(self._points, self.label, odds) > 0)

    def toward(self, means: Floats, shares: Floats) -> None:
        """Cut off what is nearer to a seed than to the component's own centre."""
        self._between(self._model.means, self._model.shares, means, shares)

    def sharpen(self) -> None:
        """Cut again, halfway between the best halves."""
        means, shares = self._halves.means, self._halves.shares
        self._between(means[::2], shares[::2], means[1::2], shares[1::2])

    def at_random(self, count: int, random: np.random.Generator, only: str | None = None) -> None:
        points, model, label = self._points, self._model, self.label
        n, (k, d) = points.size, model.means.shape
        kinds = ["members", "members", "tail"] + ["column", "column", "tie", "tie"] * bool(d)
        for kind in random.choice(
            [only] if only else kinds + ["level", "level"] * bool(len(points.level)), count
        ):
            # Each component's last and first member in a random order.
            one, other = np.zeros((2, k), np.int64)
            order = random.permutation(n)
            one[label[order]], other[label[order[::-1]]] = order, order[::-1]
            if kind == "members":
                ends = KMeans.at(points, np.concatenate([one, other]))
                self._between(ends.means[:k], ends.shares[:k], ends.means[k:], ends.shares[k:])
            elif kind == "tail":
                self._try(
                    self.log_density
                    < np.minimum(self.log_density[one], self.log_density[other])[label]
                )
            elif kind == "level":
                spread = model.shares * (1 - model.shares) * random.random(model.shares.shape)
                self._try(
                    level_sum(points, label, spread == spread.max(axis=1, keepdims=True)) > 0.5
                )
            else:
                # A column in which the component has already collapsed has nothing more to give.
                column = (random.random((k, d)) * (model.variances > 2 * model.prior.floor)).argmax(
                    axis=1
                )
                value = self._offsets[np.arange(n), column[label]]
                self._try(value == value[one][label] if kind == "tie" else value > 0)


def level_sum(points: Points, label: Ints, table: Floats) -> Floats:
    """For each point, its component's row of `table` (k, levels), weighted by the point's shares."""
    if not len(points.level_start):
        return np.zeros(points.size)
    point = np.repeat(np.arange(points.size), np.diff(points.level_start))
    return np.bincount(point, points.level_share * table[label[point], points.level], points.size)


def unions(model: Mixture, first: Ints, second: Ints) -> Mixture:
    """Each pair of components as one, with the same weight, mean and covariance."""
    a, b = model.take(first), model.take(second)
    weights = a.weights + b.weights
    pull, step = (b.weights / weights)[:, None], b.means - a.means
    if model.is_full:
        between = (pull * (1 - pull) * step)[:, :, None] * step[:, None, :]
        covariances = a.covariances + pull[:, :, None] * (b.covariances - a.covariances) + between
    else:
        covariances = (
            a.covariances + pull * (b.covariances - a.covariances) + pull * (1 - pull) * step**2
        )
        if model.prior.covariance == "spherical" and step.size:
            covariances[:] = covariances.mean(axis=1, keepdims=True)
    return Mixture(
        weights,
        a.means + pull * step,
        covariances,
        a.shares + pull * (b.shares - a.shares),
        model.prior,
    )


def merge_costs(model: Mixture) -> tuple[Ints, Ints, Floats]:
    """(first, second, cost): pairs of neighbours, and the nats a row of the table that merging them loses."""
    from scipy.spatial.distance import cdist

    k = len(model)
    place = np.hstack(
        [model.means / np.sqrt(model.prior.variance + model.prior.floor), model.shares]
    )
    near = np.argsort(
        cdist(place, place, "sqeuclidean") + np.diag(np.full(k, np.inf)), axis=1, kind="stable"
    )
    near = near[:, : min(k - 1, max(_NEIGHBOURS, 400 // k))]
    ends = np.sort(np.stack([np.repeat(np.arange(k), near.shape[1]), near.ravel()]), axis=0)
    first, second = np.divmod(np.unique(ends[0] * k + ends[1]), k)
    own = _code_lengths(model)
    return first, second, _code_lengths(unions(model, first, second)) - own[first] - own[second]


def disjoint_pairs(first: Ints, second: Ints, cost: Floats, most: int) -> list[int]:
    """The cheapest pairs that share no component."""
    used, pairs = set[int](), list[int]()
    for pair in np.argsort(cost, kind="stable").tolist():
        if len(pairs) < most and used.isdisjoint(ends := (first[pair], second[pair])):
            used.update(ends)
            pairs.append(pair)
    return pairs


def merge_down(model: Mixture, k: int, random: np.random.Generator | None = None) -> Mixture:
    """Merge the cheapest pairs until k components are left. With `random`, the very cheapest may be passed over."""
    while len(model) > k:
        first, second, cost = merge_costs(model)
        rank = np.argsort(np.argsort(cost, kind="stable")).astype(np.float64)
        if random is not None:
            rank += 4 * random.random(len(rank))
        pairs = disjoint_pairs(first, second, rank, len(model) - k)
        used = np.isin(np.arange(len(model)), [first[pairs], second[pairs]])
        model = model.take(np.flatnonzero(~used)).joined(unions(model, first[pairs], second[pairs]))
    return model
