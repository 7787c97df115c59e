"""What the workers do in a round: compress each partition, and merge the summaries."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.running.passes import ChunkPlace, Pass, SliceJoiner
from dask_scalable.features.features import Features
from dask_scalable.sources.decoding.captions import CaptionStore
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.table import Partition
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.compress import Compressor
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.quantizer import CodebookPlacer, Quantizer
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

# A huge partition renews its code book when it has this many new rows for each old one.
_GROWTH_FOR_A_NEW_CODEBOOK = 1.9
_COMPRESSION_STREAM = 1


@dataclass(frozen=True)
class CompressPass(Pass[Summary]):
    """One round of the scan."""

    features: Features
    policy: CompressionPolicy
    quantizer: Quantizer | None  # None until the driver has cells to offer
    rows_so_far: int  # of the table, up to the end of this round
    seed: int

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition in batches of the budget's size."""
        return decode(partition, self.features, self.policy.budget)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Summary:
        """Return the summary of these rows."""
        seed = [self.seed, _COMPRESSION_STREAM, place.partition]
        if place.is_slice:
            seed.append(place.slice)
        random = np.random.default_rng(seed)
        compressor = Compressor(self.policy, self.quantizer, self.rows_so_far, random)
        captions = CaptionStore(self.features.schema.captions)
        for decoded in batches:
            compressor.add(decoded.rows, decoded.vocabulary)
            captions.add(decoded)
        # The last batch has the vocabulary and the totals of all.
        summary = compressor.finish(decoded.vocabulary, decoded.totals)
        return replace(summary, captions=captions.for_rows(summary.shown_ids))

    def combine(self, values: Sequence[Summary]) -> Summary:
        """Return one summary of all, within the budget."""
        return self.policy.merge(*values)

    def slice_joiner(self, partition: Partition) -> SliceJoiner[Summary]:
        """Return a joiner that can make code books of its own."""
        return _SummaryJoiner(replace(self, rows_so_far=max(self.rows_so_far, partition.n_rows)))


class _SummaryJoiner(SliceJoiner[Summary]):
    """Joins the summaries of a huge partition's slices.

    If the driver has sent no quantizer, it acts as a small driver itself: the slices so far give
    a code book for the next, and a new one whenever their rows have about tripled.
    """

    job: CompressPass

    def __init__(self, job: CompressPass) -> None:
        super().__init__(job)
        self._policy = job.policy
        self._makes_codebooks = job.quantizer is None and not job.policy.primary.asks_every_model
        self._basis: Summary | None = None  # what the latest code book was made of
        self._cell_of_word: Ints | None = None  # in the basis

    def add_wave(self, values: Sequence[Summary], last_batch: DecodedBatch) -> None:
        # `values` is at most one summary, of the rows since the basis.
        self.values = [self._policy.merge(*self.values, *values)]
        self._totals = last_batch.totals
        if self._makes_codebooks and self.values[0].rows > self._rows_for_a_codebook():
            self._basis = self._joined()
            self.values = []
            self._renew_codebook(self._basis, last_batch.vocabulary)

    def result(self) -> Summary:
        summary = self._joined()
        # Each batch has the totals of all before it, so the slices' totals must not be added up.
        return replace(summary, totals=summary.geometry.extend_totals(self._totals))

    def _rows_for_a_codebook(self) -> float:
        if self._basis is None:
            return self._policy.budget.cells
        return _GROWTH_FOR_A_NEW_CODEBOOK * self._basis.rows

    def _joined(self) -> Summary:
        if self._basis is None:
            return self.values[0]
        return self._policy.merge(self._basis.with_parts(self.values, self._cell_of_word))

    def _renew_codebook(self, basis: Summary, vocabulary: Vocabulary) -> None:
        """Quantize later slices by `basis`, which may have folded some of their `vocabulary`."""
        projection = self._policy.primary.projection_of(basis)
        one_cluster = np.zeros(len(basis.cells), np.int64)
        codebook, self._cell_of_word = build_codebook(basis.cells, projection, one_cluster, seed=0)
        if vocabulary.n_columns:
            level_points = projection.level_points[vocabulary.levels_in(basis.vocabulary)]
            projection = replace(projection, level_points=level_points)
        whole = basis.whole.with_levels(basis.vocabulary.levels_in(vocabulary), len(vocabulary))
        placer = CodebookPlacer(codebook, projection)
        quantizer = Quantizer(basis.origin, vocabulary, basis.geometry, whole, placer)
        self.job = replace(self.job, quantizer=quantizer)
