"""Sharing a huge row group among threads.

It can only be decoded from front to back. So one thread decodes, and hands its rows on in slices.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any

import dask.threaded

from dask_scalable.engine.running.passes import ChunkPlace, Pass, Value
from dask_scalable.sources.decoding.decode import DecodedBatch
from dask_scalable.sources.table import Partition, partition_rows

# Fixed, so that the result does not depend on the threads. Decoding could not feed many more.
_SLICES_IN_FIRST_WAVE = 2
_SLICES_IN_A_WAVE = 4
_SLICE_BYTES = 64 * 10**6


def run_in_slices(job: Pass[Value], number: int, partition: Partition) -> Value:
    """Return a partition's value, working on one wave of slices while the next is decoded."""
    joiner = job.slice_joiner(partition)
    slices = enumerate(_slices(job.read(partition)))

    def decode_wave(n_slices: int) -> list[tuple[int, list[DecodedBatch]]]:
        return list(islice(slices, n_slices))

    wave = decode_wave(_SLICES_IN_FIRST_WAVE)
    # Leaving the pool waits for its threads, so none is still at work after an error.
    with ThreadPoolExecutor(partition.n_threads, "dask-scalable-slice") as pool:
        while wave:
            tasks: list[Any] = [
                partial(joiner.job.chunk, batches, ChunkPlace(number, position, is_slice=True))
                for position, batches in wave
            ]
            # Dask starts with the last task, and decoding takes longest.
            tasks.append(partial(decode_wave, _SLICES_IN_A_WAVE))
            _, last_slice = wave[-1]
            graph = {("slice", position): (task,) for position, task in enumerate(tasks)}
            *values, wave = dask.threaded.get(graph, list(graph), pool=pool)
            joiner.add_wave(values, last_batch=last_slice[-1])
    return joiner.result()


def _slices(batches: Iterator[DecodedBatch]) -> Iterator[list[DecodedBatch]]:
    """Group batches into slices, each a fraction of a usual partition."""
    held: list[DecodedBatch] = []
    for decoded in batches:
        held.append(decoded)
        max_rows = partition_rows(4 * decoded.rows.values.shape[1])
        n_rows = sum(len(member.rows) for member in held)
        n_bytes = sum(member.batch.nbytes for member in held)
        if n_rows >= max_rows or n_bytes >= _SLICE_BYTES:
            yield held
            held = []
    if held:
        yield held
