"""Candidates from the peaks of density, which stay apart even where noise links them.

Rows climb the neighbour graph to a peak, and peaks that hardly stand out merge. This is ToMATo
(Chazal and others, 2013), with a quantile for a peak's height, since a long even band has a high
maximum by chance alone.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster, roots_of
from dask_scalable.selection import tuning
from dask_scalable.selection.graph import NeighbourGraph
from dask_scalable.selection.proposal import Proposal
from dask_scalable.summary.summary import compact_labels


class _Saddle(NamedTuple):
    """The highest link between two basins."""

    first: int
    second: int
    height: float


def propose_density_peaks(graph: NeighbourGraph) -> list[Proposal]:
    """Return the peaks that stand out by each of a few margins."""
    basin = _basins(graph)
    saddles = _saddles(graph, basin)
    # A height is the logarithm of a radius, and the density goes with its power.
    noise = 1 / (graph.dimension * math.sqrt(graph.n_for_density))
    proposals = []
    for n_errors in tuning.PEAK_PROMINENCES:
        label = _merged_basins(graph, basin, saddles, prominence=n_errors * noise)
        proposals.append(Proposal.of("peaks", label, graph.weight))
    return proposals


def _basins(graph: NeighbourGraph) -> Ints:
    """Return the peak that each row reaches by steps to its nearest higher neighbour."""
    rows = np.arange(len(graph.height))
    is_higher = graph.height[graph.neighbour] > graph.height[:, None]
    uphill = graph.neighbour[rows, is_higher.argmax(axis=1)]
    return compact_labels(roots_of(np.where(is_higher.any(axis=1), uphill, rows)))


def _saddles(graph: NeighbourGraph, basin: Ints) -> list[_Saddle]:
    """Return the saddle between each two basins that touch, highest first."""
    start, link = np.nonzero(basin[graph.neighbour] != basin[:, None])
    end = graph.neighbour[start, link]
    height = np.minimum(graph.height[start], graph.height[end])
    order = np.argsort(-height, kind="stable")
    first, second = np.sort([basin[start], basin[end]], axis=0)[:, order]
    _, highest = np.unique(first * len(basin) + second, return_index=True)
    highest.sort()
    columns = (first[highest], second[highest], height[order][highest])
    return list(map(_Saddle, *(column.tolist() for column in columns)))


def _merged_basins(
    graph: NeighbourGraph, basin: Ints, saddles: list[_Saddle], prominence: float
) -> Ints:
    """Merge across each saddle in turn, unless both sides rise above it by the `prominence`."""
    owner = np.arange(basin.max() + 1)
    heights = [np.sort(graph.height[members]) for members in members_by_cluster(basin, len(owner))]

    def stands_out(ascending: Floats, saddle: float) -> bool:
        n_above = len(ascending) - int(ascending.searchsorted(saddle))
        peak = ascending[-1 - int(n_above * (1 - tuning.PEAK_QUANTILE))]
        return bool(n_above >= graph.n_for_density and peak - saddle >= prominence)

    for saddle in saddles:
        first = owner[saddle.first]
        second = owner[saddle.second]
        if first == second:
            continue
        if not all(stands_out(heights[side], saddle.height) for side in (first, second)):
            owner[owner == second] = first
            heights[first] = np.sort(np.append(heights[first], heights[second]), kind="stable")
    return owner[basin]
