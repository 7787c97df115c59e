"""Working on a huge row group on several cores. It can only be decoded in order, so its rows are shared out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

import dask.threaded
import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.sources.decoding.decode import Decoded
from dask_scalable.sources.table import Partition, partition_rows
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.compress import CompressionPolicy, Quantizer
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

Value = TypeVar("Value")
Work = Callable[[int, Iterable[Decoded]], Value]  # given a slice's number and its batches
Compress = Callable[[Iterable[Decoded], Quantizer | None, np.random.Generator], Summary]

# Fixed, so that the result does not depend on the threads. Decoding could not feed many more.
_FIRST_SLICES, _SLICES_AT_A_TIME = 2, 4
_SLICE_BYTES = 64 * 10**6


def by_slice(
    partition: Partition, batches: Iterator[Decoded], work: Work[Value]
) -> Iterator[Value]:
    """The results in order. A partition that is not huge is one slice."""
    if not partition.is_huge:
        yield work(0, batches)
        return
    for results, _ in _waves(batches, work, partition.threads):
        yield from results


def _waves(
    batches: Iterator[Decoded], work: Work[Value], threads: int
) -> Iterator[tuple[list[Value], Decoded]]:
    """Some slices are worked on while the next are decoded. Each wave's results come with its last batch."""
    slices = enumerate(_slices(batches))
    wave = list(islice(slices, _FIRST_SLICES))
    # Leaving the pool waits for its threads, so none is still at work after an error.
    with ThreadPoolExecutor(threads, "dask-scalable-slice") as pool:
        while wave:
            # Dask starts with the last, and decoding takes longest.
            tasks = [
                *(partial(work, *own) for own in wave),
                lambda: list(islice(slices, _SLICES_AT_A_TIME)),
            ]
            graph, last = (
                {("slice", number): (task,) for number, task in enumerate(tasks)},
                wave[-1][1][-1],
            )
            *results, wave = dask.threaded.get(graph, list(graph), pool=pool)
            yield results, last


def _slices(batches: Iterator[Decoded]) -> Iterator[list[Decoded]]:
    held: list[Decoded] = []
    for decoded in batches:
        held.append(decoded)
        is_full = sum(len(own.rows) for own in held) >= partition_rows(
            4 * decoded.rows.values.shape[1]
        )
        if is_full or sum(own.batch.nbytes for own in held) >= _SLICE_BYTES:
            yield held
            held = []
    yield from [held] * bool(held)


def compress_in_slices(
    batches: Iterator[Decoded],
    compress: Compress,
    policy: CompressionPolicy,
    quantizer: Quantizer | None,
    seed: Sequence[int],
    threads: int,
) -> Summary:
    """Without a `quantizer`, the rows so far give one, and a new one whenever they have tripled."""
    is_own = quantizer is None and not policy.settings.scan.uses_primary_rule
    basis: Summary | None = None
    since: list[Summary] = []

    def work(number: int, own: Iterable[Decoded]) -> Summary:
        return compress(own, quantizer, np.random.default_rng([*seed, number]))

    def joined() -> Summary:
        return since[0] if basis is None else policy.merge(basis.with_parts(since, cell_of_word))

    for parts, last in _waves(batches, work, threads):
        since = [policy.merge(*since, *parts)]
        if is_own and since[0].rows > (policy.budget.cells if basis is None else 1.9 * basis.rows):
            basis, since = joined(), []
            quantizer, cell_of_word = _quantizer_of(basis, last.vocabulary, policy)
    summary = joined()
    # Each batch has the totals of all before it.
    return replace(summary, totals=summary.geometry.extend_totals(last.totals))


def _quantizer_of(
    summary: Summary, vocabulary: Vocabulary, policy: CompressionPolicy
) -> tuple[Quantizer, Ints]:
    """For rows in the decoder's `vocabulary`, of which the summary may have folded some. Also each word's cell."""
    projection = Projection.for_cells(summary.cells, summary, policy.standard)
    codebook, cells = build_codebook(
        summary.cells, projection, np.zeros(len(summary.cells), np.int64), 0
    )
    if vocabulary.columns:
        projection = replace(
            projection,
            level_points=projection.level_points[vocabulary.levels_in(summary.vocabulary)],
        )
    whole = summary.whole.with_levels(summary.vocabulary.levels_in(vocabulary), len(vocabulary))
    return Quantizer(
        summary.origin, vocabulary, summary.geometry, whole, projection, codebook, None
    ), cells
