"""The arithmetic of tiles: the parts of each axis, the levels in each part, and tile numbers."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints


class TilesByKind(NamedTuple):
    """How many tiles each kind of column makes. Their product is the cluster's number of tiles."""

    numeric: float
    categorical: float


def parts_per_axis(spread: Floats, importance: Floats, tiles: float) -> Ints:
    """Return each axis's number of parts, whose product is about `tiles`.

    An axis gets more parts the larger its spread (a deviation or an entropy) and its importance.
    spread, importance: (n_axes,)
    """
    if not len(spread):
        return np.zeros(0, np.int64)
    emphasis = 1 + importance * spread / (spread.sum() or 1.0)
    log_tiles_left = math.log(max(tiles, 1.0)) - np.log(emphasis).sum()
    parts = emphasis * math.exp(log_tiles_left / len(spread))
    return np.maximum(np.floor(parts + 0.5), 1).astype(np.int64)


def tiles_by_kind(rows: float, rows_per_tile: float, emphasis: float) -> TilesByKind:
    """Share out a cluster's tiles between numbers and categories. `emphasis` is the numbers'."""
    # Within these bounds, each kind has at least one tile.
    min_emphasis = min(rows_per_tile / (rows + rows_per_tile), 0.5)
    emphasis = min(max(emphasis, min_emphasis), 1 - min_emphasis)
    odds = emphasis / (1 - emphasis)
    tiles = rows / rows_per_tile
    return TilesByKind(numeric=math.sqrt(tiles * odds), categorical=math.sqrt(tiles / odds))


def balance(shares: Floats, parts: int) -> Ints:
    """Return each level's part: the heaviest level not yet placed goes to the lightest part.

    shares: (n_levels,)
    """
    part_of_level = np.empty(len(shares), np.int64)
    lightest_first = [(0.0, part) for part in range(parts)]
    heaviest_levels = np.argsort(-shares, kind="stable")
    for level, share in zip(heaviest_levels, shares[heaviest_levels].tolist(), strict=True):
        part_share, part = lightest_first[0]
        heapq.heapreplace(lightest_first, (part_share + share, part))
        part_of_level[level] = part
    return part_of_level


def tile_parts(tile: int, parts: Sequence[int] | Ints) -> list[int]:
    """Return a tile's part on each axis. The first axis is its number's most significant digit."""
    digits = []
    for count in reversed(list(parts)):
        tile, digit = divmod(tile, max(int(count), 1))
        digits.append(digit)
    return digits[::-1]


def part_centre(part: int, parts: int) -> float:
    """Return the standard normal score that halves a part's probability."""
    return float(scipy.special.ndtri((part + 0.5) / parts))


def noise_alone_fails(
    rows_per_tile: float, rows: float, accuracy: float, percentage: float
) -> bool:
    """Tell whether this many rows of a true Gaussian would miss the accuracy in too many tiles."""
    relative_noise = math.sqrt(max(1 / rows_per_tile - 1 / rows, 0.0))
    # This `percentage` of the tiles lies within so many deviations of the expected count.
    deviations = scipy.special.ndtri(0.5 + percentage / 2)
    return bool(deviations * relative_noise >= 1 - accuracy)
