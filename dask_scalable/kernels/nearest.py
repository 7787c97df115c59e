"""Nearest centre for rows picked by an index, and the walk down a tree of centres.

Centres are kept in panels of shape (dimensions, lanes): one vector holds one coordinate of several
centres. Distances are sums of squared differences, which, unlike dot products, do not cancel.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    MAX_TAGS,
    add_square,
    filled,
    keep_tagged,
    known_difference,
    least_tagged,
    load,
    prefetch,
    spread,
)

_LOOK_AHEAD = 12


class Router(NamedTuple):
    """A tree of centres. Node 0 is the root; the children of a twig are code words, not nodes."""

    panels: Floats  # (panels, dimensions, lanes); spare lanes are infinite
    first_panel: Ints
    first_child: Ints
    child_count: Ints
    is_twig: Ints


@helper
def nearest(points: Floats, picks: Ints, panels: Floats, count: int, gaps: bool, label: Ints, distance: Floats) -> None:
    """Set label[i] and distance[i] to the nearest of the first `count` centres for points[picks[i]].

    `count` is at most MAX_TAGS. With `gaps`, coordinates that a point lacks add nothing.
    """
    dimensions, lanes = panels.shape[1], panels.shape[2]
    last = len(picks) - 1
    panel_count = (count + lanes - 1) // lanes
    # Four points at a time reuse each loaded vector and keep eight sums in flight.
    for i in range(0, last + 1, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        p0, p1 = picks[i] * dimensions, picks[i1] * dimensions
        p2, p3 = picks[i2] * dimensions, picks[i3] * dimensions
        if i + _LOOK_AHEAD + 3 <= last:
            for ahead in range(i + _LOOK_AHEAD, i + _LOOK_AHEAD + 4):
                prefetch(points, picks[ahead] * dimensions)
                prefetch(points, picks[ahead] * dimensions + dimensions - 1)
        best0 = best1 = best2 = best3 = filled(points, np.inf)
        for panel in range(panel_count):
            sum0 = sum1 = sum2 = sum3 = filled(points, 0.0)
            # Two loops, because the compiler would test `gaps` inside one and spill the sums.
            for j in range(0 if gaps else dimensions):
                centres = load(panels, (panel * dimensions + j) * lanes)
                sum0 = add_square(spread(points, p0 + j) - centres, sum0)
                sum1 = add_square(spread(points, p1 + j) - centres, sum1)
                sum2 = add_square(spread(points, p2 + j) - centres, sum2)
                sum3 = add_square(spread(points, p3 + j) - centres, sum3)
            for j in range(dimensions if gaps else 0):
                centres = load(panels, (panel * dimensions + j) * lanes)
                sum0 = add_square(known_difference(spread(points, p0 + j), centres), sum0)
                sum1 = add_square(known_difference(spread(points, p1 + j), centres), sum1)
                sum2 = add_square(known_difference(spread(points, p2 + j), centres), sum2)
                sum3 = add_square(known_difference(spread(points, p3 + j), centres), sum3)
            tag = panel * lanes
            best0, best1 = keep_tagged(best0, sum0, tag), keep_tagged(best1, sum1, tag)
            best2, best3 = keep_tagged(best2, sum2, tag), keep_tagged(best3, sum3, tag)
        label[i], distance[i] = least_tagged(best0)
        label[i1], distance[i1] = least_tagged(best1)
        label[i2], distance[i2] = least_tagged(best2)
        label[i3], distance[i3] = least_tagged(best3)


@helper
def sort_by_label(picks: Ints, label: Ints, count: int, spare: Ints, bounds: Ints) -> None:
    """Reorder `picks` by label, stably. Label c then occupies picks[bounds[c]:bounds[c + 1]]."""
    for c in range(count + 2):
        bounds[c] = 0
    for i in range(len(picks)):
        spare[i] = picks[i]
        bounds[label[i] + 2] += 1
    for c in range(count):
        bounds[c + 2] += bounds[c + 1]
    for i in range(len(picks)):
        picks[bounds[label[i] + 1]] = spare[i]
        bounds[label[i] + 1] += 1


@kernel
def _walk(
    points: Floats, gaps: bool, router: Router, order: Ints, word: Ints, distance: Floats, spare: Ints, stack: Ints
) -> None:
    bounds = spare[len(order) :]
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, 0, len(order)
    depth = 1
    while depth:
        depth -= 1
        node, start, stop = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        count, first = router.child_count[node], router.first_child[node]
        picks, label = order[start:stop], word[start:stop]
        nearest(points, picks, router.panels[router.first_panel[node] :], count, gaps, label, distance[start:stop])
        if router.is_twig[node]:
            for i in range(len(label)):
                label[i] += first
            continue
        sort_by_label(picks, label, count, spare, bounds)
        for c in range(count):
            if bounds[c + 1] > bounds[c]:
                stack[depth, 0] = first + c
                stack[depth, 1], stack[depth, 2] = start + bounds[c], start + bounds[c + 1]
                depth += 1


def route(points: Floats, gaps: bool, router: Router) -> tuple[Ints, Ints, Floats]:
    """Walk the points down the tree: (order, word, distance), where points[order[i]] ends at word[i].

    The order keeps the points of one twig together.
    """
    n = len(points)
    order, word, distance = np.arange(n), np.empty(n, np.int64), np.empty(n, points.dtype)
    spare, stack = np.empty(n + MAX_TAGS + 2, np.int64), np.empty((len(router.is_twig), 3), np.int64)
    _walk(points, gaps, router, order, word, distance, spare, stack)
    return order, word, distance
