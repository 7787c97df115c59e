"""Top-down division of weighted points by small K-means runs."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.nearest import Search, nearest, sort_by_label
from dask_scalable.kernels.simd import (
    MAX_TAGS,
    VECTOR_BYTES,
    add_square,
    filled,
    known_difference,
    lanes_of,
    lesser,
    load,
    load_first,
    multiply_add,
    put,
    spread,
    store,
    take,
    where_known,
)

_FAN_OUT = 18
_TRAINING_POINTS_PER_CENTRE = 12
_MOST_TRAINING_POINTS = 2048
_TRAINING_STEPS = 3
# The error of k cells falls as k ** (-2 / p) in p dimensions, so the best share of cells is
# error ** (p / (p + 2)). Real tables behave like p of 4 to 6.
_SHARE_EXPONENT = 0.7


class Tree(NamedTuple):
    """Node i holds the points order[start[i]:stop[i]]. Node 0 is the root; siblings are adjacent."""

    order: Ints
    start: Ints
    stop: Ints
    first_child: Ints
    child_count: Ints
    centre: Floats


class _Scratch(NamedTuple):
    state: Ints  # of the random stream
    whole: Ints  # rows: spare, chosen, stack, bounds
    wide: Floats  # float64 rows: error, chosen weight, quota, share
    search: Search
    trial: Floats  # the centres being trained
    across: Floats  # the training points column by column, flat
    moves: Floats  # (2, centres, padded dimensions): shift and mass


@helper
def _uniform(state: Ints) -> float:
    state[0] = state[0] * 6364136223846793005 + 1442695040888963407
    return ((state[0] >> 11) & (2**53 - 1)) / 2.0**53


@helper
def _draw_training_points(
    picks: Ints, weight: Floats, error: Floats, state: Ints, chosen: Ints, chosen_weight: Floats
) -> int:
    """Draw half by weight and half by error, so that few far points are sure to be among them."""
    if len(picks) <= len(chosen):
        for i in range(len(picks)):
            chosen[i], chosen_weight[i] = picks[i], weight[picks[i]]
        return len(picks)
    total_weight = total_error = 0.0
    for p in picks:
        total_weight += take(weight, p)
        total_error += take(error, p)
    by_weight = (0.5 if total_error > 0 else 1.0) * len(chosen) / total_weight
    by_error = 0.5 * len(chosen) / total_error if total_error > 0 else 0.0
    count, due = 0, _uniform(state)
    for p in picks:
        chance = min(take(weight, p) * by_weight + take(error, p) * by_error, 1.0)
        due -= chance if chance < 1 else 0.0
        if (due < 0 or chance == 1) and count < len(chosen):
            chosen[count], chosen_weight[count] = p, weight[p] / chance
            count += 1
            # Even steps could keep time with rows that repeat.
            due += 0.5 + _uniform(state) if chance < 1 else 0.0
    return count


@helper
def _seed(
    points: Floats, chosen: Ints, weight: Floats, parent: Floats, centres: Floats, scratch: _Scratch
) -> int:
    """k-means++ among points[chosen], gaps filled from `parent`. Returns how many distinct seeds it found."""
    dimensions, lanes = points.shape[1], lanes_of(points)
    width = (len(chosen) + lanes - 1) // lanes * lanes
    across, reach, state = scratch.across, scratch.search.distance, scratch.state
    for i in range(len(chosen)):
        for j in range(dimensions):
            x = take(points, chosen[i] * dimensions + j)
            put(across, j * width + i, x if x == x else parent[j])
        reach[i] = 1.0
    for c in range(len(centres)):
        total = 0.0
        for i in range(len(chosen)):
            total += weight[i] * reach[i]
        if not total > 0:
            return c
        due, pick = total * _uniform(state), 0
        while pick < len(chosen) - 1:
            due -= weight[pick] * reach[pick]
            if due < 0:
                break
            pick += 1
        for j in range(dimensions):
            centres[c, j] = across[j * width + pick]
        for i in range(0, width, lanes):
            squares = filled(points, 0.0)
            for j in range(dimensions):
                squares = add_square(
                    load(across, j * width + i) - spread(centres, c * dimensions + j), squares
                )
            store(reach, i, lesser(squares, load(reach, i)) if c else squares)
    return len(centres)


@helper
def _move_to_means(
    points: Floats, picks: Ints, weight: Floats, label: Ints, centres: Floats, moves: Floats
) -> None:
    dimensions, lanes, width = points.shape[1], lanes_of(points), moves.shape[2]
    shift, mass = moves[0], moves[1]
    for at in range(0, len(centres) * width, lanes):
        store(shift, at, filled(points, 0.0))
        store(mass, at, filled(points, 0.0))
    for i in range(len(picks)):
        w = filled(points, weight[i])
        for j in range(0, dimensions, lanes):
            at = label[i] * width + j
            point = load_first(points, picks[i] * dimensions + j, dimensions - j)
            step = known_difference(
                point, load_first(centres, label[i] * dimensions + j, dimensions - j)
            )
            store(shift, at, multiply_add(w, step, load(shift, at)))
            store(mass, at, where_known(point, w) + load(mass, at))
    for c in range(len(centres)):
        for j in range(dimensions):
            centres[c, j] += shift[c, j] / mass[c, j] if mass[c, j] > 0 else 0.0


@kernel
def _grow(
    points: Floats, weight: Floats, given: int, leaf_size: int, tree: Tree, scratch: _Scratch
) -> int:
    n, dimensions = points.shape
    order, start, stop, first_child, child_count, centre = tree
    state, whole, wide, search, trial, _, moves = scratch
    label, distance, spare, chosen, stack, bounds = (
        search.label,
        search.distance,
        whole[0],
        whole[1],
        whole[2],
        whole[3],
    )
    error, chosen_weight, quota, share = wide[0], wide[1], wide[2], wide[3]

    nearest(points, order, centre[:1], search)
    for i in range(n):
        error[i] = weight[i] * distance[i]
    start[0], stop[0], stack[0] = 0, n, 0
    nodes = depth = 1
    unused = 0.0
    while depth:
        depth -= 1
        node = stack[depth]
        picks = order[start[node] : stop[node]]
        allowed = quota[node] + unused
        count = int(min(allowed + 0.5, _FAN_OUT, 2 * len(picks) // leaf_size + 1, len(picks)))
        if node == 0 and given:
            count = given
        elif count > 1 and len(picks) > leaf_size and nodes + count <= len(start):
            # A split with many points below it can afford more training.
            wanted = max(
                _TRAINING_POINTS_PER_CENTRE * count, min(len(picks) // 32, _MOST_TRAINING_POINTS)
            )
            drawn = _draw_training_points(
                picks, weight, error, state, chosen[:wanted], chosen_weight
            )
            count = _seed(
                points, chosen[:drawn], chosen_weight, centre[node], trial[:count], scratch
            )
            for _ in range(_TRAINING_STEPS if count > 1 else 0):
                nearest(points, chosen[:drawn], trial[:count], search)
                _move_to_means(
                    points, chosen[:drawn], chosen_weight[:drawn], label, trial[:count], moves
                )
        else:
            count = 1

        filled_children, total_share = 0, 0.0
        if count > 1:
            nearest(points, picks, trial[:count], search)
            for c in range(count):
                share[c] = 0.0
            for i in range(len(picks)):
                own = take(weight, picks[i]) * distance[i]
                put(error, picks[i], own)
                put(share, label[i], take(share, label[i]) + own)
            sort_by_label(picks, label, count, spare, bounds)
            for c in range(count):
                share[c] = min(share[c], 1e300) ** _SHARE_EXPONENT
                total_share += share[c]
                filled_children += bounds[c + 1] > bounds[c]
        if filled_children < 2:
            unused = allowed - 1.0
            continue

        unused = 0.0
        first_child[node], child_count[node] = nodes, filled_children
        for c in range(count):
            if bounds[c + 1] > bounds[c]:
                start[nodes], stop[nodes] = start[node] + bounds[c], start[node] + bounds[c + 1]
                quota[nodes] = 1.0 + (allowed - filled_children) * share[c] / max(
                    total_share, 1e-300
                )
                for j in range(dimensions):
                    centre[nodes, j] = trial[c, j]
                # Small quotas are served first, so that what they leave goes to those that can use it.
                place = depth
                while (
                    place > depth - (nodes - first_child[node])
                    and quota[stack[place - 1]] < quota[nodes]
                ):
                    stack[place] = stack[place - 1]
                    place -= 1
                stack[place] = nodes
                depth += 1
                nodes += 1
    return nodes


def divide(
    points: Floats,
    weight: Floats,
    seed: int,
    *,
    leaves: int | None = None,
    leaf_size: int = 1,
    top: Floats | None = None,
) -> Tree:
    """Split until there are about `leaves` leaves, or until each holds `leaf_size` points or equal ones.

    `points` (n, dimensions) should lie around zero. `top` fixes the centres of the first split.
    """
    n, dimensions = points.shape
    capacity = 2 * min(n, leaves or n) + MAX_TAGS
    start, stop, first_child, child_count = np.zeros((4, capacity), np.int64)
    centre = np.zeros((capacity, dimensions), points.dtype)
    tree = Tree(np.arange(n), start, stop, first_child, child_count, centre)
    lanes = VECTOR_BYTES // points.itemsize
    scratch = _Scratch(
        state=np.array([seed], np.int64),
        whole=np.empty((4, max(n, capacity) + 2), np.int64),
        wide=np.empty((4, max(n, capacity))),
        search=Search.of(points),
        trial=np.empty((MAX_TAGS, dimensions), points.dtype),
        across=np.zeros(dimensions * (min(n, _MOST_TRAINING_POINTS) + lanes), points.dtype),
        moves=np.empty((2, _FAN_OUT, -(-dimensions // lanes) * lanes), points.dtype),
    )
    # The root's quota. Without a limit on leaves, any that never runs out will do.
    scratch.wide[2, 0] = leaves or 1e100
    if top is not None:
        scratch.trial[: len(top)] = top
    nodes = _grow(
        points, weight / weight.mean(), 0 if top is None else len(top), leaf_size, tree, scratch
    )
    return Tree(tree.order, *(part[:nodes] for part in tree[1:]))


def leaves_of(tree: Tree) -> Ints:
    """The leaf nodes, in the order of their points."""
    leaves = np.flatnonzero(tree.child_count == 0)
    return leaves[np.argsort(tree.start[leaves])]
