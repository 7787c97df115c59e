"""Top-down division of weighted points by small K-means runs.

Each node of the tree has a *quota*: the number of leaves that it may end in. A node is split by
K-means on a sample of its points, and its children share its quota by their errors.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.codegen import VECTOR_BYTES
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.nearest import Search, nearest, sort_by_label
from dask_scalable.kernels.simd import (
    MAX_TAGS,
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

_MAX_CHILDREN = 18
_TRAINING_POINTS_PER_CENTRE = 12
_MAX_TRAINING_POINTS = 2048
_TRAINING_STEPS = 3
# The error of k cells falls as k ** (-2 / p) in p dimensions, so the best share of cells is
# error ** (p / (p + 2)). Real tables behave like p of 4 to 6.
_SHARE_EXPONENT = 0.7
_UNLIMITED_QUOTA = 1e100
# Knuth's linear congruential generator, MMIX.
_RANDOM_MULTIPLIER = 6364136223846793005
_RANDOM_INCREMENT = 1442695040888963407


class Tree(NamedTuple):
    """Node i holds the points order[start[i]:stop[i]]. Node 0 is the root. Siblings adjoin."""

    order: Ints  # (n_points,)
    start: Ints  # (n_nodes,)
    stop: Ints  # (n_nodes,)
    first_child: Ints  # (n_nodes,)
    child_count: Ints  # (n_nodes,), 0 for a leaf
    centre: Floats  # (n_nodes, n_dimensions)


class _DivisionScratch(NamedTuple):
    """The working memory of `_grow`."""

    random_state: Ints  # (1,)
    search: Search
    # By point
    error: Floats  # weight times squared distance from the centre of the point's node
    spare: Ints  # for `sort_by_label`
    # By node
    quota: Floats
    stack: Ints  # the nodes that wait for their turn
    # For the split in hand
    sample: Ints  # the points that it is trained on
    sample_weight: Floats
    sample_columns: Floats  # the sample's coordinates, column by column, flat
    centres: Floats  # (MAX_TAGS, n_dimensions)
    moves: Floats  # (2, _MAX_CHILDREN, n_dimensions in whole vectors), for `_move_to_means`
    claim: Floats  # by centre, on the node's quota
    bounds: Ints  # centre c has the node's points from bounds[c] to bounds[c + 1]


def divide(
    points: Floats,
    weight: Floats,
    seed: int,
    *,
    leaves: int | None = None,
    leaf_size: int = 1,
    top: Floats | None = None,
) -> Tree:
    """Split until there are about `leaves` leaves, or each has `leaf_size` points or equal ones.

    points: (n_points, n_dimensions), NaN at gaps. They should lie around zero.
    weight: (n_points,)
    top: (n_centres, n_dimensions), which fixes the centres of the first split.
    """
    n_points, n_dimensions = points.shape
    max_nodes = 2 * min(n_points, leaves or n_points) + MAX_TAGS
    start, stop, first_child, child_count = np.zeros((4, max_nodes), np.int64)
    centre = np.zeros((max_nodes, n_dimensions), points.dtype)
    tree = Tree(np.arange(n_points), start, stop, first_child, child_count, centre)

    scratch = _allocate_scratch(points, max_nodes, seed)
    scratch.quota[0] = leaves or _UNLIMITED_QUOTA
    n_given = 0
    if top is not None:
        n_given = len(top)
        scratch.centres[:n_given] = top

    n_nodes = _grow(points, weight / weight.mean(), n_given, leaf_size, tree, scratch)
    return Tree(
        order=tree.order,
        start=start[:n_nodes],
        stop=stop[:n_nodes],
        first_child=first_child[:n_nodes],
        child_count=child_count[:n_nodes],
        centre=centre[:n_nodes],
    )


def leaves_of(tree: Tree) -> Ints:
    """Return the leaf nodes, in the order of their points."""
    leaves = np.flatnonzero(tree.child_count == 0)
    return leaves[np.argsort(tree.start[leaves])]


def _allocate_scratch(points: Floats, max_nodes: int, seed: int) -> _DivisionScratch:
    """Return the memory for dividing `points` (n_points, n_dimensions) into `max_nodes` nodes."""
    n_points, n_dimensions = points.shape
    lanes = VECTOR_BYTES // points.itemsize
    padded_dimensions = -(-n_dimensions // lanes) * lanes
    max_sample_width = min(n_points, _MAX_TRAINING_POINTS) + lanes
    return _DivisionScratch(
        random_state=np.array([seed], np.int64),
        search=Search.of(points),
        error=np.empty(n_points),
        spare=np.empty(n_points, np.int64),
        quota=np.empty(max_nodes),
        stack=np.empty(max_nodes, np.int64),
        sample=np.empty(_MAX_TRAINING_POINTS, np.int64),
        sample_weight=np.empty(_MAX_TRAINING_POINTS),
        sample_columns=np.zeros(n_dimensions * max_sample_width, points.dtype),
        centres=np.empty((MAX_TAGS, n_dimensions), points.dtype),
        moves=np.empty((2, _MAX_CHILDREN, padded_dimensions), points.dtype),
        claim=np.empty(MAX_TAGS),
        bounds=np.empty(MAX_TAGS + 2, np.int64),
    )


@kernel
def _grow(  # noqa: C901, PLR0912, PLR0915 (each further caller would compile `nearest` again)
    points: Floats,
    weight: Floats,
    n_given: int,
    leaf_size: int,
    tree: Tree,
    scratch: _DivisionScratch,
) -> int:
    """Fill `tree` depth first, and return the number of its nodes.

    `scratch` comes with the root's quota, and with `n_given` centres for the root's split.
    """
    n_points, n_dimensions = points.shape
    order, start, stop, first_child, child_count, node_centre = tree
    random_state = scratch.random_state
    search = scratch.search
    error = scratch.error
    quota = scratch.quota
    stack = scratch.stack
    sample = scratch.sample
    sample_weight = scratch.sample_weight
    all_centres = scratch.centres
    claim = scratch.claim
    bounds = scratch.bounds
    label = search.label
    distance = search.distance

    # The root holds all points, around a centre at zero.
    nearest(points, order, node_centre[:1], search)
    for i in range(n_points):
        error[i] = weight[i] * distance[i]
    start[0] = 0
    stop[0] = n_points
    stack[0] = 0
    n_nodes = n_waiting = 1
    unused_quota = 0.0
    while n_waiting:
        n_waiting -= 1
        node = stack[n_waiting]
        members = order[start[node] : stop[node]]
        n_members = len(members)
        allowed = quota[node] + unused_quota

        # Find the centres of the split.
        k = int(min(allowed + 0.5, _MAX_CHILDREN, 2 * n_members // leaf_size + 1, n_members))
        if node == 0 and n_given:
            k = n_given
        elif k > 1 and n_members > leaf_size and n_nodes + k <= len(start):
            # A split with many points below it can afford more training.
            n_affordable = min(n_members // 32, _MAX_TRAINING_POINTS)
            n_wanted = max(_TRAINING_POINTS_PER_CENTRE * k, n_affordable)
            n_drawn = _draw_training_points(
                members, weight, error, random_state, sample[:n_wanted], sample_weight
            )
            drawn = sample[:n_drawn]
            k = _seed_centres(
                points,
                drawn,
                sample_weight,
                node_centre[node],
                all_centres[:k],
                random_state,
                scratch.sample_columns,
                distance,
            )
            if k > 1:
                centres = all_centres[:k]
                for _ in range(_TRAINING_STEPS):
                    nearest(points, drawn, centres, search)
                    _move_to_means(points, drawn, sample_weight, label, centres, scratch.moves)
        else:
            k = 1

        # Sort all members by their nearest centre, and measure each centre's claim.
        n_children = 0
        total_claim = 0.0
        if k > 1:
            nearest(points, members, all_centres[:k], search)
            for c in range(k):
                claim[c] = 0.0
            for i in range(n_members):
                point_error = take(weight, members[i]) * distance[i]
                put(error, members[i], point_error)
                put(claim, label[i], take(claim, label[i]) + point_error)
            sort_by_label(members, label, k, scratch.spare, bounds)
            for c in range(k):
                claim[c] = min(claim[c], 1e300) ** _SHARE_EXPONENT
                total_claim += claim[c]
                n_children += bounds[c + 1] > bounds[c]
        if n_children < 2:
            # The node stays a leaf, and leaves the rest of its quota to the next.
            unused_quota = allowed - 1.0
            continue

        # Make a child of each centre that has members. Each gets one leaf, and its share of more.
        unused_quota = 0.0
        first_child[node] = n_nodes
        child_count[node] = n_children
        first_sibling_place = n_waiting
        for c in range(k):
            if bounds[c + 1] == bounds[c]:
                continue
            child = n_nodes
            start[child] = start[node] + bounds[c]
            stop[child] = start[node] + bounds[c + 1]
            quota[child] = 1.0 + (allowed - n_children) * claim[c] / max(total_claim, 1e-300)
            for j in range(n_dimensions):
                node_centre[child, j] = all_centres[c, j]
            # Small quotas are served first, so that what they leave goes to those that can use it.
            place = n_waiting
            while place > first_sibling_place and quota[stack[place - 1]] < quota[child]:
                stack[place] = stack[place - 1]
                place -= 1
            stack[place] = child
            n_waiting += 1
            n_nodes += 1
    return n_nodes


@helper
def _uniform(state: Ints) -> float:
    """Advance the random stream in `state` (1,), and return a number from 0 to below 1."""
    state[0] = state[0] * _RANDOM_MULTIPLIER + _RANDOM_INCREMENT
    top_53_bits = (state[0] >> 11) & (2**53 - 1)
    return top_53_bits / 2.0**53


@helper
def _draw_training_points(
    members: Ints,
    weight: Floats,
    error: Floats,
    random_state: Ints,
    sample: Ints,
    sample_weight: Floats,
) -> int:
    """Draw up to `len(sample)` members into `sample` and `sample_weight`, and return how many.

    Half are drawn by weight and half by error, so that few far points are sure to be among them.
    """
    n_wanted = len(sample)
    if len(members) <= n_wanted:
        for i in range(len(members)):
            sample[i] = members[i]
            sample_weight[i] = weight[members[i]]
        return len(members)

    total_weight = total_error = 0.0
    for point in members:
        total_weight += take(weight, point)
        total_error += take(error, point)
    chance_per_weight = n_wanted / total_weight
    chance_per_error = 0.0
    if total_error > 0:
        chance_per_weight = 0.5 * n_wanted / total_weight
        chance_per_error = 0.5 * n_wanted / total_error

    # Systematic sampling: a point is drawn whenever the chances have added up to one more step.
    n_drawn = 0
    until_next = _uniform(random_state)
    for point in members:
        chance = take(weight, point) * chance_per_weight + take(error, point) * chance_per_error
        chance = min(chance, 1.0)
        if chance < 1:
            until_next -= chance
        if (until_next < 0 or chance == 1) and n_drawn < n_wanted:
            sample[n_drawn] = point
            sample_weight[n_drawn] = weight[point] / chance
            n_drawn += 1
            if chance < 1:
                # Even steps could keep time with rows that repeat.
                until_next += 0.5 + _uniform(random_state)
    return n_drawn


@helper
def _seed_centres(  # noqa: C901 (a further helper would cost compile time)
    points: Floats,
    sample: Ints,
    sample_weight: Floats,
    parent_centre: Floats,
    centres: Floats,
    random_state: Ints,
    columns: Floats,
    distance: Floats,
) -> int:
    """Fill `centres` by k-means++ among `points[sample]`. Return how many distinct ones it found.

    Gaps are filled from `parent_centre`. `columns` and `distance` are scratch.
    """
    n_dimensions = points.shape[1]
    n_sampled = len(sample)
    lanes = lanes_of(points)
    width = (n_sampled + lanes - 1) // lanes * lanes
    for i in range(n_sampled):
        for j in range(n_dimensions):
            x = take(points, sample[i] * n_dimensions + j)
            put(columns, j * width + i, x if x == x else parent_centre[j])
        distance[i] = 1.0

    for c in range(len(centres)):
        # Pick a point by its weight times its squared distance from the centres so far.
        total = 0.0
        for i in range(n_sampled):
            total += sample_weight[i] * distance[i]
        if not total > 0:
            return c
        until_pick = total * _uniform(random_state)
        pick = 0
        while pick < n_sampled - 1:
            until_pick -= sample_weight[pick] * distance[pick]
            if until_pick < 0:
                break
            pick += 1
        for j in range(n_dimensions):
            centres[c, j] = columns[j * width + pick]

        for i in range(0, width, lanes):
            squares = filled(points, 0.0)
            for j in range(n_dimensions):
                offset = load(columns, j * width + i) - spread(centres, c * n_dimensions + j)
                squares = add_square(offset, squares)
            store(distance, i, lesser(squares, load(distance, i)) if c else squares)
    return len(centres)


@helper
def _move_to_means(
    points: Floats, sample: Ints, sample_weight: Floats, label: Ints, centres: Floats, moves: Floats
) -> None:
    """Move each of `centres` to the mean of the sampled points with its label, skipping gaps.

    `sample_weight` and `label` go by place in `sample`. `moves` is scratch.
    """
    n_dimensions = points.shape[1]
    lanes = lanes_of(points)
    width = moves.shape[2]
    offset_sums = moves[0]
    known_weight = moves[1]
    for at in range(0, len(centres) * width, lanes):
        store(offset_sums, at, filled(points, 0.0))
        store(known_weight, at, filled(points, 0.0))

    for i in range(len(sample)):
        weight = filled(points, sample_weight[i])
        for j in range(0, n_dimensions, lanes):
            point = load_first(points, sample[i] * n_dimensions + j, n_dimensions - j)
            centre = load_first(centres, label[i] * n_dimensions + j, n_dimensions - j)
            offset = known_difference(point, centre)
            at = label[i] * width + j
            store(offset_sums, at, multiply_add(weight, offset, load(offset_sums, at)))
            store(known_weight, at, where_known(point, weight) + load(known_weight, at))

    for c in range(len(centres)):
        for j in range(n_dimensions):
            mass = known_weight[c, j]
            centres[c, j] += offset_sums[c, j] / mass if mass > 0 else 0.0
