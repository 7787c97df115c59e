"""Drawing rows from a summary, and ordering them by a hash of their values.

So the same rows give the same evidence, whatever their order and their files were.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.selection import tuning
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

# A sample of up to this many times the rows wanted is taken whole, if it holds the whole table.
_WORTH_THINNING = 1.25


class DistinctRows(NamedTuple):
    """Scaled rows without their copies, whose weight they have, in the order of their hashes."""

    rows: Rows
    n_copies: Ints  # (n_rows,) each row itself included


def draw_rows(summary: Summary, space: Space, n_rows: int, random: np.random.Generator) -> Rows:
    """Return about `n_rows` rows, not yet scaled, whose weights make them stand for the table.

    Every stratum of the table gives some, so that rare groups are among them.
    """
    sample = summary.sample
    if len(sample) == summary.rows <= _WORTH_THINNING * n_rows:
        return sample.rows
    if len(sample):
        # Cells so coarse that only the rare ones lack sampled rows.
        n_strata = np.clip(len(sample) // tuning.SAMPLED_ROWS_PER_STRATUM, *tuning.STRATA_RANGE)
    else:
        n_strata = len(summary.cells)
    n_strata = min(n_strata, n_rows // tuning.MIN_ROWS_PER_STRATUM)
    strata = shrink(summary, int(n_strata), is_standardised=True).summary
    return _from_each_cell(strata, space, n_rows, random)


def _from_each_cell(
    summary: Summary, space: Space, n_rows: int, random: np.random.Generator
) -> Rows:
    """Take sampled rows from each cell. One that has too few gives rows drawn from its moments."""
    cells = summary.cells
    sample = summary.sample
    n_sampled = np.bincount(sample.cell, minlength=len(cells))
    fair_share = np.round(n_rows * cells.weight / cells.weight.sum())
    n_wanted = np.maximum(fair_share, tuning.MIN_ROWS_PER_STRATUM)
    n_wanted = np.minimum(n_wanted, cells.rows).astype(np.int64)
    has_enough = n_sampled >= np.minimum(n_wanted, tuning.MIN_ROWS_PER_STRATUM // 2)

    by_cell = np.lexsort((sample.key, sample.cell))
    rank_in_cell = np.arange(len(by_cell)) - np.repeat(np.cumsum(n_sampled) - n_sampled, n_sampled)
    picks = by_cell[rank_in_cell < np.where(has_enough, n_wanted, 0)[sample.cell[by_cell]]]
    cell_of_made_up = np.repeat(np.arange(len(cells)), np.where(has_enough, 0, n_wanted))
    made_up = _made_up_rows(cells.take(cell_of_made_up), space, random)

    rows = Rows.concat([sample.rows.take(picks), made_up])
    cell = np.concatenate([sample.cell[picks], cell_of_made_up])
    drawn_weight = np.bincount(cell, rows.weight)
    return replace(rows, weight=rows.weight * cells.weight[cell] / drawn_weight[cell])


def _made_up_rows(cells: Cells, space: Space, random: np.random.Generator) -> Rows:
    """Draw one row from each cell's Gaussian, its gaps and its shares of the levels."""
    noise = random.standard_normal(cells.mean.shape) * np.sqrt(cells.variance)
    values = space.origin + (cells.mean + noise)
    is_gap = random.random(values.shape) * cells.weight[:, None] >= cells.known_weight
    values[is_gap] = np.nan

    codes = np.full((len(cells), space.vocabulary.n_columns), -1, np.int32)
    if cells.counts is not None:
        # Of exponential clocks, each as fast as its level's share, the first to ring picks a level
        # by its share. It is written last.
        entries = cells.shares.tocoo()
        order = np.argsort(-random.exponential(size=entries.nnz) / entries.data, kind="stable")
        level = entries.col[order]
        codes[entries.row[order], space.vocabulary.column_of[level]] = level
    return Rows(values, codes, np.ones(len(cells)), bool(is_gap.any()))


def distinct_rows(rows: Rows, space: Space, random: np.random.Generator) -> DistinctRows:
    """Join the copies among rows that are not yet scaled, and shuffle the rest by their values."""
    _, first, which, n_copies = np.unique(
        _hashes(rows, random), return_index=True, return_inverse=True, return_counts=True
    )
    distinct = replace(rows.take(first), weight=np.bincount(which, rows.weight))
    return DistinctRows(space.scaled(distinct), n_copies)


def _hashes(rows: Rows, random: np.random.Generator) -> Ints:
    """Return a seeded 64-bit hash of each row's values: (n_rows,)."""
    # Every NaN becomes the same one, and so do both zeros.
    values = np.where(np.isnan(rows.values), np.nan, rows.values + 0.0)
    hashes = np.zeros(len(rows), np.uint64)
    for words in (values.view(np.uint64), rows.codes.astype(np.uint64)):
        salts = random.integers(2**64, size=words.shape[1], dtype=np.uint64)
        hashes += _mixed(np.add(words, salts, out=words)).sum(axis=1, dtype=np.uint64)
    return hashes


def _mixed(words: Ints) -> Ints:
    """Scramble 64-bit words in place, as SplitMix64 does."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words


def observations(distinct: DistinctRows, random: np.random.Generator) -> Ints:
    """Return the distinct row behind each independent observation, in random order.

    A join repeats all rows about equally often, which adds no evidence. A row that is commoner
    than the usual one has really been seen more often.
    """
    n_copies = distinct.n_copies
    usual_copies = min(np.median(n_copies), n_copies.sum() / tuning.MIN_OBSERVATIONS)
    n_seen = np.maximum(np.rint(n_copies / max(usual_copies, 1.0)), 1).astype(np.int64)
    return random.permutation(np.repeat(np.arange(len(n_copies)), n_seen))


class PickedRows(NamedTuple):
    """Some rows' positions, and weights by which they stand for all."""

    picks: Ints
    weight: Floats


def pick_by_weight(weight: Floats, n_rows: int, random: np.random.Generator) -> PickedRows:
    """Pick up to `n_rows` rows, each as likely as its weight, by priority sampling."""
    if len(weight) <= n_rows:
        return PickedRows(np.arange(len(weight)), weight)
    priority = weight / (1 - random.random(len(weight)))
    threshold = np.partition(priority, -n_rows - 1)[-n_rows - 1]
    picks = np.flatnonzero(priority > threshold)
    return PickedRows(picks, np.maximum(weight[picks], threshold))
