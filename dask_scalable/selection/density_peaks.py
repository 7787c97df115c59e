"""Groups of any shape: climb the neighbour graph to the peaks of density, and merge peaks that
hardly stand out.

This is ToMATo (Chazal et al., 2013), with a quantile for a peak's height, since a long even band
has a high maximum by chance alone.
"""

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, roots_of

# Density is taken from this many times √n neighbours. More would smooth narrow gaps away.
_SMOOTHING = 0.6
# A row links to this many times ln n neighbours: about the fewest that keep a thin curve connected.
_LINKS = 1.6
# A link may be this much longer than its far end's own links, so that sparse rows do not cling to a
# dense group.
_REACH = 1.4
# A peak's height is this quantile of its rows above the saddle, and must exceed it by so many
# standard errors.
_HEIGHT, _PROMINENCE = 0.9, 5.0
# One cloud with a few islands of outliers is not several groups.
_BESIDE_THE_LARGEST = 0.05


def density_peaks(values: Floats) -> tuple[Ints, Mask]:
    """(each row's group from 1, or 0 for strays; whether it is denser than any pass out of its
    group).

    No row is, where there is only one group of any size.
    """
    n = len(values)
    links = round(_LINKS * np.log(n))
    k = max(int(_SMOOTHING * np.sqrt(n)), links)
    distance, neighbour = (
        found[:, 1:] for found in scipy.spatial.cKDTree(values).query(values, k + 1)
    )
    distance = np.maximum(distance, 1e-12)
    # The log density is the height times the intrinsic dimension, which is 1 along a curve in any
    # space.
    height, growth = (
        -np.log(distance.mean(axis=1)),
        np.log(distance[:, -1] / distance[:, k // 2 - 1]),
    )
    growth /= np.log(k / (k // 2))
    start, rank = np.nonzero(
        distance[:, :links] <= _REACH * distance[neighbour[:, :links], links - 1]
    )
    end = neighbour[start, rank]
    basin = _basins(height, start, end)
    owner = np.arange(basin.max() + 1)
    members = [np.flatnonzero(basin == b) for b in owner]

    def stands_out(group: int, saddle: float) -> bool:
        above = members[group][height[members[group]] >= saddle]
        if len(above) < k:
            return False
        dimension = 1 / np.clip(growth[above].mean(), 1 / values.shape[1], 1)
        return bool(
            dimension * (np.quantile(height[above], _HEIGHT) - saddle) * np.sqrt(k) >= _PROMINENCE
        )

    passes = _passes(basin[start], basin[end], np.minimum(height[start], height[end]))
    for first, second, saddle in passes:
        a, b = sorted(owner[[first, second]], key=lambda group: len(members[group]))
        if a != b and not (stands_out(a, saddle) and stands_out(b, saddle)):
            owner[owner == a], members[b] = b, np.concatenate([members[a], members[b]])
    label, highest = owner[basin], np.full(len(owner), -np.inf)
    for first, second, saddle in reversed(passes):
        if owner[first] != owner[second]:
            highest[owner[[first, second]]] = saddle
    kept = np.bincount(label)[label] > links
    above = kept & (height > highest[label])
    label[~kept], label[kept] = 0, np.unique(label[kept], return_inverse=True)[1] + 1
    return label, above & (np.sort(np.bincount(label)[1:])[:-1].sum() >= _BESIDE_THE_LARGEST * n)


def _basins(height: Floats, start: Ints, end: Ints) -> Ints:
    """The peak that each row reaches, by steps to its nearest higher neighbour.

    A row's links come nearest first.
    """
    parent, uphill = np.arange(len(height)), np.flatnonzero(height[end] > height[start])
    rows, nearest = np.unique(start[uphill], return_index=True)
    parent[rows] = end[uphill[nearest]]
    return np.unique(roots_of(parent), return_inverse=True)[1]


def _passes(a: Ints, b: Ints, height: Floats) -> list[tuple[int, int, float]]:
    """The highest link between each two basins that touch, highest first."""
    order = np.flatnonzero(a != b)
    order = order[np.argsort(-height[order], kind="stable")]
    pair = np.minimum(a, b) * len(a) + np.maximum(a, b)
    best = order[np.sort(np.unique(pair[order], return_index=True)[1])]
    return list(zip(a[best].tolist(), b[best].tolist(), height[best].tolist(), strict=True))
