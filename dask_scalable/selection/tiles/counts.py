"""Classify and sort: rows become (cluster, tile) keys, and sorted runs of counted keys merge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.tiles import BINS, assign_tiles
from dask_scalable.models.base import Statistics
from dask_scalable.selection.evidence.view import View
from dask_scalable.selection.tiles.far_rows import FarRows, outlier_distances
from dask_scalable.selection.tiles.tiling import Tiling
from dask_scalable.summary.rows import Rows


class TileCounts(NamedTuple):
    """The weight of the rows in each tile that has any, and in each bin of the histograms."""

    key: Ints  # (n_keys,) cluster * MAX_TILES + tile, ascending
    weight: Floats  # (n_keys,)
    squared_weight: Floats  # (k,) summed over a cluster's rows, which gives its sampling noise
    histogram: Floats  # (k, n_directions, BINS)


class TableTiling(NamedTuple):
    """What a worker needs to count the table's rows in tiles, and to find the furthest."""

    tiling: Tiling
    view: View  # in which the tiles lie
    means: Floats  # (k, d) of the clusters, in the table's scaled space
    variances: Floats  # (k, d)


class TableCounts(NamedTuple):
    """What a pass over the whole table tells the choice of K."""

    counts: TileCounts
    far: FarRows

    @staticmethod
    def of(
        tiles: TableTiling, rows: Rows, label: Ints, random: np.random.Generator
    ) -> "TableCounts":
        """Count one batch of scaled rows, whose clusters are in `label` (n_rows,)."""
        distance = outlier_distances(rows, label, tiles.means, tiles.variances)
        blurred = tiles.tiling.resolution.blurred(tiles.view.seen(rows), random)
        counts = count_tiles(tiles.tiling, blurred, label, random)
        return TableCounts(counts, FarRows.among(rows, distance))

    @staticmethod
    def merged(parts: Sequence["TableCounts"]) -> "TableCounts":
        """Return the counts of all parts together."""
        counts = merge_counts([part.counts for part in parts])
        return TableCounts(counts, FarRows.merged([part.far for part in parts]))


class PassResult(NamedTuple):
    """What an exact pass over the table tells."""

    measurements: list[Statistics]  # one for each model
    table_counts: TableCounts | None  # if they were asked for


class _Run(NamedTuple):
    """Ascending keys, each once, and the weight of each."""

    key: Ints
    weight: Floats


def count_tiles(tiling: Tiling, rows: Rows, label: Ints, random: np.random.Generator) -> TileCounts:
    """Count scaled, blurred rows in the tiles of their clusters, which are in `label` (n_rows,)."""
    k, n_directions, _ = tiling.back.shape
    key = np.empty(len(rows), np.int64)
    histogram = np.zeros((k, n_directions, BINS))
    chance = random.random(len(rows))
    assign_tiles(rows.values, rows.codes, rows.weight, label, chance, tiling.axes, key, histogram)

    if (rows.weight == 1).all():
        # Equal weights need not follow their keys, and short keys alone sort much faster.
        sorted_key = np.sort(key.astype(np.int32)).astype(np.int64)
        run = _sum_equal_keys(sorted_key, rows.weight)
    else:
        run = _sort_and_sum(key, rows.weight)
    squared_weight = np.bincount(label, rows.weight**2, k).astype(np.float64)
    return TileCounts(run.key, run.weight, squared_weight, histogram)


def merge_counts(runs: Sequence[TileCounts]) -> TileCounts:
    """Add up counts that were made with one tiling."""
    keys, weights, squared_weights, histograms = zip(*runs, strict=True)
    run = _sort_and_sum(np.concatenate(keys), np.concatenate(weights))
    return TileCounts(
        key=run.key,
        weight=run.weight,
        squared_weight=np.sum(squared_weights, axis=0),
        histogram=np.sum(histograms, axis=0),
    )


def _sort_and_sum(key: Ints, weight: Floats) -> _Run:
    # The stable sort finds runs that are already sorted, and merges them.
    order = np.argsort(key, kind="stable")
    return _sum_equal_keys(key[order], weight[order])


def _sum_equal_keys(sorted_key: Ints, weight: Floats) -> _Run:
    starts = np.flatnonzero(np.diff(sorted_key, prepend=-1))
    return _Run(sorted_key[starts], np.add.reduceat(weight, starts))
