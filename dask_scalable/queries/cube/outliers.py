"""Taking the outliers out of a table's counts, so that they do not blur the rest."""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.queries.cube.counting import CubeCounts, RowCounter
from dask_scalable.queries.cube.mixture import Beams, Components
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals

# The second pass finds up to this many outliers for each one that can be kept exactly.
OUTLIERS_PER_EXACT_ROW = 8
_OUTLIERS_PER_COMPONENT = 8
_LLOYD_STEPS = 20
_LLOYD_TOLERANCE = 1e-3


class UnroundedParts(NamedTuple):
    """A cube's parts before they are fitted into its bytes. The others leave out the exact rows."""

    exact: Floats  # (n_fields, n_exact_rows)
    components: Components
    marginals: list[Marginal]
    subtotals: Subtotals
    n_clustered_outliers: int


def set_outliers_apart(
    counter: RowCounter, counted: CubeCounts, max_exact_rows: int, random: np.random.Generator
) -> UnroundedParts:
    """Keep the furthest outliers as exact rows, and give the others components of their own.

    `counted` has all of the table's rows, outliers too, so these are counted again and subtracted.
    Only the exact rows leave the marginals and the subtotals.
    """
    exact = np.ascontiguousarray(counted.outliers[:, :max_exact_rows])
    clustered = np.ascontiguousarray(counted.outliers[:, max_exact_rows:])
    # This one gives every row to the mixture, and answers no test queries.
    counter = counter.for_refining()

    exact_counts = counter.count(exact)
    components = counted.components.minus(exact_counts.components)
    if clustered.size:
        components = components.minus(counter.count(clustered).components)
        components = components.followed_by(_cluster(clustered, counter.scorer, random))
    return UnroundedParts(
        exact=exact,
        components=components,
        marginals=counted.bins.minus(exact_counts.bins).marginals(counter.scorer),
        subtotals=counter.cells.subtotals(counted.cells.minus(exact_counts.cells)),
        n_clustered_outliers=clustered.shape[1],
    )


def _cluster(outliers: Floats, scorer: Scorer, random: np.random.Generator) -> Components:
    """Return components for `outliers`, (n_fields, n_outliers), by K-means on their scores."""
    rows = scorer.scored(outliers)
    points = Points.from_values(rows.scores[:, : scorer.n_numeric].astype(np.float64), gaps=True)
    n_clusters = math.ceil(rows.n_rows / _OUTLIERS_PER_COMPONENT)
    start = kmeans_search.seed_centres(points, n_clusters, random)
    labels = fit_kmeans(points, start, _LLOYD_STEPS, _LLOYD_TOLERANCE).label
    return Components.of(rows, Beams.of_labels(labels), n_clusters, scorer)
