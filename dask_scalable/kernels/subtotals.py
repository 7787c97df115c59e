"""Counting rows into a cube's subtotals.

Many real columns have one value in most rows. Those rows are not visited: their line of a table is what the other
lines leave of the known totals.
"""

from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import filled, lanes_of, load, put, store, take

BLOCK = 1024


class Tables(NamedTuple):
    """Table t has a row's cell at start + levels[first] * first_step + levels[second] * second_step.

    The tables of single dimensions come first, and have a second size of 1.
    """

    first: Ints  # the dimension whose commonest level is not visited
    second: Ints
    first_step: Ints
    second_step: Ints
    first_size: Ints
    second_size: Ints
    start: Ints


class Terms(NamedTuple):
    """What a row adds to a summed table: whether some columns are null, and then some columns less their origins."""

    columns: Ints
    nullable: int
    origin: Floats
    of_block: Floats  # scratch, (BLOCK, whole vectors), zeroed
    total: Floats  # of all rows so far


@kernel
def count_cells(
    levels: Ints,
    commonest: Ints,
    tables: Tables,
    values: Floats,
    terms: Terms,
    others: Ints,
    counts: Floats,
    sums: Floats,
) -> None:
    """Add to all lines but those of the `commonest` levels, which may be -1.

    `others` is scratch, (dimensions, BLOCK + 1).
    """
    n, width, lanes = levels.shape[1], sums.shape[1], lanes_of(sums)
    for block in range(0, n, BLOCK):
        size = min(BLOCK, n - block)
        _fill_terms(values, block, size, terms)
        for j in range(len(commonest)):
            found, rows, own = 0, others[j], levels[j, block:]
            for p in range(size):
                put(rows, found, p)
                found += take(own, p) != take(commonest, j)
            rows[BLOCK] = found
        for t in range(len(tables.start)):
            first, second, rows = (
                levels[tables.first[t], block:],
                levels[tables.second[t], block:],
                others[tables.first[t]],
            )
            start, first_step, second_step = (
                tables.start[t],
                tables.first_step[t],
                tables.second_step[t],
            )
            for i in range(0 if start < len(sums) else rows[BLOCK]):
                at = (
                    start
                    + take(first, take(rows, i)) * first_step
                    + take(second, take(rows, i)) * second_step
                )
                put(counts, at, take(counts, at) + 1)
            for i in range(rows[BLOCK] if start < len(sums) else 0):
                p = take(rows, i)
                at = start + take(first, p) * first_step + take(second, p) * second_step
                put(counts, at, take(counts, at) + 1)
                for j in range(0, width, lanes):
                    store(
                        sums,
                        at * width + j,
                        load(sums, at * width + j) + load(terms.of_block, p * width + j),
                    )


@helper
def _fill_terms(values: Floats, block: int, size: int, terms: Terms) -> None:
    out, width = terms.of_block, terms.of_block.shape[1]
    for start in range(0, size, 64):
        for j in range(len(terms.columns)):
            column, origin, is_flag = (
                values[terms.columns[j], block:],
                terms.origin[j],
                j < terms.nullable,
            )
            for p in range(start, min(start + 64, size) if is_flag else start):
                put(out, p * width + j, take(column, p) != take(column, p))
            for p in range(start, start if is_flag else min(start + 64, size)):
                put(
                    out,
                    p * width + j,
                    take(column, p) - origin if take(column, p) == take(column, p) else 0.0,
                )
    for j in range(0, width, lanes_of(out)):
        total = filled(out, 0.0)
        for p in range(size):
            total = total + load(out, p * width + j)
        store(terms.total, j, load(terms.total, j) + total)


@kernel
def fill_commonest(commonest: Ints, tables: Tables, total: Floats, cells: Floats) -> None:
    """Set the lines that `count_cells` leaves out, in as many tables as `cells` (cells, terms) has."""
    width = cells.shape[1]
    for t in range(len(tables.start)):
        start, first_step, second_step = (
            tables.start[t],
            tables.first_step[t],
            tables.second_step[t],
        )
        left_out = commonest[tables.first[t]]
        for b in range(tables.second_size[t] if start < len(cells) else 0):
            whole = total if t < len(commonest) else cells[tables.start[tables.second[t]] + b]
            at = (start + left_out * first_step + b * second_step) * width
            for j in range(width):
                put(cells, at + j, take(whole, j))
            for a in range(tables.first_size[t]):
                for j in range(0 if a == left_out else width):
                    put(
                        cells,
                        at + j,
                        take(cells, at + j)
                        - take(cells, at + (a - left_out) * first_step * width + j),
                    )
