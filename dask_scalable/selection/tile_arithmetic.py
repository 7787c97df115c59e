"""The arithmetic of tiles: how many parts each axis gets, which values share a part, and tile
numbers.
"""

import heapq
import math
from collections.abc import Sequence

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints


def parts_per_axis(spread: Floats, importance: Floats, tiles: float) -> Ints:
    """About `tiles` in all, with more parts where the deviation or entropy, times the importance,
    is larger.
    """
    if not len(spread):
        return np.zeros(0, np.int64)
    emphasis = 1 + importance * spread / (spread.sum() or 1.0)
    base = math.exp((math.log(max(tiles, 1.0)) - np.log(emphasis).sum()) / len(spread))
    return np.maximum(np.floor(emphasis * base + 0.5), 1).astype(np.int64)


def tiles_by_kind(rows: float, rows_per_tile: float, emphasis: float) -> tuple[float, float]:
    """(numeric tiles, categorical tiles) of a mixed table.

    `emphasis` is the numeric columns' share.
    """
    least = min(rows_per_tile / (rows + rows_per_tile), 0.5)
    emphasis = min(max(emphasis, least), 1 - least)
    odds, tiles = emphasis / (1 - emphasis), rows / rows_per_tile
    return math.sqrt(tiles * odds), math.sqrt(tiles / odds)


def balance(shares: Floats, parts: int) -> Ints:
    """Each value's part: the heaviest value not yet placed goes to the lightest part."""
    order, lightest, dealt = (
        np.argsort(-shares, kind="stable"),
        [(0.0, part) for part in range(parts)],
        [],
    )
    for share in shares[order].tolist():
        filled, part = lightest[0]
        heapq.heapreplace(lightest, (filled + share, part))
        dealt.append(part)
    return np.array(dealt, np.int64)[np.argsort(order)]


def tile_parts(tile: int, parts: Sequence[int] | Ints) -> list[int]:
    """The part on each axis. The first axis is the most significant digit of a tile's number."""
    digits = []
    for count in reversed(list(parts)):
        tile, digit = divmod(tile, max(int(count), 1))
        digits.append(digit)
    return digits[::-1]


def part_centre(part: int, parts: int) -> float:
    """The standard normal score that halves a part's probability."""
    return float(scipy.special.ndtri((part + 0.5) / parts))


def noise_alone_fails(
    rows_per_tile: float, rows: float, accuracy: float, percentage: float
) -> bool:
    """Whether a perfect Gaussian of this many rows would miss the accuracy in too many tiles."""
    return bool(
        scipy.special.ndtri(0.5 + percentage / 2)
        * math.sqrt(max(1 / rows_per_tile - 1 / rows, 0.0))
        >= 1 - accuracy
    )
