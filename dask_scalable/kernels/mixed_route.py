"""The walk down a tree of centres, for rows with categories.

A row's categories lie on few of their many axes, so only those are read. One vector holds a coordinate of several
centres, where `nearest` holds one of several points.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.nearest import Router, sort_by_label
from dask_scalable.kernels.simd import (
    MAX_TAGS,
    VECTOR_BYTES,
    add_square,
    filled,
    keep_lane_tagged,
    known_difference,
    lane_sum,
    lanes_of,
    least_tagged,
    load,
    load_first,
    multiply_add,
    prefetch,
    put,
    spread,
    take,
)

# The categories' part of a distance is a difference of products, and wrong by this many of their roundings at most.
_ROUNDINGS = 16


class LevelPoints(NamedTuple):
    """The points of the levels, and last a point at zero."""

    axis: Ints  # (1 or 2, levels + 1), int32: the axes on which each lies
    length: Floats  # the same shape: how far along them
    shared: Floats  # (levels + 1, whole vectors): on the axes that several levels have
    own_square: Floats  # (levels + 1,): the squared length on the others

    @staticmethod
    def of(points: Floats, own_axes: int) -> "LevelPoints":
        points, lanes = np.pad(points, ((0, 1), (0, 0))), VECTOR_BYTES // points.itemsize
        axis = np.argsort(points == 0, axis=1, kind="stable")[:, : np.count_nonzero(points, axis=1).max()]
        shared = np.pad(points[:, own_axes:], ((0, 0), (0, -(points.shape[1] - own_axes) % lanes)))
        length, own_square = np.take_along_axis(points, axis, 1), (points[:, :own_axes] ** 2).sum(axis=1)
        return LevelPoints(axis.T.astype(np.int32, order="C"), length.T.copy(), shared.copy(), own_square)


class MixedPoints(NamedTuple):
    numbers: Floats  # (n, d), with NaN at missing values
    axis: Ints  # (n, entries), int32
    length: Floats  # (n, entries): how far each entry takes its row along its axis
    square: Floats  # (n,): the squared length of the entries' sum
    lacks: Ints  # (n,), uint8: whether the row lacks a number

    @staticmethod
    def of(numbers: Floats, codes: Ints, levels: LevelPoints) -> "MixedPoints":
        """Code -1 adds nothing. A code past the tables counts as its column's "other"."""
        shape, kind = (len(codes), codes.shape[1] * len(levels.axis)), numbers.dtype
        entries = np.empty(shape, np.int32), np.empty(shape, kind)
        points = MixedPoints(numbers, *entries, np.empty(len(codes), kind), np.empty(len(codes), np.uint8))
        _fill(np.ascontiguousarray(codes), levels, points, np.empty(codes.shape, np.int32))
        return points


class ChildTables(NamedTuple):
    """Each node's children, a vector of them to a block."""

    # (blocks, d + axes + 1, lanes): the numbers; -2 times the other axes; and the squared length on those
    blocks: Floats
    first_block: Ints  # (nodes,)

    @staticmethod
    def of(router: Router, numeric: int) -> "ChildTables":
        lanes, centres = VECTOR_BYTES // router.centres.itemsize, router.centres
        lines = np.column_stack([centres, (centres[:, numeric:] ** 2).sum(axis=1)])
        lines[:, numeric:-1] *= -2
        counts = -(-router.child_count // lanes)
        node, first_block = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        # Spare lanes repeat the last child, and lose the tie.
        child = (np.arange(len(node)) - first_block[node])[:, None] * lanes + np.arange(lanes)
        child = np.minimum(child, router.child_count[node, None] - 1)
        first = router.first_child + len(router.reach) * (router.is_twig == 0)
        blocks = aligned((len(node), lines.shape[1], lanes), centres.dtype)
        blocks[:] = lines[first[node, None] + child].transpose(0, 2, 1)
        return ChildTables(blocks, first_block)


@kernel
def _fill(codes: Ints, levels: LevelPoints, points: MixedPoints, level: Ints) -> None:
    (n, columns), each, entries = codes.shape, len(levels.axis), points.axis.shape[1]
    d, lanes, width = points.numbers.shape[1], lanes_of(points.numbers), levels.shared.shape[1]
    nothing, zero = len(levels.own_square) - 1, filled(points.numbers, 0.0)
    for c in range(columns):
        for p in range(n):
            code = take(codes, p * columns + c)
            put(level, p * columns + c, nothing if code < 0 else code if code < nothing else c)
        for e in range(each):
            axis, length = levels.axis[e], levels.length[e]
            for p in range(n):
                put(points.axis, p * entries + c * each + e, take(axis, take(level, p * columns + c)))
                put(points.length, p * entries + c * each + e, take(length, take(level, p * columns + c)))
    for p in range(n):
        square, squares = 0.0, zero
        for at in range(p * columns, (p + 1) * columns):
            square += take(levels.own_square, take(level, at))
        for j in range(0, width, lanes):
            total = zero
            for at in range(p * columns, (p + 1) * columns):
                total = total + load(levels.shared, take(level, at) * width + j)
            squares = add_square(total, squares)
        put(points.square, p, square + lane_sum(squares))
        squares = zero
        for j in range(p * d, (p + 1) * d, lanes):
            squares = add_square(load_first(points.numbers, j, (p + 1) * d - j), squares)
        put(points.lacks, p, not lane_sum(squares) >= 0)


@helper
def _nearest(points: MixedPoints, picks: Ints, blocks: Floats, label: Ints, distance: Floats) -> None:
    """As `nearest`, four points at a time. The results have three entries to spare."""
    numbers, axis, length, square, lacks = points
    d, entries, lanes, last = numbers.shape[1], axis.shape[1], lanes_of(blocks), len(picks) - 1
    size = blocks.shape[1] * lanes
    for i in range(0, len(picks), 4):
        for ahead in range(min(i + 12, last), min(i + 16, last)):
            for j in range(0, d + lanes - 1, lanes):
                prefetch(numbers, take(picks, ahead) * d + j)
            prefetch(axis, take(picks, ahead) * entries)
            prefetch(length, take(picks, ahead) * entries)
            prefetch(square, take(picks, ahead))
        p0, p1 = take(picks, i), take(picks, min(i + 1, last))
        p2, p3 = take(picks, min(i + 2, last)), take(picks, min(i + 3, last))
        own0, own1, own2, own3 = spread(square, p0), spread(square, p1), spread(square, p2), spread(square, p3)
        is_complete = not (take(lacks, p0) | take(lacks, p1) | take(lacks, p2) | take(lacks, p3))
        best0 = best1 = best2 = best3 = filled(blocks, np.inf)
        for block in range(len(blocks)):
            start, levels = block * size, block * size + d * lanes
            base = load(blocks, start + size - lanes)
            sum0, sum1, sum2, sum3 = base + own0, base + own1, base + own2, base + own3
            for e in range(entries):
                e0, e1, e2, e3 = p0 * entries + e, p1 * entries + e, p2 * entries + e, p3 * entries + e
                sum0 = multiply_add(spread(length, e0), load(blocks, levels + take(axis, e0) * lanes), sum0)
                sum1 = multiply_add(spread(length, e1), load(blocks, levels + take(axis, e1) * lanes), sum1)
                sum2 = multiply_add(spread(length, e2), load(blocks, levels + take(axis, e2) * lanes), sum2)
                sum3 = multiply_add(spread(length, e3), load(blocks, levels + take(axis, e3) * lanes), sum3)
            for j in range(d if is_complete else 0):
                centres = load(blocks, start + j * lanes)
                sum0 = add_square(spread(numbers, p0 * d + j) - centres, sum0)
                sum1 = add_square(spread(numbers, p1 * d + j) - centres, sum1)
                sum2 = add_square(spread(numbers, p2 * d + j) - centres, sum2)
                sum3 = add_square(spread(numbers, p3 * d + j) - centres, sum3)
            for j in range(0 if is_complete else d):
                centres = load(blocks, start + j * lanes)
                sum0 = add_square(known_difference(spread(numbers, p0 * d + j), centres), sum0)
                sum1 = add_square(known_difference(spread(numbers, p1 * d + j), centres), sum1)
                sum2 = add_square(known_difference(spread(numbers, p2 * d + j), centres), sum2)
                sum3 = add_square(known_difference(spread(numbers, p3 * d + j), centres), sum3)
            best0, best1 = keep_lane_tagged(best0, sum0, block * lanes), keep_lane_tagged(best1, sum1, block * lanes)
            best2, best3 = keep_lane_tagged(best2, sum2, block * lanes), keep_lane_tagged(best3, sum3, block * lanes)
        label[i], distance[i] = least_tagged(best0)
        label[i + 1], distance[i + 1] = least_tagged(best1)
        label[i + 2], distance[i + 2] = least_tagged(best2)
        label[i + 3], distance[i + 3] = least_tagged(best3)


@kernel
def _walk(
    points: MixedPoints,
    router: Router,
    tables: ChildTables,
    rounding: float,
    whole: Ints,
    distance: Floats,
    stack: Ints,
) -> None:
    n, lanes = len(points.square), lanes_of(distance)
    word, order, label, spare, bounds = whole[0], whole[1], whole[2], whole[3], whole[4]
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, 0, n
    depth = 1
    while depth:
        depth -= 1
        node, start, stop = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        count, first, picks = router.child_count[node], router.first_child[node], order[start:stop]
        at = tables.first_block[node]
        _nearest(points, picks, tables.blocks[at : at + (count + lanes - 1) // lanes], label, distance)
        if router.is_twig[node]:
            for i in range(len(picks)):
                found = first + label[i]
                reach = take(router.reach, found) + rounding * take(points.square, picks[i])
                put(word, picks[i], found if distance[i] <= reach else -1)
            continue
        sort_by_label(picks, label, count, spare, bounds)
        for c in range(count):
            if bounds[c + 1] > bounds[c]:
                stack[depth, 0] = first + c
                stack[depth, 1], stack[depth, 2] = start + bounds[c], start + bounds[c + 1]
                depth += 1


def route_mixed(points: MixedPoints, router: Router, tables: ChildTables) -> Ints:
    """As `route`."""
    n, kind = len(points.square), points.numbers.dtype
    whole, stack = np.empty((5, n + MAX_TAGS + 2), np.int64), np.empty((len(router.is_twig), 3), np.int64)
    whole[1, :n] = np.arange(n)
    _walk(points, router, tables, _ROUNDINGS * float(np.finfo(kind).eps), whole, np.empty(n + 3, kind), stack)
    return whole[0, :n].copy()
