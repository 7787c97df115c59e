"""Finding near centres among very many, without meeting them all."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, members_by_cluster
from dask_scalable.kernels.products import nearest_by_products, squared_lengths
from dask_scalable.models.kmeans.loop import run_lloyd
from dask_scalable.models.vectors.steps import (
    DirectionAssigner,
    ProductAssigner,
    directions_of,
    draw_centres,
)

# Up to this many centres, a row meets them all.
_MAX_K_WITHOUT_LISTS = 512
_MAX_VECTORS_FOR_EXACT_NEIGHBOURS = 4096
_MIN_COLUMNS_FOR_DIRECTIONS = 64
_STEPS_FOR_LISTS = 5
# The lists that a row searches.
_N_PROBES = 6
_ROWS_PER_BLOCK = 1024


class IndexMatches(NamedTuple):
    """The best centre that was found for each vector."""

    label: Ints  # (n_rows,)
    score: Floats  # (n_rows,) the squared distance is the vector's own square less twice this


@dataclass(frozen=True)
class CentreIndex:
    """Centres in lists. A row searches only the lists of its nearest few coarse centres."""

    centres: Floats  # (k, d)
    coarse: Floats  # (n_lists, d)
    lists: list[Ints]  # the centres of each coarse centre

    @staticmethod
    def of(centres: Floats, in_threads: MapInThreads) -> "CentreIndex":
        """Cluster float32 `centres` (k, d) into about the root of k lists, if they are many."""
        k, d = centres.shape
        if k <= _MAX_K_WITHOUT_LISTS:
            return CentreIndex(centres, coarse=centres[:0], lists=[])
        vectors = centres
        make_assigner: type[ProductAssigner] = ProductAssigner
        if d >= _MIN_COLUMNS_FOR_DIRECTIONS:
            # In many dimensions, lists by distance leave a few long ones near the origin, which
            # most rows search.
            vectors = directions_of(centres)
            make_assigner = DirectionAssigner
        weight = np.ones(k)
        start = draw_centres(vectors, weight, round(math.sqrt(k)), np.random.default_rng(0))
        assigner = make_assigner(vectors, weight, start, in_threads)
        run_lloyd(assigner, _STEPS_FOR_LISTS)
        used, list_of_centre = np.unique(assigner.label, return_inverse=True)
        return CentreIndex(
            centres, assigner.centres[used], members_by_cluster(list_of_centre, len(used))
        )

    def search(self, vectors: Floats) -> IndexMatches:
        """Find a near centre, and most often the nearest, for float32 `vectors` (n_rows, d)."""
        if len(self.lists) <= _N_PROBES:
            return IndexMatches(*nearest_by_products(vectors, self.centres))
        label = np.zeros(len(vectors), np.int64)
        best_score = np.full(len(vectors), -np.inf, np.float32)
        for listed, rows in zip(self.lists, self._rows_of_each_list(vectors), strict=True):
            centres = self.centres[listed]
            for start in range(0, len(rows), _ROWS_PER_BLOCK):
                block = rows[start : start + _ROWS_PER_BLOCK]
                nearest, score = nearest_by_products(vectors.take(block, axis=0), centres)
                is_better = score > best_score[block]
                label[block[is_better]] = listed[nearest[is_better]]
                best_score[block[is_better]] = score[is_better]
        return IndexMatches(label, best_score)

    def _rows_of_each_list(self, vectors: Floats) -> list[Ints]:
        """Return, for each list, the rows that search it."""
        costs = squared_lengths(self.coarse) / 2 - vectors @ self.coarse.T
        probed = np.argpartition(costs, _N_PROBES, axis=1)[:, :_N_PROBES]
        return [
            probes // _N_PROBES for probes in members_by_cluster(probed.ravel(), len(self.lists))
        ]


def nearest_others(vectors: Floats) -> Ints:
    """Return each vector's nearest neighbour (n_rows,); among very many, one from its own list."""
    n_rows = len(vectors)
    groups = [np.arange(n_rows)]
    if n_rows > _MAX_VECTORS_FOR_EXACT_NEIGHBOURS:
        groups = CentreIndex.of(vectors, map).lists
    neighbour = np.empty(n_rows, np.int64)
    for rows in groups:
        if len(rows) == 1:
            # Alone in its list, it takes any other.
            neighbour[rows] = (rows + 1) % n_rows
            continue
        scores = vectors[rows] @ vectors[rows].T - squared_lengths(vectors[rows]) / 2
        np.fill_diagonal(scores, -np.inf)
        neighbour[rows] = rows[scores.argmax(axis=1)]
    return neighbour
