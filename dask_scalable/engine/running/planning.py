"""Which partitions a scan reads, and in which rounds."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from dask_scalable.settings import Settings
from dask_scalable.sources.table import Partition, Table

LARGEST_ROUND, ROUND_OF_A_STREAM = 4096, 4
_PARTS_IF_STOPPING, _FEWEST_ROWS, _ONE_ROUND = 128, 2000, 4


class Plan(NamedTuple):
    partitions: Iterable[Partition]  # a list, unless the table is a stream
    sizes: list[int]  # of the rounds; none for a stream
    beyond: list[Partition]  # those past a limit on rows or fraction
    limit: str  # the setting of that limit


def plan_of(table: Table, width: int, settings: Settings) -> Plan:
    shares = [settings.scan.fraction or 1.0]
    if settings.scan.max_rows and table.is_exact and table.rows:
        shares.append(settings.scan.max_rows / table.rows)
    share = min(shares)
    limit = "fraction" if share == shares[0] else "max_rows"
    most_rows = max(
        int(table.rows * (1 if settings.scan.scan == "sample" else share)) // _PARTS_IF_STOPPING,
        _FEWEST_ROWS,
    )
    if not table.rows:
        most_rows = (
            max((settings.scan.max_rows or 0) // 16, _FEWEST_ROWS) if settings.scan.max_rows else 0
        )
    seed = None if settings.scan.scan == "sequential" else settings.model.seed
    partitions = table.partitions(width, seed, most_rows if settings.scan.may_stop_early else None)
    if not isinstance(partitions, list):
        return Plan(
            (replace(p, fraction=share, seed=settings.model.seed) for p in partitions),
            [],
            [],
            limit * (share < 1),
        )
    partitions, count = (
        [replace(partition, seed=settings.model.seed) for partition in partitions],
        len(partitions),
    )
    if settings.scan.scan == "sample":
        partitions = [replace(partition, fraction=share) for partition in partitions]
    elif share < 1:
        rows = np.cumsum([partition.rows or 1 for partition in partitions])
        if not (count := int(np.searchsorted(rows, share * rows[-1] + 1e-6, side="right"))):
            count, partitions[0] = (
                1,
                replace(partitions[0], fraction=float(share * rows[-1] / rows[0])),
            )
    return Plan(
        partitions[:count],
        round_sizes(count, settings.scan.may_stop_early),
        partitions[count:],
        limit * (share < 1),
    )


def round_sizes(partitions: int, may_stop: bool = False) -> list[int]:
    """Small rounds first, so that a code book exists early; then large ones, to fill a cluster."""
    first = max(partitions // 32, 1)
    if may_stop:
        wanted: Iterable[int] = repeat(first)
    elif partitions <= _ONE_ROUND:
        return [partitions]
    else:
        # The first two have no code book, and cost twice as much for each row.
        wanted = chain([first, 2 * first, 6 * first], repeat(max(partitions // 4, 16)))
    sizes: list[int] = []
    for size in wanted:
        if not (left := partitions - sum(sizes)):
            break
        sizes.append(left if left < 1.5 * min(size, LARGEST_ROUND) else min(size, LARGEST_ROUND))
    return sizes
