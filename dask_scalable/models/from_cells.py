"""K-means on a summary that has one cell for each cluster of vectors."""

import numpy as np

from dask_scalable.arrays import Floats, Ints, by_falling_weight
from dask_scalable.features.space import Space
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.products import add_vectors, squares_of
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.fitting import MapInThreads
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture_search import disjoint_pairs
from dask_scalable.models.two_level import cluster_vectors, label_all, lloyd_steps, nearest_others
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.summary import Summary, compact


def cell_vectors(summary: Summary, space: Space, is_cosine: bool) -> Floats:
    """The cells' means as float32 points of the space; for cosine, their directions."""
    vectors = np.empty(summary.cells.mean.shape, np.float32)
    if is_cosine:
        rescale(
            summary.cells.mean,
            -summary.origin,
            np.zeros(len(space.scale)),
            np.ones(len(space.scale)),
            vectors,
        )
        vectors /= np.sqrt(np.maximum(squares_of(vectors), 1e-30))[:, None]
        vectors += space.zero.astype(np.float32)
    else:
        rescale(
            summary.cells.mean, space.centre, np.zeros(len(space.scale)), 1 / space.scale, vectors
        )
    return vectors


def cluster_cells(
    summary: Summary,
    space: Space,
    k: int,
    settings: ModelSettings,
    old: Floats | None,
    each: MapInThreads,
) -> Ints:
    """Each cell's cluster. They are numbered as the nearest `old` centres are, or else by falling weight."""
    weight, label = summary.cells.weight, np.arange(len(summary.cells))
    vectors = (
        cell_vectors(summary, space, settings.metric == "cosine")
        if old is not None or len(label) > k
        else weight
    )
    if len(label) > k:
        found = cluster_vectors(vectors, weight, k, settings.seed, each, is_thorough=True)
        trials = [
            (found.centres, found.label),
            *([] if old is None else [lloyd_steps(vectors, weight, old, 3)]),
        ]
        # The error is a constant less this.
        label = max(
            trials[::-1],
            key=lambda own: np.bincount(own[1], weight, len(own[0])) @ squares_of(own[0]),
        )[1]
        label = compact(label)
    size = np.bincount(label, weight)
    if old is None:
        return by_falling_weight(label, weight)
    means = np.zeros((len(size), vectors.shape[1]), np.float32)
    add_vectors(vectors, weight / size[label], label, means)
    wanted, number = label_all(means, old, each), np.full(len(size), -1)
    order = np.argsort(squares_of(means - old[wanted]), kind="stable")
    heirs = order[np.unique(wanted[order], return_index=True)[1]]
    heirs = heirs[wanted[heirs] < len(size)]
    number[heirs] = wanted[heirs]
    number[number < 0] = np.setdiff1d(np.arange(len(size)), number)
    return number[label]


def fit_of(clusters: Cells, space: Space, candidate: Candidate, is_cosine: bool) -> Fit[KMeans]:
    """Centres are rounded to float32, as they are stored. Arrays change in place: each may be hundreds of megabytes."""
    means, known = clusters.mean - space.centre, np.ascontiguousarray(clusters.known_weight)
    means /= space.scale
    variance = np.divide(clusters.scatter, known, out=np.zeros(known.shape), where=known > 0)
    variance /= space.scale**2
    model = KMeans(means, np.empty((len(clusters), 0)), np.empty(0, np.int64)).on_sphere(
        space.zero if is_cosine else None
    )
    if is_cosine:
        means -= model.means
        variance += np.square(means, out=means)
    error, weight = float(np.einsum("kd,kd->", variance, known)), clusters.weight
    model.means[:] = model.means.astype(np.float32)
    model = model.with_gap_penalty(weight, error / max(known.sum(), 1e-300))
    return Fit(
        candidate,
        model,
        clusters.rows * 1.0,
        weight,
        known,
        variance,
        error / weight.sum(),
        "summary",
        1,
    )


def fewer_cells(summary: Summary, space: Space, k: int, is_cosine: bool) -> Ints:
    """New labels for the cells, by the cheapest merges of nearest neighbours, until k are left."""
    vectors = cell_vectors(summary, space, is_cosine)
    weight = summary.cells.weight
    label = np.arange(len(summary.cells))
    while (n := len(weight)) > k:
        other = nearest_others(vectors)
        cost = (
            squares_of(vectors - vectors[other]) * weight * weight[other] / (weight + weight[other])
        )
        # Only cheap pairs: a dear one may give way to a pair that this sweep's merges make.
        dearest = np.sort(cost)[n - k - 1]
        pairs = [
            pair
            for pair in disjoint_pairs(np.arange(n), other, cost, n - k)
            if cost[pair] <= dearest
        ]
        into = np.arange(n)
        into[np.maximum(pairs, other[pairs])] = np.minimum(pairs, other[pairs])
        into = compact(into)
        size, means = (
            np.bincount(into, weight),
            np.zeros((into.max() + 1, vectors.shape[1]), np.float32),
        )
        add_vectors(vectors, weight / size[into], into, means)
        vectors, weight, label = means, size, into[label]
    return label
