"""The weights by which `scale="auto"` keeps a column from counting for more than it tells.

Standardising gives every column the same say. That is too much for a fact that several columns
repeat, and for a flag, whose two values it moves far apart.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.summary.summary import Summary

# Two columns are near copies if each explains this share of the other's variance.
_COPIED_SHARE = 0.9
# Fewer rows can agree as well by chance.
_MIN_ROWS = 50
_MAX_ROWS = 20_000
_MAX_VALUES = 1_000_000
# Beyond this many numbers and levels, no one fact can take much of the say.
_MAX_COMPARED = 1000


class _Scores(NamedTuple):
    """Columns as numbers of mean 0 and length 1: one for a number, and one for each level."""

    values: Floats  # (n_rows, n_scores)
    column: Ints  # (n_scores,) counting the numeric columns first


def flag_weights(summary: Summary) -> Floats:
    """Return the weight of each numeric column (n_numeric,), which is below 1 for a flag.

    A flag has two values. They end up as far apart as two categories are.
    """
    low = summary.totals.low
    span = summary.totals.high - low
    with np.errstate(all="ignore"):
        share = (summary.whole.mean[0] + summary.origin - low) / span
        variance = summary.whole.variance[0] / span**2
    # Only a column whose values all lie at its two ends has so large a variance.
    is_flag = (variance > 0) & np.isclose(variance, share * (1 - share), rtol=1e-6, atol=0.0)
    return np.where(is_flag, 2 * variance, 1.0)


def near_copies(summary: Summary) -> list[list[int]]:
    """Return the sets of columns that tell nearly the same, counting the numeric ones first."""
    n_columns = len(summary.origin) + summary.vocabulary.n_columns
    if len(summary.sample) < _MIN_ROWS or n_columns > _MAX_COMPARED:
        return []
    is_copy = _are_copies(_scores_of(summary), n_columns)
    is_free = np.ones(len(is_copy), bool)
    sets = []
    # The column with most copies goes first, and takes only its own: a chain could drift far.
    for column in np.argsort(-is_copy.sum(axis=1), kind="stable"):
        members = np.flatnonzero(is_copy[column] & is_free)
        if is_free[column] and len(members) > 1:
            sets.append(members.tolist())
            is_free[members] = False
    return sorted(sets)


def _scores_of(summary: Summary) -> _Scores:
    """Return the ranks of the sample's numbers, and a basis for the levels of its categories.

    A few distant groups make the values of unrelated columns agree, but not their ranks.
    """
    n_columns = len(summary.origin) + summary.vocabulary.n_columns
    rows = summary.sample.at_most(min(_MAX_ROWS, _MAX_VALUES // n_columns)).rows
    offsets = np.zeros(rows.values.shape)
    for column, values in enumerate(rows.values.T):
        is_known = ~np.isnan(values)
        _, which, counts = np.unique(values[is_known], return_inverse=True, return_counts=True)
        # Equal values share their mean rank, and the middle rank is zero.
        offsets[is_known, column] = (np.cumsum(counts) - (counts + counts.sum()) / 2)[which]
    blocks = [offsets / np.maximum(np.linalg.norm(offsets, axis=0), 1e-300)]
    columns = list(range(len(summary.origin)))
    for column, codes in enumerate(rows.codes.T, start=len(summary.origin)):
        levels = np.unique(codes)
        # A level for every few rows would explain anything.
        if len(levels) ** 2 <= len(codes) and len(columns) + len(levels) <= _MAX_COMPARED:
            one_hot = codes[:, None] == levels[1:]
            blocks.append(np.linalg.qr(one_hot - one_hot.mean(axis=0)).Q)
            columns += [column for _ in levels[1:]]
    return _Scores(np.hstack(blocks), np.array(columns, np.int64))


def _are_copies(scores: _Scores, n_columns: int) -> Mask:
    """Tell which pairs of columns are near copies: (n_columns, n_columns).

    The measure is the squared correlation, and for categories its mean over their levels.
    """
    is_of_column = 1.0 * (scores.column == np.arange(n_columns)[:, None])
    shared = is_of_column @ (scores.values.T @ scores.values) ** 2 @ is_of_column.T
    sizes = np.maximum(np.bincount(scores.column, minlength=n_columns), 1)
    return np.asarray(shared >= _COPIED_SHARE * np.maximum.outer(sizes, sizes))
