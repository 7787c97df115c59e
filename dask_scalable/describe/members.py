"""The sizes and the figures of each cluster's members: the rows to which `predict` gives its label.

A model's own sums will not do. A mixture counts a row in part for several clusters, no model counts
the gaps of its categories, and outliers are kept out of the fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, round_to_total
from dask_scalable.models.expansion import label_cells
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.membership import Membership
from dask_scalable.notes import Note
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.vocabulary import Vocabulary

# Sums of weights are rounded, so a share that is this near to 0 or 1 is taken for that.
_ROUNDING = 1e-10

_ROWS_TO_CHECK_SIZES = 1000
# If more rows than this change their cluster, many sizes are off by over a tenth.
_MAX_MOVED_SHARE = 0.04


class ClusterSizes(NamedTuple):
    """How much of the table `predict` gives to each cluster."""

    rows: list[int]
    shares: Floats  # (k,) of the weight
    are_exact: bool


def cluster_sizes(clustering: Clustering, membership: Callable[[], Membership]) -> ClusterSizes:
    """Count the members if the summary holds every row, and otherwise estimate them."""
    fit = clustering.fit
    summary = clustering.scan.full_summary
    are_exact = summary.is_lossless and not summary.has_cell_per_cluster
    if not (are_exact or _has_soft_members(clustering)):
        # The fit has counted whole rows, and with more care than the sample alone allows.
        shares = fit.weight / fit.weight.sum()
        return ClusterSizes(round_to_total(fit.rows, summary.rows), shares, are_exact)

    labelled = membership()
    k = len(fit.model)
    # The rows of a cell are shared evenly among those that stand for it.
    stands_for = (summary.cells.rows / np.bincount(labelled.cell))[labelled.cell]
    rows = np.bincount(labelled.label, stands_for, k)
    weight = np.bincount(labelled.label, labelled.rows.weight, k)
    return ClusterSizes(round_to_total(rows, summary.rows), weight / weight.sum(), are_exact)


def notes_on_sizes(clustering: Clustering) -> list[Note]:
    """Say so if a scan with one cell a cluster has counted many rows elsewhere than `predict` will.

    Its searches are approximate, and its centres move after the rows are counted.
    """
    summary = clustering.scan.summary
    sample = summary.sample
    if not summary.has_cell_per_cluster or clustering.fit.basis == "pass" or not len(sample):
        return []
    picks = np.arange(0, len(sample), len(sample) // _ROWS_TO_CHECK_SIZES + 1)
    label = clustering.fit.model.label(clustering.space.points_of_rows(sample.rows.take(picks)))
    moved_share = float(np.mean(label != clustering.cell_labels()[sample.cell[picks]]))
    if moved_share <= _MAX_MOVED_SHARE:
        return []
    return [Note.of("rough_sizes", moved_share)]


def _has_soft_members(clustering: Clustering) -> bool:
    """Tell whether the fit counts a row in part for several clusters."""
    fit = clustering.fit
    return fit.family.gaussians(fit.model) is not None


def member_cells(clustering: Clustering, membership: Membership) -> Cells:
    """Return a cell for each cluster, with its members' sums in all of the table's columns.

    A cell of the summary that lies within one cluster adds its exact sums. One that a border cuts
    is shared as its sampled rows are.
    """
    summary = membership.summary
    cells = replace(summary.cells, cross=None)
    k = len(clustering.fit.model)
    if clustering.scan.full_summary.has_cell_per_cluster:
        return cells.grouped(clustering.cell_labels(), k)

    is_cut, cell_label = label_cells(membership.cell, membership.label, len(cells))
    whole_cells = cells.grouped(np.where(is_cut, -1, cell_label), k)
    if not len(summary.sample) and not summary.is_lossless and not _has_soft_members(clustering):
        return _as_fitted(clustering, membership, whole_cells)
    if not is_cut.any():
        return whole_cells

    picks = np.flatnonzero(is_cut[membership.cell])
    rows = membership.rows.take(picks)
    cell = membership.cell[picks]
    if not summary.is_lossless:
        # A cell's exact mean knows of large amounts that its sampled rows have missed.
        sampled = Cells.from_rows(rows, summary.origin, cell, len(cells), n_levels=0)
        values = rows.values + (cells.mean - sampled.mean)[cell]
        rows = replace(rows, values=np.clip(values, summary.totals.low, summary.totals.high))
    label = membership.label[picks]
    parts = Cells.from_rows(rows, summary.origin, label, k, len(summary.vocabulary))
    return Cells.concat([whole_cells, parts]).grouped(np.tile(np.arange(k), 2), k)


def _as_fitted(clustering: Clustering, membership: Membership, whole_cells: Cells) -> Cells:
    """Return the model's own sums, with the gaps of categories that `whole_cells` have.

    Without a sample, nothing shows how a border cuts a cell. The fit may yet have seen that.
    """
    fitted = membership.clusters
    if fitted.counts is None:
        return fitted
    vocabulary = membership.summary.vocabulary
    n_numeric = fitted.mean.shape[1]
    known_shares = 1 - ValueShares.of(whole_cells, vocabulary).gaps[:, n_numeric:]
    known_weight = known_shares[:, vocabulary.column_of[membership.levels]] * fitted.weight[:, None]
    level_weight = fitted.counts.toarray()
    level_weight[:, membership.levels] = clustering.fit.model.shares * known_weight
    return replace(fitted, counts=scipy.sparse.csr_array(level_weight))


class ValueShares(NamedTuple):
    """Shares of all the rows in each of some cells, whether they have the column or not."""

    levels: Floats  # (n_cells, n_levels)
    # (n_cells, n_columns): of the rows that lack each column, the numeric columns first
    gaps: Floats

    @staticmethod
    def of(cells: Cells, vocabulary: Vocabulary) -> "ValueShares":
        """Return the shares in these cells. Those of a cell without rows are all 0."""
        weight = cells.weight[:, None]
        level_weight = np.zeros((len(cells), 0)) if cells.counts is None else cells.counts.toarray()
        category_weight = np.zeros((len(cells), vocabulary.n_columns))
        np.add.at(category_weight.T, vocabulary.column_of, level_weight.T)
        gap_weight = weight - np.hstack([cells.known_weight, category_weight])
        return ValueShares(_shares(level_weight, weight), _shares(gap_weight, weight))


def _shares(part: Floats, whole: Floats) -> Floats:
    """Divide weights, so that none and all come out as exactly 0 and 1."""
    shares = part / np.where(whole > 0, whole, np.inf)
    shares[shares < _ROUNDING] = 0.0
    shares[shares > 1 - _ROUNDING] = 1.0
    return shares
