"""The code book: a tree over the shared cells, so that a worker finds a row's cell in a few steps.

The cells' means are the book's *words*. A *twig* is a node whose children are words.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.divide import divide
from dask_scalable.kernels.nearest import Router
from dask_scalable.kernels.simd import MAX_TAGS
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.projection import Projection

_WORDS_IN_A_TWIG = 32
# k-means++ takes a pass for each centre, and the tree's top a distance. Larger models are seeded by
# merging, and the tree does not follow them.
MAX_KMEANS_PP = 128


class CodebookWithCells(NamedTuple):
    """A code book, and the cell behind each of its words."""

    codebook: Router
    cell_of_word: Ints  # (n_cells,)


def build_codebook(
    cells: Cells, projection: Projection, cluster: Ints, seed: int
) -> CodebookWithCells:
    """Return a code book whose words are the cells' means.

    The first split follows the model that gave each cell its `cluster` (n_cells,), so that cells
    fill inside clusters.
    """
    points = np.nan_to_num(projection.project_cells(cells))
    top_centres = _top_centres(cells, projection, cluster)
    tree = divide(points, cells.weight, seed, leaf_size=_WORDS_IN_A_TWIG, top=top_centres)

    is_twig = tree.child_count == 0
    n_words = np.minimum(tree.stop - tree.start, MAX_TAGS)
    codebook = Router(
        centres=np.concatenate([points[tree.order], tree.centre]),
        first_child=np.where(is_twig, tree.start, tree.first_child),
        child_count=np.where(is_twig, n_words, tree.child_count),
        is_twig=is_twig,
        reach=_reach(cells, projection)[tree.order].astype(points.dtype),
    )
    return CodebookWithCells(codebook, cell_of_word=tree.order)


def _top_centres(cells: Cells, projection: Projection, cluster: Ints) -> Floats | None:
    """Return the projected means of the clusters, or None if the tree is not to follow them."""
    clusters = cells.grouped(cluster, int(cluster.max()) + 1)
    occupied = clusters.take(np.flatnonzero(clusters.rows))
    if not 1 < len(occupied) <= MAX_KMEANS_PP:
        return None
    return np.nan_to_num(projection.project_cells(occupied))


def _reach(cells: Cells, projection: Projection) -> Floats:
    """Return the squared distance within which a row fits each cell, (n_cells,).

    That is a few times the squared radius of the cell, or of the average cell if that is more.
    """
    variances = projection.variances(cells)
    # A new row lies further from the mean than the rows that made it.
    squared_radius = variances.sum(axis=1) * (cells.rows + 1) / np.maximum(cells.rows - 1, 1)

    # Single rows have no radius, and stay out of the average.
    weight = np.where(cells.rows > 1, cells.weight, 0.0)
    average = (squared_radius * weight).sum() / (weight.sum() or 1.0)

    # Distances to a cell's mean bunch more tightly around the radius the more dimensions there are.
    n_dimensions = variances.shape[1]
    allowance = 1.5 + 6 / math.sqrt(n_dimensions)
    return np.maximum(squared_radius, average) * allowance
