"""The graph that links each scored row to its nearest neighbours."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.neighbours import (
    DiscreteColumns,
    count_shared_neighbours,
    keep_nearest,
)
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.search import seed_centres
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence

_BLOCK_ROWS = 64
_CENTRES_TO_FILL_GAPS = 32
_STEPS_TO_FILL_GAPS = 8


class Neighbours(NamedTuple):
    """Each row's nearest other rows, nearest first."""

    row: Ints  # (n_rows, n_neighbours)
    distance: Floats  # (n_rows, n_neighbours)


@dataclass(frozen=True)
class NeighbourGraph:
    """Links from each row to its nearest, which are strong where the two have the same neighbours.

    Attributes
    ----------
    values : (n_rows, n_numeric)
        The rows' numbers, with their gaps filled.
    weight, height : (n_rows,)
        The rows' weights, and the negative logarithm of their mean distances from many neighbours.
        That rises with the density.
    neighbour, strength : (n_rows, n_links)
        The far end of each link, and its weight.
    n_for_density, dimension
        The neighbours behind a height, and in how many directions the rows spread, locally.
    """

    values: Floats
    weight: Floats
    height: Floats
    neighbour: Ints
    strength: Floats
    n_for_density: int
    dimension: float

    @staticmethod
    def of(evidence: Evidence, random: np.random.Generator) -> "NeighbourGraph":
        """Link the scored rows. A lone row is its own neighbour."""
        values = _with_gaps_filled(evidence, random)
        weight = evidence.weight
        n_rows = len(weight)
        n_links, n_for_density = _neighbour_counts(weight)
        nearest = _nearest_rows(evidence, values, n_for_density)

        neighbour = np.ascontiguousarray(nearest.row[:, :n_links])
        n_shared = np.empty_like(neighbour)
        count_shared_neighbours(neighbour, np.full(n_rows, -1), n_shared)
        strength = weight[:, None] * (n_shared / (n_links + 1)) ** 2
        dimension = _dimension(nearest)
        height = _heights(nearest, weight, dimension)
        return NeighbourGraph(values, weight, height, neighbour, strength, n_for_density, dimension)

    @cached_property
    def volume(self) -> Floats:
        """The strength of all links from and to each row: (n_rows,)."""
        incoming = np.bincount(self.neighbour.ravel(), self.strength.ravel(), len(self.weight))
        return self.strength.sum(axis=1) + incoming


def _neighbour_counts(weight: Floats) -> tuple[int, int]:
    """Return how many neighbours a row links to, and how many its height rests on."""
    n_rows = len(weight)
    n_links = max(round(tuning.LINKS_PER_LOG_ROW * math.log(n_rows)), 1)
    n_for_density = min(max(math.isqrt(n_rows), n_links), tuning.DENSITY_NEIGHBOURS)
    # Where common values such as list prices hold most weight, it takes that many more rows to
    # make one independent neighbour. Otherwise each heap would be a group.
    rows_per_neighbour = n_rows * (weight @ weight) / weight.sum() ** 2
    max_factor = max(tuning.MAX_LINKS_PER_ROOT * math.sqrt(n_rows) / n_for_density, 1.0)
    factor = int(min(rows_per_neighbour + 1e-9, max_factor))
    return factor * n_links, factor * n_for_density


def _with_gaps_filled(evidence: Evidence, random: np.random.Generator) -> Floats:
    """Fill gaps from the nearest of many centres. The column's mean would make a false group."""
    values = evidence.scored.exact.values
    is_gap = np.isnan(values)
    if not is_gap.any():
        return values
    points = evidence.scored.exact_points
    n_centres = min(_CENTRES_TO_FILL_GAPS, math.isqrt(points.size))
    result = fit_kmeans(points, seed_centres(points, n_centres, random), _STEPS_TO_FILL_GAPS)
    return np.where(is_gap, result.model.means[result.label], values)


def _nearest_rows(evidence: Evidence, values: Floats, n_neighbours: int) -> Neighbours:
    """Compare all rows with all. One step in one discrete column is free.

    Otherwise each category and each whole number would be an island, though one column alone can
    set any rows apart.
    """
    unit = math.sqrt(evidence.prior.variance.max(initial=0.0)) or 1.0
    values = values / unit
    step = evidence.scored.resolution.step / unit
    is_stepped = step > 0
    discrete = DiscreteColumns(
        values=np.ascontiguousarray(values[:, is_stepped].T, np.float32),
        step=step[is_stepped].astype(np.float32),
        codes=np.ascontiguousarray(evidence.scored.exact.codes.T, np.int32),
        mismatch_cost=(2 * evidence.view.own_space.category_weight / unit**2).astype(np.float32),
    )
    # With two more columns, one product gives |a|^2 - 2ab + |b|^2.
    continuous = values[:, ~is_stepped]
    lengths = (continuous**2).sum(axis=1)
    n_rows = len(values)
    left = np.column_stack([-2 * continuous, lengths, np.ones(n_rows)])
    right = np.vstack([continuous.T, np.ones(n_rows), lengths])

    neighbour = np.zeros((n_rows, n_neighbours), np.int64)
    squares = np.full((n_rows, n_neighbours), np.inf)
    scratch = np.empty((2, n_rows), np.float32)
    for start in range(0, n_rows, _BLOCK_ROWS):
        block = left[start : start + _BLOCK_ROWS] @ right
        keep_nearest(start, block, discrete, scratch, neighbour, squares)
    return Neighbours(neighbour, np.sqrt(np.clip(squares, 0.0, 1e30)))


def _heights(nearest: Neighbours, weight: Floats, dimension: float) -> Floats:
    """Return the log-density around each row (n_rows,), divided by the `dimension`.

    A row's weight is spread over its neighbourhood, or every common value would be a peak.
    """
    radius = nearest.distance.mean(axis=1)
    local_weight = weight + weight[nearest.row].sum(axis=1)
    return np.log(local_weight) / dimension - np.log(radius + 1e-3 * radius.mean() + 1e-300)


def _dimension(nearest: Neighbours) -> float:
    """Estimate the local dimension, from how much further twice as many neighbours lie."""
    n_neighbours = nearest.row.shape[1]
    near, far = nearest.distance[:, [(n_neighbours - 1) // 2, -1]].mean(axis=0)
    growth = math.log2(far / near) if near > 0 else 0.0
    return 1 / float(np.clip(growth, 1 / tuning.PRINCIPAL_AXES, 1.0))
