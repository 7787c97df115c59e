"""Which partitions a scan reads, and in which rounds."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from dask_scalable.settings import ScanSettings
from dask_scalable.sources.table import Partition, Table

# In partitions.
STREAM_ROUND_SIZE = 4
_MAX_ROUND_SIZE = 4096
_MIN_LARGE_ROUND_SIZE = 16
_MAX_FOR_A_SINGLE_ROUND = 4
# A scan that may stop early needs small partitions, so that it has many chances to.
_PARTITIONS_IF_STOPPING = 128
_PARTITIONS_WITHIN_MAX_ROWS = 16  # where the table's size is unknown
_MIN_PARTITION_ROWS = 2000


class Plan(NamedTuple):
    """The order in which a scan reads a table."""

    partitions: Iterable[Partition]  # a list, unless the table is a stream
    round_sizes: list[int]  # in partitions; none for a stream
    beyond_limit: list[Partition]  # not to be read
    limit: str  # the setting that limits the rows, "fraction" or "max_rows", or else ""


def plan_scan(table: Table, width: int, settings: ScanSettings, seed: int) -> Plan:
    """Plan a scan that decodes `width` values of each row."""
    share = settings.fraction or 1.0
    limit = "fraction" if share < 1 else ""
    if (
        settings.max_rows
        and table.has_exact_row_counts
        and settings.max_rows < share * table.n_rows
    ):
        share = settings.max_rows / table.n_rows
        limit = "max_rows"

    order_seed = None if settings.scan == "sequential" else seed
    partitions = table.partitions(width, order_seed, _max_partition_rows(table, settings, share))
    if not isinstance(partitions, list):
        sampled = (replace(partition, fraction=share, seed=seed) for partition in partitions)
        return Plan(sampled, [], [], limit)

    partitions = [replace(partition, seed=seed) for partition in partitions]
    n_read = len(partitions)
    if settings.scan == "sample":
        partitions = [replace(partition, fraction=share) for partition in partitions]
    elif share < 1:
        rows_up_to = np.cumsum([partition.n_rows or 1 for partition in partitions])
        wanted_rows = share * rows_up_to[-1]
        n_read = int(np.searchsorted(rows_up_to, wanted_rows + 1e-6, side="right"))
        if n_read == 0:
            # Even the first partition is too much, so a random part of it is read.
            n_read = 1
            partitions[0] = replace(partitions[0], fraction=float(wanted_rows / rows_up_to[0]))
    sizes = round_sizes(n_read, may_stop=settings.may_stop_early)
    return Plan(partitions[:n_read], sizes, partitions[n_read:], limit)


def _max_partition_rows(table: Table, settings: ScanSettings, share: float) -> int | None:
    """Return a bound on a partition's rows for a scan that may stop early, and else None."""
    if not settings.may_stop_early:
        return None
    if not table.n_rows:
        if settings.max_rows is None:
            return None
        return max(settings.max_rows // _PARTITIONS_WITHIN_MAX_ROWS, _MIN_PARTITION_ROWS)
    visited_rows = table.n_rows if settings.scan == "sample" else int(table.n_rows * share)
    return max(visited_rows // _PARTITIONS_IF_STOPPING, _MIN_PARTITION_ROWS)


def round_sizes(n_partitions: int, may_stop: bool = False) -> list[int]:
    """Return the sizes of a scan's rounds.

    Small ones come first, so that a code book exists early, and then large ones, to fill a
    cluster. A scan that may stop keeps to small ones.
    """
    first = max(n_partitions // 32, 1)
    wanted_sizes: Iterable[int]
    if may_stop:
        wanted_sizes = repeat(first)
    elif n_partitions <= _MAX_FOR_A_SINGLE_ROUND:
        return [n_partitions]
    else:
        # The first two have no code book, and cost twice as much for each row.
        wanted_sizes = chain(
            [first, 2 * first, 6 * first], repeat(max(n_partitions // 4, _MIN_LARGE_ROUND_SIZE))
        )

    sizes = []
    n_left = n_partitions
    for wanted in wanted_sizes:
        if not n_left:
            break
        size = min(wanted, _MAX_ROUND_SIZE)
        # A small remainder is not worth a round of its own.
        sizes.append(n_left if n_left < 1.5 * size else size)
        n_left -= sizes[-1]
    return sizes


def pass_round_size(partitions: Iterable[Partition]) -> int:
    """Return the partitions in each round of a pass that needs no help from the driver."""
    if not isinstance(partitions, list):
        return STREAM_ROUND_SIZE
    return min(max(len(partitions) // 8, _MIN_LARGE_ROUND_SIZE), _MAX_ROUND_SIZE)


def in_rounds(partitions: Iterable[Partition], sizes: Iterable[int]) -> Iterator[list[Partition]]:
    """Group partitions into rounds of these sizes, taking each from a stream only when needed."""
    remaining = iter(partitions)
    for size in sizes:
        members = list(islice(remaining, size))
        if not members:
            return
        yield members


def rows_in(partitions: Iterable[Partition]) -> int:
    """Return the planned rows of these partitions."""
    return sum(partition.n_rows for partition in partitions)
