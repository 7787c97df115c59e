"""The nearest neighbours of rows of mixed columns, and the overlaps of their clusterings."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel


class DiscreteColumns(NamedTuple):
    """The columns whose values lie apart, one in each row of these float32 and int32 arrays."""

    values: Floats  # (n_stepped, n_rows) of the numeric ones
    step: Floats  # (n_stepped,) between neighbouring values
    codes: Ints  # (n_categorical, n_rows), -1 at gaps
    mismatch_cost: Floats  # (n_categorical,)


@kernel
def keep_nearest(
    first_row: int,
    squares: Floats,
    discrete: DiscreteColumns,
    scratch: Floats,
    neighbour: Ints,
    nearest_squares: Floats,
) -> None:
    """Write the nearest other rows of a block of rows, nearest first.

    squares: (n_block, n_rows), the squared distances in the continuous columns.
    scratch: (2, n_rows), float32.
    neighbour, nearest_squares: (n_rows, n_neighbours); the latter starts as infinity.
    """
    n_block, n_rows = squares.shape
    last = neighbour.shape[1] - 1
    for position in range(n_block):
        row = first_row + position
        _discrete_squares(row, discrete, scratch[0], scratch[1])
        best = nearest_squares[row]
        # Each row starts its search at the next, so that ties do not all go to the same rows.
        for offset in range(1, n_rows):
            other = row + offset if row + offset < n_rows else row + offset - n_rows
            square = squares[position, other] + (scratch[0, other] - scratch[1, other])
            if square < best[last]:
                place = last
                while place and best[place - 1] > square:
                    best[place] = best[place - 1]
                    neighbour[row, place] = neighbour[row, place - 1]
                    place -= 1
                best[place] = square
                neighbour[row, place] = other


@helper
def _discrete_squares(row: int, discrete: DiscreteColumns, total: Floats, spared: Floats) -> None:
    """Write the squared distances from `row`, and the most that one step in one column adds."""
    n_rows = len(total)
    for other in range(n_rows):
        total[other] = 0.0
        spared[other] = 0.0
    for column in range(len(discrete.step)):
        values = discrete.values[column]
        own = values[row]
        step = discrete.step[column]
        for other in range(n_rows):
            distance = abs(values[other] - own)
            closed = min(distance, step)
            saving = closed * (distance + distance - closed)
            total[other] += distance * distance
            spared[other] = max(spared[other], saving)
    for column in range(len(discrete.mismatch_cost)):
        codes = discrete.codes[column]
        own_code = codes[row]
        mismatch = discrete.mismatch_cost[column]
        for other in range(n_rows if own_code >= 0 else 0):
            cost = np.float32(0) if codes[other] == own_code else mismatch
            total[other] += cost
            spared[other] = max(spared[other], cost)


@kernel
def count_shared_neighbours(neighbour: Ints, marked_by: Ints, n_shared: Ints) -> None:
    """Count the rows that each row and each of its neighbours both have near, themselves included.

    neighbour, n_shared: (n_rows, n_links). marked_by: (n_rows,), scratch that starts as -1.
    """
    n_rows, n_links = neighbour.shape
    for row in range(n_rows):
        marked_by[row] = row
        for link in range(n_links):
            marked_by[neighbour[row, link]] = row
        for link in range(n_links):
            other = neighbour[row, link]
            count = 1
            for second_link in range(n_links):
                count += marked_by[neighbour[other, second_link]] == row
            n_shared[row, link] = count


@kernel
def add_overlaps(cluster: Ints, weight: Floats, overlap: Floats) -> None:
    """Add each row's weight to every pair of the clusters that it is in.

    cluster: (n_clusterings, n_rows), numbered across all clusterings. weight: (n_rows,).
    overlap: (n_clusters, n_clusters), of which only the blocks below the diagonal are written.
    """
    n_clusterings, n_rows = cluster.shape
    for first in range(n_clusterings):
        for second in range(first):
            for row in range(n_rows):
                overlap[cluster[first, row], cluster[second, row]] += weight[row]
