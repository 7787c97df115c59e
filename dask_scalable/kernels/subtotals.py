"""Counting rows into a cube's subtotals, which are tables by one or two dimensions.

Many real columns have one value in most rows. Those rows are not visited: their line of a table is
what the other lines leave of the known totals.
"""

from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import filled, lanes_of, load, put, store, take

BLOCK_ROWS = 1024  # rows at a time
_TRANSPOSED_ROWS = 64  # rows at a time, from columns to terms


class SubtotalLayout(NamedTuple):
    """Where the cells of all tables lie in one flat array. Each field is (n_tables,).

    A row's cell is at `start + levels[first] * first_step + levels[second] * second_step`. The
    tables of single dimensions come first, and have a second size of 1.
    """

    first: Ints  # the dimension whose commonest level is not visited
    second: Ints  # the other dimension
    first_step: Ints
    second_step: Ints
    first_size: Ints  # the number of levels
    second_size: Ints
    start: Ints


class SummedTerms(NamedTuple):
    """What a row adds to a table that keeps sums.

    The first `nullable` terms are 1 where their column is null. The others are their column's value
    less its origin.
    """

    columns: Ints  # (n_terms,)
    nullable: int
    origin: Floats  # (n_terms,)
    of_block: Floats  # (BLOCK, width), zeroed scratch; the width is n_terms in whole vectors
    total: Floats  # (width,): of all rows so far


@kernel
def count_cells(
    levels: Ints,
    commonest: Ints,
    tables: SubtotalLayout,
    values: Floats,
    terms: SummedTerms,
    others: Ints,
    counts: Floats,
    sums: Floats,
) -> None:
    """Add rows to `terms.total`, and to all lines of the tables but those of the commonest levels.

    levels: (n_dimensions, n_rows)
    commonest: (n_dimensions,), the level to leave out, or -1 for none.
    values: (n_columns, n_rows)
    others: (n_dimensions, BLOCK + 1), scratch.
    counts: (n_cells,), added to.
    sums: (n_summed_cells, width), added to. The tables that keep sums come first.
    """
    n_rows = levels.shape[1]
    width = sums.shape[1]
    lanes = lanes_of(sums)
    for block_start in range(0, n_rows, BLOCK_ROWS):
        n_block = min(BLOCK_ROWS, n_rows - block_start)
        _fill_terms(values, block_start, n_block, terms)

        # For each dimension, list the rows at other levels. The last entry is their number.
        for dimension in range(len(commonest)):
            rows = others[dimension]
            row_levels = levels[dimension, block_start:]
            n_listed = 0
            for row in range(n_block):
                put(rows, n_listed, row)
                n_listed += take(row_levels, row) != take(commonest, dimension)
            rows[BLOCK_ROWS] = n_listed

        for table in range(len(tables.start)):
            first = levels[tables.first[table], block_start:]
            second = levels[tables.second[table], block_start:]
            rows = others[tables.first[table]]
            start = tables.start[table]
            first_step = tables.first_step[table]
            second_step = tables.second_step[table]
            keeps_sums = start < len(sums)
            if keeps_sums:
                for i in range(rows[BLOCK_ROWS]):
                    row = take(rows, i)
                    cell = start + take(first, row) * first_step + take(second, row) * second_step
                    put(counts, cell, take(counts, cell) + 1)
                    for j in range(0, width, lanes):
                        at = cell * width + j
                        store(sums, at, load(sums, at) + load(terms.of_block, row * width + j))
            else:
                for i in range(rows[BLOCK_ROWS]):
                    row = take(rows, i)
                    cell = start + take(first, row) * first_step + take(second, row) * second_step
                    put(counts, cell, take(counts, cell) + 1)


@helper
def _fill_terms(values: Floats, block_start: int, n_block: int, terms: SummedTerms) -> None:
    """Write the terms of a block's rows to `terms.of_block`, and add them to `terms.total`."""
    out = terms.of_block
    width = out.shape[1]
    for start in range(0, n_block, _TRANSPOSED_ROWS):
        stop = min(start + _TRANSPOSED_ROWS, n_block)
        for term in range(len(terms.columns)):
            column = values[terms.columns[term], block_start:]
            origin = terms.origin[term]
            if term < terms.nullable:
                for row in range(start, stop):
                    value = take(column, row)
                    put(out, row * width + term, value != value)
            else:
                for row in range(start, stop):
                    value = take(column, row)
                    put(out, row * width + term, value - origin if value == value else 0.0)

    for j in range(0, width, lanes_of(out)):
        total = filled(out, 0.0)
        for row in range(n_block):
            total = total + load(out, row * width + j)
        store(terms.total, j, load(terms.total, j) + total)


@kernel
def fill_commonest(commonest: Ints, tables: SubtotalLayout, total: Floats, cells: Floats) -> None:
    """Set the lines that `count_cells` leaves out, to their margin less the other lines.

    total: (width,), of all rows. It is the margin of the tables of single dimensions, and those
        are the margins of the rest.
    cells: (n_cells, width), written. Tables that start past its end are skipped.
    """
    width = cells.shape[1]
    for table in range(len(tables.start)):
        start = tables.start[table]
        if start >= len(cells):
            continue
        first_step = tables.first_step[table]
        second_step = tables.second_step[table]
        left_out = commonest[tables.first[table]]
        is_single = table < len(commonest)
        for second_level in range(tables.second_size[table]):
            margin = (
                total if is_single else cells[tables.start[tables.second[table]] + second_level]
            )
            line_start = start + second_level * second_step
            at = (line_start + left_out * first_step) * width
            for j in range(width):
                put(cells, at + j, take(margin, j))
            for first_level in range(tables.first_size[table]):
                if first_level == left_out:
                    continue
                other_at = (line_start + first_level * first_step) * width
                for j in range(width):
                    put(cells, at + j, take(cells, at + j) - take(cells, other_at + j))
