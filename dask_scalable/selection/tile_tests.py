"""Which tiles and clusters fail, and where a new cluster should start."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.features.space import sums_within_columns
from dask_scalable.kernels.tiles import BIN_WIDTH, BINS, MAX_TILES
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection.counts import TileCounts
from dask_scalable.selection.tile_arithmetic import part_centre, tile_parts
from dask_scalable.selection.tiling import Tiling
from dask_scalable.settings import SelectionSettings

_SIGNIFICANT_DEVIATIONS = 3.0
_EDGES = (np.arange(1, BINS) - BINS / 2) * BIN_WIDTH
_BIN_SHARES = np.diff([NormalDist().cdf(edge) for edge in _EDGES], prepend=0.0, append=1.0)


class TileResults(NamedTuple):
    """One entry per cluster."""

    weight: Floats
    tiles: Ints
    failing: Ints
    fails: Mask  # too few of its tiles pass
    lumpy: Mask  # a histogram has too much weight where a Gaussian has less
    worst_tile: Ints
    worst_bin: Ints  # as direction * BINS + bin

    @property
    def nominated(self) -> Mask:
        return self.fails | self.lumpy


def failing_tiles(
    observed: Floats, expected: Floats, accuracy: float, noise: Floats | float = 0.0
) -> Mask:
    """Those off by more than the accuracy allows, and than `noise`, a deviation, explains."""
    error = np.abs(observed - expected)
    return (error > (1 - accuracy) * expected * (1 + 1e-12)) & (
        error > _SIGNIFICANT_DEVIATIONS * noise
    )


def worst_tile(observed: Floats, expected: Floats, failing: Mask) -> int:
    """The fullest failing tile, or if all that fail are too empty, the emptiest."""
    excess = observed - expected
    return int(
        np.where(failing, excess, -np.inf).argmax()
        if (failing & (excess > 0)).any()
        else excess.argmin()
    )


def run_tile_tests(tiling: Tiling, counts: TileCounts, settings: SelectionSettings) -> TileResults:
    found = []
    bounds = np.searchsorted(counts.key, np.arange(len(tiling) + 1) * MAX_TILES)
    telling, accuracy = settings.tile_rule == "telling", settings.tile_accuracy
    for cluster in range(len(tiling)):
        share, run = tiling.probabilities(cluster), slice(bounds[cluster], bounds[cluster + 1])
        observed = np.bincount(counts.key[run] % MAX_TILES, counts.weight[run], len(share))
        weight, squares = observed.sum(), counts.squared_weight[cluster]
        noise = np.sqrt(squares * share * np.abs(1 - share)) if telling else 0.0
        failing = failing_tiles(observed, weight * share, accuracy, noise)
        fails = (~failing).mean() < settings.tile_percentage - 1e-12

        bins = counts.histogram[cluster]
        expected = bins.sum(axis=1, keepdims=True) * _BIN_SHARES
        dense = failing_tiles(
            bins, expected, accuracy, np.sqrt(squares * _BIN_SHARES)
        ) * np.maximum(bins - expected, 0)
        lumpy = (dense.sum(axis=1) > (1 - accuracy) * (1 - settings.tile_percentage) * weight).any()
        worst = worst_tile(observed, weight * share, failing), dense.argmax() if dense.size else 0
        found.append((weight, len(share), failing.sum(), fails, lumpy, *worst))
    return TileResults(*map(np.array, zip(*found, strict=True)))


def split_seeds(tiling: Tiling, verdict: TileResults, model: Mixture) -> Mixture:
    """For each component a narrower one in its worst tile, or in its worst bin if only the
    histogram failed.
    """
    axes, directions = tiling.axes, tiling.back.shape[1]
    means, shares, level_column = model.means.copy(), model.shares.copy(), model.prior.level_column
    for c in range(len(model)):
        if verdict.lumpy[c] and not verdict.fails[c]:
            axis, place = divmod(int(verdict.worst_bin[c]), BINS)
            means[c] += tiling.back[c, axis] * (place + 0.5 - BINS / 2) * BIN_WIDTH
            continue
        for axis, part in enumerate(tile_parts(int(verdict.worst_tile[c]), axes.parts[c])):
            if axes.parts[c, axis] > 1 and axis < directions:
                means[c] += tiling.back[c, axis] * part_centre(part, axes.parts[c, axis])
            elif axes.parts[c, axis] > 1:
                shares[
                    c,
                    (level_column == axes.column[c, axis - directions])
                    & (axes.level_part[c] != part),
                ] /= 4
    if shares.size:
        shares /= np.maximum(sums_within_columns(shares, level_column), 1e-300)
    return replace(
        model,
        weights=model.weights / 3,
        means=means,
        covariances=model.covariances / 2,
        shares=shares,
    )
