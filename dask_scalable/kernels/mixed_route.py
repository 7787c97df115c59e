"""The walk down a tree of centres, for rows with categories.

A row's categories lie on few of their many axes, so only those are read. One vector holds a
coordinate of several centres, where `nearest` holds one of several points.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.codegen import VECTOR_BYTES
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.nearest import Router, Walk, pass_on
from dask_scalable.kernels.simd import (
    add_square,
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
    take,
)
from dask_scalable.kernels.tagged import keep_lane_tagged, least_tagged

# The categories' part of a distance is a difference of products, and wrong by this many of their
# roundings at most.
_ROUNDINGS = 16


class LevelPoints(NamedTuple):
    """The points of the levels, and last a point at zero."""

    # (levels + 1, 2 or 4): for each axis that it lies on, the bits of how far, and the axis's place
    entries: Ints
    shared: Floats  # (levels + 1, whole vectors): on the axes that several levels have
    own_square: Floats  # (levels + 1,): the squared length on the others

    @staticmethod
    def of(points: Floats, own_axes: int) -> "LevelPoints":
        points, lanes = np.pad(points, ((0, 1), (0, 0))), VECTOR_BYTES // points.itemsize
        axis = np.argsort(points == 0, axis=1, kind="stable")[
            :, : max(np.count_nonzero(points, axis=1).max(), 1)
        ]
        shared = np.pad(points[:, own_axes:], ((0, 0), (0, -(points.shape[1] - own_axes) % lanes)))
        length = _bits(np.take_along_axis(points, axis, 1))
        entries = (
            np.stack([length, axis * lanes], axis=2)
            .astype(length.dtype, order="C")
            .reshape(len(points), -1)
        )
        return LevelPoints(entries, shared.copy(), (points[:, :own_axes] ** 2).sum(axis=1))

    def room(self, columns: int) -> int:
        """What a row with so many categories needs after its numbers."""
        return 1 + columns * self.entries.shape[1]


class MixedPoints(NamedTuple):
    """A row is its numbers; the squared length of its categories' point, negated if it lacks a
    number; and its categories' entries. They lie together because the walk visits rows out of
    order."""

    values: Floats
    bits: Ints  # the same memory
    numeric: int

    @staticmethod
    def of(values: Floats, codes: Ints, levels: LevelPoints) -> "MixedPoints":
        """Fills the room after the numbers.

        Code -1 adds nothing. A code past the tables counts as "other".
        """
        points = MixedPoints(values, _bits(values), values.shape[1] - levels.room(codes.shape[1]))
        _fill(np.ascontiguousarray(codes), levels, points, np.empty(codes.shape[1], np.int64))
        return points


def _bits(values: Floats) -> Ints:
    return values.view(f"i{values.itemsize}")


class ChildTables(NamedTuple):
    """Each node's children, a vector of them to a block."""

    # (blocks, d + axes + 1, lanes): the numbers; -2 times the other axes; and the squared length on
    # those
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
        blocks = aligned_array((len(node), lines.shape[1], lanes), centres.dtype)
        blocks[:] = lines[first[node, None] + child].transpose(0, 2, 1)
        return ChildTables(blocks, first_block)


@kernel
def _fill(codes: Ints, levels: LevelPoints, points: MixedPoints, level: Ints) -> None:
    (values, bits, d), (entries, shared, own_square) = points, levels
    columns, each, lanes, nothing = (
        codes.shape[1],
        entries.shape[1],
        lanes_of(values),
        len(own_square) - 1,
    )
    for p in range(len(values)):
        start, square, squares = p * values.shape[1], 0.0, filled(values, 0.0)
        for j in range(0, d, lanes):
            squares = add_square(load_first(values, start + j, d - j), squares)
        sign, squares = 1.0 if lane_sum(squares) >= 0 else -1.0, filled(values, 0.0)
        for c in range(columns):
            code = take(codes, p * columns + c)
            own, at = (
                nothing if code < 0 else code if code < nothing else c,
                start + d + 1 + c * each,
            )
            put(level, c, own)
            square += take(own_square, own)
            put(bits, at, take(entries, own * each))
            put(bits, at + 1, take(entries, own * each + 1))
            if each == 4:
                put(bits, at + 2, take(entries, own * each + 2))
                put(bits, at + 3, take(entries, own * each + 3))
        for j in range(0, shared.shape[1], lanes):
            total = filled(values, 0.0)
            for c in range(columns):
                total = total + load(shared, take(level, c) * shared.shape[1] + j)
            squares = add_square(total, squares)
        put(values, start + d, sign * (square + lane_sum(squares)))


@helper
def _nearest(
    points: MixedPoints, picks: Ints, blocks: Floats, label: Ints, distance: Floats
) -> None:
    """As `nearest`, four points at a time. The results have three entries to spare."""
    values, bits, d = points
    width, lanes, last = values.shape[1], lanes_of(blocks), len(picks) - 1
    size = blocks.shape[1] * lanes
    for i in range(0, len(picks), 4):
        for ahead in range(i + 12, i + 16):
            row = take(picks, min(ahead, last)) * width
            for j in (0, width // 3, 2 * width // 3, width - 1):
                prefetch(values, row + j)
        p0, p1 = take(picks, i) * width, take(picks, min(i + 1, last)) * width
        p2, p3 = take(picks, min(i + 2, last)) * width, take(picks, min(i + 3, last)) * width
        is_complete = (
            take(bits, p0 + d) | take(bits, p1 + d) | take(bits, p2 + d) | take(bits, p3 + d)
        ) >= 0
        best0 = best1 = best2 = best3 = filled(blocks, np.inf)
        for block in range(len(blocks)):
            start, levels = block * size, block * size + d * lanes
            base = load(blocks, start + size - lanes)
            sum0 = base + filled(values, abs(take(values, p0 + d)))
            sum1 = base + filled(values, abs(take(values, p1 + d)))
            sum2 = base + filled(values, abs(take(values, p2 + d)))
            sum3 = base + filled(values, abs(take(values, p3 + d)))
            for e in range(d + 1, width, 2):
                sum0 = multiply_add(
                    spread(values, p0 + e), load(blocks, levels + take(bits, p0 + e + 1)), sum0
                )
                sum1 = multiply_add(
                    spread(values, p1 + e), load(blocks, levels + take(bits, p1 + e + 1)), sum1
                )
                sum2 = multiply_add(
                    spread(values, p2 + e), load(blocks, levels + take(bits, p2 + e + 1)), sum2
                )
                sum3 = multiply_add(
                    spread(values, p3 + e), load(blocks, levels + take(bits, p3 + e + 1)), sum3
                )
            for j in range(d if is_complete else 0):
                centres = load(blocks, start + j * lanes)
                sum0 = add_square(spread(values, p0 + j) - centres, sum0)
                sum1 = add_square(spread(values, p1 + j) - centres, sum1)
                sum2 = add_square(spread(values, p2 + j) - centres, sum2)
                sum3 = add_square(spread(values, p3 + j) - centres, sum3)
            for j in range(0 if is_complete else d):
                centres = load(blocks, start + j * lanes)
                sum0 = add_square(known_difference(spread(values, p0 + j), centres), sum0)
                sum1 = add_square(known_difference(spread(values, p1 + j), centres), sum1)
                sum2 = add_square(known_difference(spread(values, p2 + j), centres), sum2)
                sum3 = add_square(known_difference(spread(values, p3 + j), centres), sum3)
            best0, best1 = (
                keep_lane_tagged(best0, sum0, block * lanes),
                keep_lane_tagged(best1, sum1, block * lanes),
            )
            best2, best3 = (
                keep_lane_tagged(best2, sum2, block * lanes),
                keep_lane_tagged(best3, sum3, block * lanes),
            )
        for at, (tag, least) in enumerate(
            (least_tagged(best0), least_tagged(best1), least_tagged(best2), least_tagged(best3))
        ):
            put(label, i + at, tag)
            put(distance, i + at, least)


@kernel
def _walk(
    points: MixedPoints,
    router: Router,
    tables: ChildTables,
    rounding: float,
    walk: Walk,
    label: Ints,
    distance: Floats,
) -> None:
    depth, lanes, width = 1, lanes_of(distance), points.values.shape[1]
    while depth:
        node, picks = (
            walk.stack[depth - 1, 0],
            walk.order[walk.stack[depth - 1, 1] : walk.stack[depth - 1, 2]],
        )
        first = tables.first_block[node]
        blocks = tables.blocks[first : first + (router.child_count[node] + lanes - 1) // lanes]
        _nearest(points, picks, blocks, label, distance)
        for i in range(len(picks) if router.is_twig[node] else 0):
            distance[i] -= rounding * abs(
                take(points.values, take(picks, i) * width + points.numeric)
            )
        depth = pass_on(router, walk, depth - 1, label, distance)


def route_mixed(points: MixedPoints, router: Router, tables: ChildTables) -> Ints:
    """As `route`."""
    n, kind = len(points.values), points.values.dtype
    walk, rounding = Walk.of(n, router), _ROUNDINGS * float(np.finfo(kind).eps)
    _walk(points, router, tables, rounding, walk, np.empty(n + 3, np.int64), np.empty(n + 3, kind))
    return walk.word
