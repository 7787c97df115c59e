"""K-means on a summary that has one cell for each cluster of vectors."""

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, renumber_by_weight
from dask_scalable.features.space import Space
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.products import add_vectors, squared_lengths
from dask_scalable.models.base import TINY
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.merges import disjoint_pairs
from dask_scalable.models.vectors.index import nearest_others
from dask_scalable.models.vectors.steps import TINY_FLOAT32, label_vectors, step_from
from dask_scalable.models.vectors.two_level import cluster_vectors
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.summary import Summary, compact_labels

_STEPS_FROM_OLD_CENTRES = 3


def cell_vectors(summary: Summary, space: Space, is_cosine: bool) -> Floats:
    """Return the cells' means in the space, or for cosine their directions: float32 (n, d)."""
    means = summary.cells.mean
    vectors = np.empty(means.shape, np.float32)
    zeros = np.zeros(len(space.scale))
    if is_cosine:
        # The cells' means are kept from the origin. This adds it back, to get their directions.
        rescale(means, -summary.origin, zeros, np.ones(len(space.scale)), vectors)
        vectors /= np.sqrt(np.maximum(squared_lengths(vectors), TINY_FLOAT32))[:, None]
        vectors += space.zero.astype(np.float32)
    else:
        # This is (means - centre) / scale, written straight into float32.
        rescale(means, space.centre, zeros, 1 / space.scale, vectors)
    return vectors


def cluster_cells(
    summary: Summary,
    space: Space,
    k: int,
    settings: ModelSettings,
    old: Floats | None,
    in_threads: MapInThreads,
) -> Ints:
    """Return each cell's cluster (n_cells,), of at most k.

    Clusters are numbered as the nearest of the `old` centres are, or else by falling weight.
    """
    weight = summary.cells.weight
    label = np.arange(len(summary.cells))
    has_too_many_cells = len(label) > k
    if old is None and not has_too_many_cells:
        return renumber_by_weight(label, weight)

    vectors = cell_vectors(summary, space, is_cosine=settings.metric == "cosine")
    if has_too_many_cells:
        label = compact_labels(_best_labels(vectors, weight, k, settings.seed, old, in_threads))
    if old is None:
        return renumber_by_weight(label, weight)
    return _numbers_from_old_centres(_cluster_means(vectors, weight, label), old, in_threads)[label]


def _best_labels(
    vectors: Floats, weight: Floats, k: int, seed: int, old: Floats | None, in_threads: MapInThreads
) -> Ints:
    """Cluster the vectors afresh, but keep what the `old` centres lead to unless that is worse."""
    fresh = cluster_vectors(vectors, weight, k, seed, in_threads, is_thorough=True)
    if old is None:
        return fresh.label
    continued = step_from(vectors, weight, old, _STEPS_FROM_OLD_CENTRES)

    def explained_squares(centres: Floats, label: Ints) -> float:
        # The error is a constant less this.
        return float(np.bincount(label, weight, len(centres)) @ squared_lengths(centres))

    by_fresh = explained_squares(fresh.centres, fresh.label)
    by_continued = explained_squares(continued.centres, continued.label)
    return fresh.label if by_fresh > by_continued else continued.label


def _cluster_means(vectors: Floats, weight: Floats, label: Ints) -> Floats:
    """Return the weighted mean of the vectors with each label: (n_labels, d) float32."""
    sizes = np.bincount(label, weight)
    means = np.zeros((len(sizes), vectors.shape[1]), np.float32)
    add_vectors(vectors, weight / sizes[label], label, means)
    return means


def _numbers_from_old_centres(means: Floats, old: Floats, in_threads: MapInThreads) -> Ints:
    """Give each cluster (k,) the number of its nearest old centre, or else one that is left.

    Of several clusters that want one number, the nearest gets it.
    """
    k = len(means)
    wanted = label_vectors(means, old, in_threads)
    nearest_first = np.argsort(squared_lengths(means - old[wanted]), kind="stable")
    _, first_to_want = np.unique(wanted[nearest_first], return_index=True)
    heirs = nearest_first[first_to_want]
    heirs = heirs[wanted[heirs] < k]
    number = np.full(k, -1)
    number[heirs] = wanted[heirs]
    number[number < 0] = np.setdiff1d(np.arange(k), number)
    return number


def fit_from_cells(
    clusters: Cells, space: Space, candidate: Candidate, is_cosine: bool
) -> Fit[KMeans]:
    """Return the K-means fit that has these cells as its clusters.

    Centres are rounded to float32, as they are stored. The work is done in place, since each array
    may be hundreds of megabytes.
    """
    means = clusters.mean - space.centre
    means /= space.scale
    known_weight = np.ascontiguousarray(clusters.known_weight)
    variance = np.zeros(known_weight.shape)
    np.divide(clusters.scatter, known_weight, out=variance, where=known_weight > 0)
    variance /= space.scale**2

    model = KMeans(means, shares=np.empty((len(clusters), 0)), level_column=np.empty(0, np.int64))
    if is_cosine:
        model = model.on_sphere(space.zero)
        # The centres have left their means, which adds to the rows' squared offsets.
        means -= model.means
        variance += np.square(means, out=means)
    error = float(np.einsum("kd,kd->", variance, known_weight))
    model.means[:] = model.means.astype(np.float32)
    pooled_variance = error / max(known_weight.sum(), TINY)
    return Fit(
        candidate=candidate,
        model=model.with_gap_penalty(clusters.weight, pooled_variance),
        rows=clusters.rows.astype(np.float64),
        weight=clusters.weight,
        known_weight=known_weight,
        variance=variance,
        score=error / clusters.weight.sum(),
        basis="summary",
        steps=1,
    )


def merge_cells_down(summary: Summary, space: Space, k: int, is_cosine: bool) -> Ints:
    """Label the cells (n_cells,) by the cheapest merges of nearest neighbours, until k are left."""
    vectors = cell_vectors(summary, space, is_cosine)
    weight = summary.cells.weight
    label = np.arange(len(summary.cells))
    while len(weight) > k:
        merged_into = _merge_cheap_pairs(vectors, weight, max_merges=len(weight) - k)
        vectors = _cluster_means(vectors, weight, merged_into)
        weight = np.bincount(merged_into, weight)
        label = merged_into[label]
    return label


def _merge_cheap_pairs(vectors: Floats, weight: Floats, max_merges: int) -> Ints:
    """Return each vector's number (n_rows,) after one sweep of Ward's merges."""
    n_rows = len(weight)
    neighbour = nearest_others(vectors)
    distances = squared_lengths(vectors - vectors[neighbour])
    cost = distances * weight * weight[neighbour] / (weight + weight[neighbour])
    # Only cheap pairs: a dear one may give way to a pair that this sweep's merges make.
    max_cost = np.sort(cost)[max_merges - 1]
    pairs = disjoint_pairs(np.arange(n_rows), neighbour, cost, max_merges)
    rows = [row for row in pairs if cost[row] <= max_cost]
    merged_into = np.arange(n_rows)
    merged_into[np.maximum(rows, neighbour[rows])] = np.minimum(rows, neighbour[rows])
    return compact_labels(merged_into)
