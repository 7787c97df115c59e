"""Adding rows and cells to cells, by the pairwise update of weight, mean and scatter.

When weight w at offset x from the mean joins weight W, the mean moves by x * w / (W + w), and the
scatter grows by x * x * W * w / (W + w). Unlike plain sums of squares, this does not cancel.
"""

from typing import Any, NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    filled,
    greater,
    known_difference,
    load,
    multiply_add,
    prefetch,
    put,
    store,
    take,
    where_known,
)

# Rows come in no order of cells, so the memory for a later row is fetched in advance.
_ROWS_AHEAD = 20
_MAX_PREFETCHED_COLUMNS = 64


class Moments(NamedTuple):
    """The numeric statistics of cells. A part that is not kept has 0 in the place of n_cells."""

    rows: Ints  # (n_cells,)
    weight: Floats  # (n_cells,)
    mean: Floats  # (n_cells, n_columns)
    scatter: Floats  # (n_cells, n_columns)
    column_weight: Floats  # (n_cells, n_columns): the weight of the rows that have each column
    cross: Floats  # (n_cells, n_columns, n_columns): full scatter; a gap counts as the running mean


@kernel
def add_complete_rows(
    values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments
) -> None:
    """Add `values[i] - origin` to cell `cell[i]` of `target`, unless that is -1.

    This is the fast case: there are no gaps, and `target` keeps neither column weights nor cross.

    values: (n_rows, n_columns)
    origin: (n_columns,)
    weight, cell: (n_rows,)
    """
    cell_rows, cell_weight, mean, scatter, _, _ = target
    n_rows = len(cell)
    n_columns = values.shape[1]
    for row in range(n_rows):
        ahead_at = take(cell, min(row + _ROWS_AHEAD, n_rows - 1)) * n_columns
        for j in range(0, min(n_columns, _MAX_PREFETCHED_COLUMNS), DOUBLE_LANES):
            prefetch(mean, ahead_at + j)
            prefetch(scatter, ahead_at + j)
        c = cell[row]
        if c < 0:
            continue
        row_weight = take(weight, row)
        old_weight = take(cell_weight, c)
        pull = row_weight / (old_weight + row_weight)
        gain = old_weight * pull
        put(cell_weight, c, old_weight + row_weight)
        put(cell_rows, c, take(cell_rows, c) + 1)

        row_at = row * n_columns
        cell_at = c * n_columns
        if n_columns >= DOUBLE_LANES:
            pulls = filled(mean, pull)
            gains = filled(mean, gain)
            # The last vector may overlap the one before, so it is read first and written last.
            last = n_columns - DOUBLE_LANES
            last_mean = load(mean, cell_at + last)
            last_scatter = load(scatter, cell_at + last)
            last_offsets = load(values, row_at + last) - load(origin, last) - last_mean
            for j in range(0, last, DOUBLE_LANES):
                at = cell_at + j
                old_mean = load(mean, at)
                offsets = load(values, row_at + j) - load(origin, j) - old_mean
                store(mean, at, multiply_add(offsets, pulls, old_mean))
                store(scatter, at, multiply_add(offsets * gains, offsets, load(scatter, at)))
            at = cell_at + last
            store(mean, at, multiply_add(last_offsets, pulls, last_mean))
            store(scatter, at, multiply_add(last_offsets * gains, last_offsets, last_scatter))
        else:
            for j in range(n_columns):
                at = cell_at + j
                offset = take(values, row_at + j) - take(origin, j) - take(mean, at)
                put(mean, at, take(mean, at) + offset * pull)
                put(scatter, at, take(scatter, at) + offset * gain * offset)


@kernel
def add_incomplete_rows(
    values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments
) -> None:
    """Do as `add_complete_rows` for values that may be NaN. `target` keeps column weights."""
    cell_rows, cell_weight, mean, scatter, column_weight, _ = target
    n_rows = len(cell)
    n_columns = values.shape[1]
    tiny = filled(values, 1e-300)
    for row in range(n_rows):
        ahead_at = take(cell, min(row + _ROWS_AHEAD, n_rows - 1)) * n_columns
        for j in range(0, min(n_columns, _MAX_PREFETCHED_COLUMNS), DOUBLE_LANES):
            prefetch(mean, ahead_at + j)
            prefetch(scatter, ahead_at + j)
            prefetch(column_weight, ahead_at + j)
        c = cell[row]
        if c < 0:
            continue
        row_weight = take(weight, row)
        put(cell_weight, c, take(cell_weight, c) + row_weight)
        put(cell_rows, c, take(cell_rows, c) + 1)

        row_at = row * n_columns
        cell_at = c * n_columns
        if n_columns >= DOUBLE_LANES:
            weights = filled(values, row_weight)
            # The last vector may overlap the one before, so it is read first and written last.
            last = n_columns - DOUBLE_LANES
            at = cell_at + last
            x = load(values, row_at + last) - load(origin, last)
            old = (load(column_weight, at), load(mean, at), load(scatter, at))
            last_updated = _with_value(old, x, weights, tiny)
            for j in range(0, n_columns, DOUBLE_LANES):
                at = cell_at + min(j, last)
                updated = last_updated
                if j < last:
                    x = load(values, row_at + j) - load(origin, j)
                    old = (load(column_weight, at), load(mean, at), load(scatter, at))
                    updated = _with_value(old, x, weights, tiny)
                new_weight, new_mean, new_scatter = updated
                store(column_weight, at, new_weight)
                store(mean, at, new_mean)
                store(scatter, at, new_scatter)
        else:
            for j in range(n_columns):
                at = cell_at + j
                offset = take(values, row_at + j) - take(origin, j) - take(mean, at)
                old_weight = take(column_weight, at)
                if offset == offset:
                    move = offset * (row_weight / (old_weight + row_weight))
                    put(column_weight, at, old_weight + row_weight)
                    put(mean, at, take(mean, at) + move)
                    put(scatter, at, take(scatter, at) + move * old_weight * offset)


@helper
def _with_value(old: tuple[Any, Any, Any], x: Any, weight: Any, tiny: Any) -> tuple[Any, Any, Any]:
    """Return the vectors (weight, mean, scatter) after `x` has joined `old`, where it is known."""
    old_weight, mean, scatter = old
    known_weight = where_known(x, weight)
    new_weight = old_weight + known_weight
    offset = known_difference(x, mean)
    move = offset * (known_weight / greater(new_weight, tiny))
    return new_weight, mean + move, multiply_add(move * old_weight, offset, scatter)


@kernel
def add_moments(  # noqa: C901, PLR0912 (a call for each cell would cost speed)
    source: Moments, cell: Ints, target: Moments, offsets: Floats
) -> None:
    """Add entry i of `source` to cell `cell[i]` of `target`, unless that is -1.

    The source may lack scatter, column weights and cross; the target has every part that the source
    has. `offsets` (n_columns,) is scratch.
    """
    cell_rows, cell_weight, mean, scatter, column_weight, cross = target
    n_columns = mean.shape[1]
    for i in range(len(cell)):
        c = cell[i]
        if c < 0:
            continue
        weight = source.weight[i]
        pull = weight / (cell_weight[c] + weight)
        gain = cell_weight[c] * pull
        cell_weight[c] += weight
        cell_rows[c] += source.rows[i]

        # Move the mean, and add the scatter between the two means.
        if len(column_weight):
            for j in range(n_columns):
                known_weight = source.column_weight[i, j] if len(source.column_weight) else weight
                old_weight = column_weight[c, j]
                column_pull = offset = 0.0
                if known_weight > 0:
                    column_pull = known_weight / (old_weight + known_weight)
                    offset = source.mean[i, j] - mean[c, j]
                column_gain = old_weight * column_pull
                column_weight[c, j] = old_weight + known_weight
                mean[c, j] += offset * column_pull
                scatter[c, j] += offset * column_gain * offset
                # Scaled so that the diagonal of the cross grows just as the scatter does.
                offsets[j] = (
                    offset * (column_gain / gain) ** 0.5 if len(cross) and gain > 0 else 0.0
                )
        else:
            for j in range(n_columns):
                offsets[j] = source.mean[i, j] - mean[c, j]
                mean[c, j] += offsets[j] * pull
                scatter[c, j] += offsets[j] * gain * offsets[j]

        # Add the scatter inside the source, and then do both for the full matrix.
        if len(source.scatter):
            for j in range(n_columns):
                scatter[c, j] += source.scatter[i, j]
        if len(cross):
            for j in range(n_columns):
                line = cross[c, j]
                factor = offsets[j] * gain
                for other in range(n_columns):
                    line[other] += factor * offsets[other]
                if len(source.cross):
                    for other in range(n_columns):
                        line[other] += source.cross[i, j, other]


@kernel
def count_levels(  # noqa: C901 (a call for each cell would cost speed)
    codes: Ints,
    weight: Floats,
    cell: Ints,
    starts: Ints,
    levels: Ints,
    counts: Floats,
    order: Ints,
    sums: Floats,
) -> None:
    """Write each cell's weight at each level, as the CSR matrix (counts, levels, starts).

    codes: (n_rows, n_categorical). -1 adds nothing.
    weight, cell: (n_rows,). Cell -1 adds nothing.
    starts: (n_cells + 2,), which comes zeroed. Its last entry is spare.
    levels, counts: with room for the matrix's entries, and one more.
    order: (n_rows,), scratch.
    sums: (n_levels + 1,), zeroed scratch. A code's sum is at code + 1.
    """
    # A counting sort, after which cell c has the rows order[starts[c]:starts[c + 1]].
    for row in range(len(cell)):
        put(starts, cell[row] + 2, take(starts, cell[row] + 2) + (cell[row] >= 0))
    for c in range(2, len(starts)):
        starts[c] += starts[c - 1]
    for row in range(len(cell)):
        if cell[row] >= 0:
            place = take(starts, cell[row] + 1)
            put(order, place, row)
            put(starts, cell[row] + 1, place + 1)

    n_categorical = codes.shape[1]
    last_place = max(starts[-1] - 1, 0)
    start = n_entries = 0
    for c in range(len(starts) - 2):
        stop = starts[c + 1]
        for i in range(start, stop):
            row_ahead = take(order, min(i + _ROWS_AHEAD, last_place))
            prefetch(codes, row_ahead * n_categorical)
            prefetch(weight, row_ahead)
            row = take(order, i)
            for at in range(row * n_categorical, (row + 1) * n_categorical):
                slot = take(codes, at) + 1
                put(sums, slot, take(sums, slot) + take(weight, row))

        # Look for the sums among all levels or among the cell's codes, whichever are fewer.
        if len(sums) <= (stop - start) * n_categorical:
            for level in range(len(sums) - 1):
                n_entries = _move_sum(sums, level, levels, counts, n_entries)
        else:
            for i in range(start, stop):
                row = take(order, i)
                for at in range(row * n_categorical, (row + 1) * n_categorical):
                    put(sums, 0, 0.0)  # Gaps get no entry.
                    n_entries = _move_sum(sums, take(codes, at), levels, counts, n_entries)

        # From here on, this part of `starts` points into the matrix.
        starts[c + 1] = n_entries
        start = stop


@helper
def _move_sum(sums: Floats, level: int, levels: Ints, counts: Floats, n_entries: int) -> int:
    """Move a level's sum to the end of the matrix, and return the new number of entries.

    A sum of zero is written but not counted, since a branch on it could not be predicted.
    """
    total = take(sums, level + 1)
    put(levels, n_entries, level)
    put(counts, n_entries, total)
    put(sums, level + 1, 0.0)
    return n_entries + (total != 0)
