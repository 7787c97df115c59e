"""The code book: a tree over the shared cells, so that a worker finds a row's cell in a few steps."""

import math

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.divide import divide
from dask_scalable.kernels.nearest import Router
from dask_scalable.kernels.simd import MAX_TAGS
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.projection import Projection

_WORDS_IN_A_TWIG = 32
# k-means++ takes a pass for each centre, and the tree's top a distance. Larger models are seeded by merging, and
# the tree does not follow them.
MAX_KMEANS_PP = 128


def build_codebook(
    cells: Cells, projection: Projection, cluster: Ints, seed: int
) -> tuple[Router, Ints]:
    """A code book whose words are the cells' means, and the cell behind each word.

    The first split follows the model that gave each cell its `cluster`, so cells fill inside clusters.
    """
    points = np.nan_to_num(projection.of_cells(cells))
    clusters = cells.grouped(cluster, int(cluster.max()) + 1)
    top = np.nan_to_num(projection.of_cells(clusters.take(np.flatnonzero(clusters.rows))))
    follows_model = 1 < len(top) <= MAX_KMEANS_PP
    tree = divide(
        points, cells.weight, seed, leaf_size=_WORDS_IN_A_TWIG, top=top if follows_model else None
    )

    is_twig = tree.child_count == 0
    count = np.where(is_twig, np.minimum(tree.stop - tree.start, MAX_TAGS), tree.child_count)
    first = np.where(is_twig, tree.start, tree.first_child)
    reach = _reach(cells, projection)[tree.order].astype(points.dtype)
    return Router(
        np.concatenate([points[tree.order], tree.centre]), first, count, is_twig, reach
    ), tree.order


def _reach(cells: Cells, projection: Projection) -> Floats:
    """A few times the squared radius of the cell, or of the average cell if that is more.

    Distances to a cell's mean bunch more tightly around the radius the more dimensions there are.
    """
    variances = projection.variances(cells)
    # A new row lies further from the mean than the rows that made it.
    radius = variances.sum(axis=1) * (cells.rows + 1) / np.maximum(cells.rows - 1, 1)
    several = cells.weight * (cells.rows > 1)
    average = (radius * several).sum() / (several.sum() or 1.0)
    return np.maximum(radius, average) * (1.5 + 6 / math.sqrt(variances.shape[1]))
