"""Nearest centre for rows picked by an index, and the walk down a tree of centres.

Points are turned into blocks in which one vector holds one coordinate of several points.
Dot products take half the instructions of squared differences, but cancel far from the origin, so
they count only where their result stands well above their rounding error.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.buffers import TILE, address_of, transpose
from dask_scalable.kernels.codegen import VECTOR_BYTES
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    MAX_TAGS,
    add_square,
    all_between,
    filled,
    known_difference,
    lane_sum,
    lanes_of,
    load,
    load_first,
    multiply_add,
    prefetch,
    put,
    spread,
    store,
    take,
)
from dask_scalable.kernels.tagged import keep_tagged, store_tags, untagged

_FEWEST_DIMENSIONS_FOR_PRODUCTS = 5
# A distance of this many roundings of a point's squared length is still right to about a percent.
_TRUSTED_ROUNDINGS = 400
# And this many, to eleven digits.
_ROUNDINGS_FOR_LABELS = 4e11


class Router(NamedTuple):
    """A tree of centres. Node 0 is the root; the children of a twig are code words, not nodes."""

    centres: Floats  # (words + nodes, dimensions)
    first_child: Ints
    child_count: Ints
    is_twig: Ints
    reach: Floats  # (words,) the squared distance within which a point fits


class Search(NamedTuple):
    """The results of `nearest` for up to n points, and its scratch."""

    label: Ints
    distance: Floats
    block: Floats  # (dimensions, lanes)
    half_squares: Floats  # of the centres, negated
    addresses: Ints
    trusted_share: float

    @staticmethod
    def of(points: Floats, roundings: float = _TRUSTED_ROUNDINGS) -> "Search":
        (n, dimensions), kind, lanes = points.shape, points.dtype, VECTOR_BYTES // points.itemsize
        results = np.empty(n + lanes, np.int64), np.zeros(n + lanes, kind)
        scratch = (
            aligned_array((dimensions, lanes), kind),
            np.empty(MAX_TAGS, kind),
            np.empty(lanes, np.int64),
        )
        return Search(*results, *scratch, roundings * float(np.finfo(kind).eps))


@helper
def nearest(points: Floats, picks: Ints, centres: Floats, search: Search) -> None:
    """Set label[i] and distance[i] to the nearest centre for points[picks[i]].

    A point's gaps add nothing. There are at most MAX_TAGS centres.
    """
    label, distance, block, half_squares, addresses, trusted_share = search
    dimensions, lanes, last = points.shape[1], lanes_of(points), len(centres) - 1
    zero = filled(points, 0.0)
    # Falls with each block for which products fail, and rises slowly with the others.
    credit = 8 if dimensions >= _FEWEST_DIMENSIONS_FOR_PRODUCTS else 0
    for c in range(len(centres) if credit else 0):
        squares = zero
        for j in range(0, dimensions, lanes):
            squares = add_square(load_first(centres, c * dimensions + j, dimensions - j), squares)
        half_squares[c] = -0.5 * lane_sum(squares)

    for i in range(0, len(picks), lanes):
        for lane in range(lanes):
            put(
                addresses,
                lane,
                address_of(points, take(picks, min(i + lane, len(picks) - 1)) * dimensions),
            )
        for j in range(dimensions if dimensions < TILE else 0):
            for lane in range(lanes):
                put(
                    block,
                    j * lanes + lane,
                    take(points, take(picks, min(i + lane, len(picks) - 1)) * dimensions + j),
                )
        for tile in range(0, 0 if dimensions < TILE else dimensions, TILE):
            j = min(tile, dimensions - TILE)
            for lane in range(0, lanes, TILE):
                transpose(addresses, lane, j, block, j * lanes + lane, lanes)
        for ahead in range(i + lanes, min(i + 2 * lanes, len(picks))):
            prefetch(points, take(picks, ahead) * dimensions)

        best, is_found = filled(points, np.inf), False
        if credit > 0:
            own = zero
            for j in range(dimensions):
                own = add_square(load(block, j * lanes), own)
            start, has_gaps = own * filled(points, -0.5), not lane_sum(own) >= 0
            for c0 in range(0, 0 if has_gaps else last + 1, 6):
                c1, c2, c3 = min(c0 + 1, last), min(c0 + 2, last), min(c0 + 3, last)
                c4, c5 = min(c0 + 4, last), min(c0 + 5, last)
                sum0, sum1 = start + spread(half_squares, c0), start + spread(half_squares, c1)
                sum2, sum3 = start + spread(half_squares, c2), start + spread(half_squares, c3)
                sum4, sum5 = start + spread(half_squares, c4), start + spread(half_squares, c5)
                for j in range(dimensions):
                    x = load(block, j * lanes)
                    sum0 = multiply_add(x, spread(centres, c0 * dimensions + j), sum0)
                    sum1 = multiply_add(x, spread(centres, c1 * dimensions + j), sum1)
                    sum2 = multiply_add(x, spread(centres, c2 * dimensions + j), sum2)
                    sum3 = multiply_add(x, spread(centres, c3 * dimensions + j), sum3)
                    sum4 = multiply_add(x, spread(centres, c4 * dimensions + j), sum4)
                    sum5 = multiply_add(x, spread(centres, c5 * dimensions + j), sum5)
                best = keep_tagged(keep_tagged(keep_tagged(best, sum0, c0), sum1, c1), sum2, c2)
                best = keep_tagged(keep_tagged(keep_tagged(best, sum3, c3), sum4, c4), sum5, c5)
            found = untagged(best) + untagged(best)
            is_found = all_between(
                own * filled(points, trusted_share), found, filled(points, np.inf)
            )
            credit += 0 if has_gaps else 1 if is_found else -4
            store(distance, i, found)
        if not is_found:
            best = filled(points, np.inf)
            for c0 in range(0, last + 1, 4):
                c1, c2, c3 = min(c0 + 1, last), min(c0 + 2, last), min(c0 + 3, last)
                sum0 = sum1 = sum2 = sum3 = zero
                for j in range(dimensions):
                    x = load(block, j * lanes)
                    sum0 = add_square(
                        known_difference(x, spread(centres, c0 * dimensions + j)), sum0
                    )
                    sum1 = add_square(
                        known_difference(x, spread(centres, c1 * dimensions + j)), sum1
                    )
                    sum2 = add_square(
                        known_difference(x, spread(centres, c2 * dimensions + j)), sum2
                    )
                    sum3 = add_square(
                        known_difference(x, spread(centres, c3 * dimensions + j)), sum3
                    )
                best = keep_tagged(keep_tagged(best, sum0, c0), sum1, c1)
                best = keep_tagged(keep_tagged(best, sum2, c2), sum3, c3)
            store(distance, i, untagged(best))
        store_tags(label, i, best)


@kernel
def _label(points: Floats, picks: Ints, centres: Floats, search: Search) -> None:
    nearest(points, picks, centres, search)
    dimensions = points.shape[1]
    # Once more by differences, so that a row's distance does not depend on the rows beside it.
    for p in range(len(points)):
        squares = filled(points, 0.0)
        for j in range(0, dimensions, lanes_of(points)):
            centre = load_first(centres, search.label[p] * dimensions + j, dimensions - j)
            squares = add_square(
                load_first(points, p * dimensions + j, dimensions - j) - centre, squares
            )
        search.distance[p] = lane_sum(squares)


def label_complete_rows(values: Floats, centres: Floats) -> tuple[Ints, Floats]:
    """(nearest centre, squared distance), among at most MAX_TAGS centres.

    Twice as fast as the general assignment.
    """
    search = Search.of(values, _ROUNDINGS_FOR_LABELS)
    _label(values, np.arange(len(values)), centres, search)
    return search.label[: len(values)], search.distance[: len(values)]


@helper
def sort_by_label(picks: Ints, label: Ints, count: int, spare: Ints, bounds: Ints) -> None:
    """Reorder `picks` by label, stably. Label c then occupies picks[bounds[c]:bounds[c + 1]]."""
    for c in range(count + 2):
        bounds[c] = 0
    for i in range(len(picks)):
        spare[i] = picks[i]
        put(bounds, label[i] + 2, take(bounds, label[i] + 2) + 1)
    for c in range(count):
        bounds[c + 2] += bounds[c + 1]
    for i in range(len(picks)):
        place = take(bounds, label[i] + 1)
        put(bounds, label[i] + 1, place + 1)
        put(picks, place, spare[i])


class Walk(NamedTuple):
    """Points on their way down a tree."""

    word: Ints  # where each has ended
    order: Ints
    stack: Ints  # (node, start, stop): order[start:stop] have come to the node
    spare: Ints
    bounds: Ints

    @staticmethod
    def of(n: int, router: Router) -> "Walk":
        stack = np.empty((len(router.is_twig), 3), np.int64)
        stack[0] = 0, 0, n
        return Walk(
            np.empty(n, np.int64),
            np.arange(n),
            stack,
            np.empty(n, np.int64),
            np.empty(MAX_TAGS + 2, np.int64),
        )


@helper
def pass_on(router: Router, walk: Walk, depth: int, label: Ints, distance: Floats) -> int:
    """Send the points of walk.stack[depth] to the children that they are nearest to.

    Returns the stack's depth.
    """
    word, order, stack, spare, bounds = walk
    node, start, picks = stack[depth, 0], stack[depth, 1], order[stack[depth, 1] : stack[depth, 2]]
    count, first = router.child_count[node], router.first_child[node]
    if router.is_twig[node]:
        for i in range(len(picks)):
            found = first + label[i]
            put(word, picks[i], found if distance[i] <= take(router.reach, found) else -1)
        return depth
    sort_by_label(picks, label, count, spare, bounds)
    for c in range(count):
        if bounds[c + 1] > bounds[c]:
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = (
                first + c,
                start + bounds[c],
                start + bounds[c + 1],
            )
            depth += 1
    return depth


@kernel
def _walk(points: Floats, router: Router, walk: Walk, search: Search) -> None:
    depth = 1
    while depth:
        node, picks = (
            walk.stack[depth - 1, 0],
            walk.order[walk.stack[depth - 1, 1] : walk.stack[depth - 1, 2]],
        )
        first = router.first_child[node] + (0 if router.is_twig[node] else len(router.reach))
        nearest(points, picks, router.centres[first : first + router.child_count[node]], search)
        depth = pass_on(router, walk, depth - 1, search.label, search.distance)


def route(points: Floats, router: Router) -> Ints:
    """Walk the points down the tree, to the word that each ends at.

    That is -1 for a point that is out of its word's reach.
    """
    _walk(points, router, walk := Walk.of(len(points), router), Search.of(points))
    return walk.word
