"""Compressing a huge row group on several cores. It can only be decoded in order, so its rows are shared out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import dask.threaded
import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.sources.decode import Decoded
from dask_scalable.sources.table import partition_rows
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.compress import CompressionPolicy, Quantizer
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vocabulary import Vocabulary

Compress = Callable[[Iterable[Decoded], Quantizer | None, np.random.Generator], Summary]

# Fixed, so that the result does not depend on the threads. Decoding could not feed many more.
_FIRST_SLICES, _SLICES_AT_A_TIME = 2, 4


def compress_in_slices(
    batches: Iterator[Decoded],
    compress: Compress,
    policy: CompressionPolicy,
    quantizer: Quantizer | None,
    random: np.random.Generator,
    threads: int,
) -> Summary:
    """Some slices are compressed while the next are decoded. Without a `quantizer`, the rows so far give one."""
    slices, summary = _slices(batches), None
    is_own = quantizer is None and not policy.settings.is_by_rule
    wave, cell_of_word = list(islice(slices, _FIRST_SLICES)), None
    while wave:
        last, seeds = wave[-1][-1], random.spawn(len(wave))
        work: list[Callable[[], Any]] = [lambda: list(islice(slices, _SLICES_AT_A_TIME))]
        work += [partial(compress, own, quantizer, seed) for own, seed in zip(wave, seeds, strict=True)]
        graph = {("slice", number): (task,) for number, task in enumerate(work)}
        wave, *parts = dask.threaded.get(graph, list(graph), num_workers=threads)
        if cell_of_word is None or summary is None:
            summary = policy.merge(*filter(None, [summary, *parts]))
        else:
            summary = _with_parts(summary, parts, cell_of_word, policy)
        if is_own and wave and summary.rows > policy.budget.cells:
            quantizer, cell_of_word = _quantizer_of(summary, last.vocabulary, policy)
    assert summary is not None
    # Each batch has the totals of all before it.
    return replace(summary, totals=summary.geometry.extend_totals(last.totals))


def _slices(batches: Iterator[Decoded]) -> Iterator[list[Decoded]]:
    held: list[Decoded] = []
    for decoded in batches:
        held.append(decoded)
        if sum(len(own.rows) for own in held) >= partition_rows(4 * decoded.rows.values.shape[1]):
            yield held
            held = []
    yield from [held] * bool(held)


def _quantizer_of(summary: Summary, vocabulary: Vocabulary, policy: CompressionPolicy) -> tuple[Quantizer, Ints]:
    """For rows in the decoder's `vocabulary`, of which the summary may have folded some. Also each word's cell."""
    projection = Projection.for_cells(summary.cells, summary, policy.standard)
    codebook, cells = build_codebook(summary.cells, projection, np.zeros(len(summary.cells), np.int64), 0)
    if vocabulary.columns:
        projection = replace(projection, level_points=projection.level_points[vocabulary.levels_in(summary.vocabulary)])
    whole = summary.whole.with_levels(summary.vocabulary.levels_in(vocabulary), len(vocabulary))
    return Quantizer(summary.origin, vocabulary, summary.geometry, whole, projection, codebook, None), cells


def _with_parts(summary: Summary, parts: list[Summary], cell_of_word: Ints, policy: CompressionPolicy) -> Summary:
    parts = [replace(part, word=np.where(part.word < 0, -1, cell_of_word[part.word])) for part in parts]
    joined = combine([replace(summary, word=np.arange(len(summary.cells))), *parts])
    return policy.merge(replace(joined, word=np.full(len(joined.cells), -1)))
