"""Candidates from cuts of the neighbour graph, which follow groups of any shape.

Each row joins its strongest neighbour. The parts that this makes merge into a tree, the best
linked first, and every level of the tree is a clustering.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, roots_of
from dask_scalable.selection.graph import NeighbourGraph
from dask_scalable.selection.proposal import Proposal
from dask_scalable.summary.summary import compact_labels

_VOTING_SWEEPS = 3
_NATURAL_LEVELS = 3


class _Join(NamedTuple):
    """One merge in the tree: the part `gone` becomes a piece of the part `kept`."""

    kept: int
    gone: int
    affinity: float


def propose_graph_cuts(graph: NeighbourGraph, ks: Sequence[int], max_k: int) -> list[Proposal]:
    """Cut the tree at each K, and at the few levels up to `max_k` that stand out most."""
    part = _strongest_parts(graph)
    n_parts = int(part.max()) + 1
    joins = _linked_joins(graph, part)
    n_islands = n_parts - len(joins)
    natural_ks = [n_islands, *(n_islands + _steepest_falls(joins, max_k - n_islands))]
    joins += _joins_of_islands(graph, _cut(part, joins))

    proposals = []
    for k in sorted({*ks, *natural_ks}):
        if 1 < k <= min(max_k, n_parts):
            label = by_majority(graph, compact_labels(_cut(part, joins[: n_parts - k])))
            proposals.append(Proposal.of("graph", label, graph.weight))
    return proposals


def _strongest_parts(graph: NeighbourGraph) -> Ints:
    """Return the connected parts (n_rows,) that remain if each row keeps its strongest link."""
    n_rows = len(graph.weight)
    rows = np.arange(n_rows)
    strongest = graph.neighbour[rows, graph.strength.argmax(axis=1)]
    links = scipy.sparse.coo_array((np.ones(n_rows), (rows, strongest)), shape=(n_rows, n_rows))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _linked_joins(graph: NeighbourGraph, part: Ints) -> list[_Join]:
    """Merge the two parts with the highest affinity, until no link is left between parts."""
    volume = np.bincount(part, graph.volume).tolist()
    links = _links_between_parts(graph, part)

    def entry(first: int, second: int) -> tuple[float, int, int]:
        # A small part joins early, wherever its links lead. Large ones need a broad contact.
        sizes = min(volume[first], volume[second]) * math.sqrt(volume[first] + volume[second])
        return -links[first][second] / sizes, first, second

    queue = [entry(a, b) for a, others in enumerate(links) for b in others if a < b]
    heapq.heapify(queue)
    joins = []
    while queue:
        queued, kept, gone = heapq.heappop(queue)
        if gone not in links[kept]:
            continue
        if (current := entry(kept, gone))[0] != queued:
            heapq.heappush(queue, current)  # One of the two has grown since.
            continue
        if len(links[gone]) > len(links[kept]):
            kept, gone = gone, kept
        joins.append(_Join(kept, gone, -queued))
        volume[kept] += volume[gone]
        del links[kept][gone], links[gone][kept]
        for other, strength in links[gone].items():
            del links[other][gone]
            links[kept][other] = links[other][kept] = links[kept].get(other, 0.0) + strength
            heapq.heappush(queue, entry(kept, other))
        links[gone] = {}
    return joins


def _links_between_parts(graph: NeighbourGraph, part: Ints) -> list[dict[int, float]]:
    """Return, for each part, the strength of its links with each other part."""
    n_parts = int(part.max()) + 1
    start = np.repeat(part, graph.neighbour.shape[1])
    entries = (graph.strength.ravel(), (start, part[graph.neighbour].ravel()))
    one_way = scipy.sparse.csr_array(entries, shape=(n_parts, n_parts))
    both_ways = (one_way + one_way.T).tocoo()
    links: list[dict[int, float]] = [{} for _ in range(n_parts)]
    for first, second, strength in zip(
        both_ways.row.tolist(), both_ways.col.tolist(), both_ways.data.tolist(), strict=True
    ):
        if first != second:
            links[first][second] = strength
    return links


def _steepest_falls(joins: list[_Join], max_undone: int) -> Ints:
    """Return the numbers of last joins to undo at which the affinity has fallen most."""
    affinity = np.array([join.affinity for join in joins[::-1]])[: max(max_undone + 1, 0)]
    falls = np.diff(np.log(affinity))
    return 1 + np.argsort(-falls, kind="stable")[:_NATURAL_LEVELS]


def _joins_of_islands(graph: NeighbourGraph, island: Ints) -> list[_Join]:
    """Merge the parts that no link connects, the nearest first, by their means."""
    names, label = np.unique(island, return_inverse=True)
    if len(names) < 2 or not graph.values.shape[1]:
        return [_Join(int(names[0]), int(name), 0.0) for name in names[1:]]
    means = _means(graph.values, label)
    name_of = names.tolist()
    joins = []
    for first, second, _, _ in scipy.cluster.hierarchy.linkage(
        scipy.spatial.distance.pdist(means), "average"
    ).astype(int):
        joins.append(_Join(name_of[first], name_of[second], 0.0))
        name_of.append(name_of[first])
    return joins


def _means(values: Floats, label: Ints) -> Floats:
    sums = np.zeros((label.max() + 1, values.shape[1]))
    np.add.at(sums, label, values)
    return sums / np.bincount(label)[:, None]


def _cut(part: Ints, joins: list[_Join]) -> Ints:
    """Return the part that each row is in after these joins: (n_rows,)."""
    parent = np.arange(part.max() + 1)
    parent[[join.gone for join in joins]] = [join.kept for join in joins]
    return roots_of(parent)[part]


def by_majority(graph: NeighbourGraph, label: Ints) -> Ints:
    """Smooth the borders: a few times, each row takes the label that its links favour."""
    k = int(label.max()) + 1
    label = label.copy()
    for _ in range(_VOTING_SWEEPS):
        on_border = np.flatnonzero((label[graph.neighbour] != label[:, None]).any(axis=1))
        ballots = np.arange(len(on_border))[:, None] * k + label[graph.neighbour[on_border]]
        votes = np.bincount(ballots.ravel(), graph.strength[on_border].ravel(), len(on_border) * k)
        label[on_border] = votes.reshape(-1, k).argmax(axis=1)
    return label
