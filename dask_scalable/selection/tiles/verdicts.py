"""Which tiles and clusters fail, and where a new cluster should start."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.features.space import sums_within_columns
from dask_scalable.kernels.tiles import BIN_WIDTH, BINS, MAX_TILES
from dask_scalable.models.base import TINY
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.tiles.arithmetic import part_centre, tile_parts
from dask_scalable.selection.tiles.counts import TileCounts
from dask_scalable.selection.tiles.tiling import Tiling
from dask_scalable.settings import SelectionSettings

# A value that is exactly at a limit passes, however it was rounded.
_ROUNDING = 1e-12
_BIN_EDGES = (np.arange(1, BINS) - BINS / 2) * BIN_WIDTH
# A Gaussian's share of each bin.
_BIN_SHARES = np.diff([NormalDist().cdf(edge) for edge in _BIN_EDGES], prepend=0.0, append=1.0)


class TileResults(NamedTuple):
    """The verdicts on all clusters. Every field is (k,)."""

    weight: Floats  # of the rows that were counted
    tiles: Ints
    failing: Ints  # the number of tiles that fail
    fails: Mask  # too few of its tiles pass
    lumpy: Mask  # a histogram has too much weight where a Gaussian has less
    worst_tile: Ints
    worst_bin: Ints  # as direction * BINS + bin

    @property
    def nominated(self) -> Mask:
        """Whether each cluster should be tried for a split."""
        return self.fails | self.lumpy

    def take(self, clusters: Ints) -> "TileResults":
        """Return the verdicts on only these clusters, in this order."""
        return TileResults(*(field[clusters] for field in self))

    def joined(self, other: "TileResults") -> "TileResults":
        """Return these verdicts and then the other's."""
        return TileResults(*(np.concatenate(fields) for fields in zip(self, other, strict=True)))


class _ClusterVerdict(NamedTuple):
    """One cluster's entries in `TileResults`."""

    weight: float
    tiles: int
    failing: int
    fails: bool
    lumpy: bool
    worst_tile: int
    worst_bin: int


def run_tile_tests(tiling: Tiling, counts: TileCounts, settings: SelectionSettings) -> TileResults:
    """Compare each cluster's counts with those that its model expects."""
    verdicts = [_test_cluster(tiling, counts, cluster, settings) for cluster in range(len(tiling))]
    return TileResults(*(np.array(field) for field in zip(*verdicts, strict=True)))


def _test_cluster(
    tiling: Tiling, counts: TileCounts, cluster: int, settings: SelectionSettings
) -> _ClusterVerdict:
    probability = tiling.probabilities(cluster)
    start, stop = np.searchsorted(counts.key, [cluster * MAX_TILES, (cluster + 1) * MAX_TILES])
    tile = counts.key[start:stop] % MAX_TILES
    observed = np.bincount(tile, counts.weight[start:stop], len(probability))
    weight = observed.sum()
    expected = weight * probability

    squared_weight = counts.squared_weight[cluster]
    noise = 0.0
    if settings.tile_rule == "telling":
        noise = np.sqrt(squared_weight * probability * np.abs(1 - probability))
    is_failing = failing_tiles(observed, expected, settings.tile_accuracy, noise)

    excess = _excess_in_bins(counts.histogram[cluster], squared_weight, settings.tile_accuracy)
    # As much as the tiles that may fail could hold too many, if each only just failed.
    allowed_excess = (1 - settings.tile_accuracy) * (1 - settings.tile_percentage) * weight
    return _ClusterVerdict(
        weight=weight,
        tiles=len(probability),
        failing=is_failing.sum(),
        fails=(~is_failing).mean() < settings.tile_percentage - _ROUNDING,
        lumpy=bool((excess.sum(axis=1) > allowed_excess).any()),
        worst_tile=worst_tile(observed, expected, is_failing),
        worst_bin=int(excess.argmax()) if excess.size else 0,
    )


def _excess_in_bins(histogram: Floats, squared_weight: float, accuracy: float) -> Floats:
    """Return the weight beyond a Gaussian's in each failing bin of (n_directions, BINS)."""
    expected = histogram.sum(axis=1, keepdims=True) * _BIN_SHARES
    noise = np.sqrt(squared_weight * _BIN_SHARES)
    is_failing = failing_tiles(histogram, expected, accuracy, noise)
    return np.where(is_failing, np.maximum(histogram - expected, 0), 0.0)


def failing_tiles(
    observed: Floats, expected: Floats, accuracy: float, noise: Floats | float = 0.0
) -> Mask:
    """Tell which counts are off by more than the accuracy allows, and than `noise` explains.

    `noise` is the deviation that sampling alone gives a count.
    """
    error = np.abs(observed - expected)
    is_inaccurate = error > (1 - accuracy) * expected * (1 + _ROUNDING)
    is_significant = error > tuning.SIGNIFICANT_DEVIATIONS * noise
    return is_inaccurate & is_significant


def worst_tile(observed: Floats, expected: Floats, failing: Mask) -> int:
    """Return the most overfull tile that fails, or if there is none, the emptiest tile."""
    excess = observed - expected
    if (failing & (excess > 0)).any():
        return int(np.where(failing, excess, -np.inf).argmax())
    return int(excess.argmin())


def split_seeds(tiling: Tiling, verdict: TileResults, model: Mixture) -> Mixture:
    """Return for each component a narrower one in its worst tile.

    If only its histogram failed, the seed is in its worst bin.
    """
    means = model.means.copy()
    shares = model.shares.copy()
    level_column = model.prior.level_column
    for cluster in range(len(model)):
        if verdict.lumpy[cluster] and not verdict.fails[cluster]:
            direction, bin_number = divmod(int(verdict.worst_bin[cluster]), BINS)
            score = (bin_number + 0.5 - BINS / 2) * BIN_WIDTH
            means[cluster] += tiling.back[cluster, direction] * score
        else:
            tile = int(verdict.worst_tile[cluster])
            _move_into_tile(tiling, cluster, tile, means[cluster], shares[cluster], level_column)
    if shares.size:
        shares /= np.maximum(sums_within_columns(shares, level_column), TINY)
    return replace(
        model,
        weights=model.weights / tuning.SEED_WEIGHT_DIVISOR,
        means=means,
        covariances=model.covariances / tuning.SEED_COVARIANCE_DIVISOR,
        shares=shares,
    )


def _move_into_tile(
    tiling: Tiling, cluster: int, tile: int, mean: Floats, shares: Floats, level_column: Ints
) -> None:
    """Move a cluster's `mean` (d,) and `shares` (n_levels,) to one of its tiles, in place."""
    axes = tiling.axes
    n_directions = tiling.back.shape[1]
    for axis, part in enumerate(tile_parts(tile, axes.parts[cluster])):
        n_parts = axes.parts[cluster, axis]
        if n_parts <= 1:
            continue
        if axis < n_directions:
            mean += tiling.back[cluster, axis] * part_centre(part, n_parts)
        else:
            is_in_column = level_column == axes.column[cluster, axis - n_directions]
            is_in_other_part = axes.level_part[cluster] != part
            shares[is_in_column & is_in_other_part] /= tuning.SEED_OTHER_LEVELS_DIVISOR
