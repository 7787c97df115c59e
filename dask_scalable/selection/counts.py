"""Classify and sort: rows become (cluster, tile) keys, and sorted runs of counted keys merge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.tiles import BINS, assign_tiles
from dask_scalable.models.base import Statistics
from dask_scalable.selection.rare import FarRows, outlier_distances
from dask_scalable.selection.tiling import Tiling
from dask_scalable.summary.rows import Rows


class TileCounts(NamedTuple):
    key: Ints  # ascending, each once; empty tiles do not appear
    weight: Floats
    squared_weight: (
        Floats  # (k,) the sum over each cluster's rows, from which its sampling noise follows
    )
    histogram: Floats  # (k, directions, BINS)


class TableCounts(NamedTuple):
    """What a pass over the whole table tells the choice of K."""

    counts: TileCounts
    far: FarRows

    @staticmethod
    def of(tiling: Tiling, rows: Rows, label: Ints, random: np.random.Generator) -> "TableCounts":
        far = FarRows.among(
            rows, outlier_distances(rows, label, tiling.axes.mean, tiling.variances)
        )
        return TableCounts(
            count_tiles(tiling, tiling.resolution.blurred(rows, random), label, random), far
        )

    @staticmethod
    def merged(parts: Sequence["TableCounts"]) -> "TableCounts":
        return TableCounts(
            merge_counts([part.counts for part in parts]),
            FarRows.merged([part.far for part in parts]),
        )


class PassResult(NamedTuple):
    """What an exact pass tells: a measurement for each model, and the tile counts if they were
    asked for.
    """

    measurements: list[Statistics]
    table_counts: TableCounts | None


def count_tiles(tiling: Tiling, rows: Rows, label: Ints, random: np.random.Generator) -> TileCounts:
    """For scaled, blurred rows."""
    key, histogram = np.empty(len(rows), np.int64), np.zeros((*tiling.back.shape[:2], BINS))
    assign_tiles(
        rows.values,
        rows.codes,
        rows.weight,
        label,
        random.random(len(rows)),
        tiling.axes,
        key,
        histogram,
    )
    run = (
        _counted(np.sort(key.astype(np.int32)).astype(np.int64), rows.weight)
        if (rows.weight == 1).all()
        else _sorted_run(key, rows.weight)
    )
    return TileCounts(
        *run, np.bincount(label, rows.weight**2, len(tiling)).astype(np.float64), histogram
    )


def merge_counts(runs: Sequence[TileCounts]) -> TileCounts:
    key, weight, squared_weight, histogram = zip(*runs, strict=True)
    run = _sorted_run(np.concatenate(key), np.concatenate(weight))
    return TileCounts(*run, np.sum(squared_weight, axis=0), np.sum(histogram, axis=0))


def _sorted_run(key: Ints, weight: Floats) -> tuple[Ints, Floats]:
    # The stable sort finds runs that are already sorted, and merges them.
    order = np.argsort(key, kind="stable")
    return _counted(key[order], weight[order])


def _counted(key: Ints, weight: Floats) -> tuple[Ints, Floats]:
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    return key[starts], np.add.reduceat(weight, starts)
