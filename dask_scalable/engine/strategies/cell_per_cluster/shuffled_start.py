"""The start for a very large K, whose rows stay on the workers.

A sample gives coarse clusters. The rows are shuffled into buckets by those, and one task for each
bucket divides its coarse clusters into their share of the K centres.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.running.passes import ChunkPlace, Shuffle
from dask_scalable.engine.strategies.cell_per_cluster.passes import Gathered, GatherPass
from dask_scalable.engine.strategies.cell_per_cluster.start import Started, Starter, StartFrame
from dask_scalable.kernels.products import nearest_by_products
from dask_scalable.models.vectors.two_level import (
    TwoLevelKMeans,
    allot_centres,
    coarse_centres,
    coarse_sample_size,
)
from dask_scalable.sources.decoding.decode import DecodedBatch
from dask_scalable.sources.table import Partition
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vectors import VectorBatch

# Fixed, so that the result does not depend on the number of workers.
_N_BUCKETS = 16
_COARSE_STREAM = 11
_SAMPLING_STREAM = 13


class _CoarseClusters(NamedTuple):
    frame: StartFrame
    centres: Floats  # (n_coarse, n_features)
    heaviest: int  # the cluster that takes rows without any feature


class _Bucket(NamedTuple):
    batch: VectorBatch
    coarse_labels: Ints  # (n_rows,)


class _SplitChunk(NamedTuple):
    buckets: list[_Bucket]
    coarse_sizes: Ints  # (n_coarse,) rows with features


@dataclass(frozen=True)
class StartPass(Shuffle[Any]):
    """Gathers each partition's rows, and joins them into a `Started` by the steps below."""

    gather: GatherPass
    starter: Starter

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition as for gathering it."""
        return self.gather.read(partition)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Gathered:
        """Return the partition's rows as vectors."""
        return self.gather.chunk(batches, place)

    def combine(self, values: Sequence[Gathered]) -> Gathered:
        """Return all of these rows. It is used only on samples, and on chunks without rows."""
        return self.gather.combine(values)

    def shuffle(self, chunks: Sequence[Hashable], add_task: Callable[..., Hashable]) -> Hashable:
        """Add the tasks that sample, split and divide the rows."""
        samples = [
            add_task(StartPass.sample, chunk, number, len(chunks))
            for number, chunk in enumerate(chunks)
        ]
        coarse = add_task(StartPass.coarse_clusters, samples)
        splits = [add_task(StartPass.split, chunk, coarse) for chunk in chunks]
        sizes = [add_task(StartPass.coarse_sizes, split) for split in splits]
        n_centres = add_task(StartPass.allot_centres, sizes)
        parts = []
        for number in range(_N_BUCKETS):
            buckets = [add_task(StartPass.bucket, split, number) for split in splits]
            parts.append(add_task(StartPass.divide, buckets, coarse, n_centres))
        remainders = [add_task(StartPass.without_rows, chunk) for chunk in chunks]
        return add_task(StartPass.join, parts, coarse, remainders)

    def sample(self, gathered: Gathered, number: int, n_chunks: int) -> Gathered:
        """Return one chunk's share of the rows that the coarse clusters are fitted on."""
        rate = coarse_sample_size(self.starter.k) / (gathered.n_rows * n_chunks or 1)
        random = np.random.default_rng([self.starter.search.seed, _SAMPLING_STREAM, number])
        samples = []
        for batch in gathered.batches:
            picks = random.permutation(len(batch))[: math.ceil(rate * len(batch))]
            samples.append(batch.take(np.sort(picks)))
        return gathered._replace(batches=samples, captions=[])

    def coarse_clusters(self, samples: list[Gathered]) -> _CoarseClusters:
        """Return the start's frame and its coarse centres, from the samples of all chunks."""
        gathered = self.combine(samples)
        batch = VectorBatch.concat(gathered.batches)
        frame = self.starter.frame(gathered, batch)
        frame.scale_in_place(batch)
        vectors = batch.vectors[batch.rows_with_features]
        weights = batch.others.weight[batch.rows_with_features]
        if not len(vectors):
            return _CoarseClusters(frame, np.zeros((1, len(frame.factor)), np.float32), 0)
        random = np.random.default_rng([self.starter.search.seed, _COARSE_STREAM])
        centres = coarse_centres(vectors, weights / weights.mean(), self.starter.k, random, map)
        labels = nearest_by_products(vectors, centres).labels
        return _CoarseClusters(frame, centres, int(np.bincount(labels, weights).argmax()))

    def split(self, gathered: Gathered, coarse: _CoarseClusters) -> _SplitChunk:
        """Sort one chunk's rows into buckets, by their coarse cluster."""
        # A copy of the list, since joining empties it and the task may have to run again.
        batch = VectorBatch.concat(list(gathered.batches), coarse.frame.centre)
        batch = batch.with_vocabulary(gathered.vocabulary, coarse.frame.empty.vocabulary)
        coarse.frame.scale_in_place(batch)
        labels = nearest_by_products(batch.vectors, coarse.centres).labels
        labels[batch.empty_rows] = coarse.heaviest
        buckets = []
        for number in range(_N_BUCKETS):
            members = np.flatnonzero(labels % _N_BUCKETS == number)
            buckets.append(_Bucket(batch.take(members), labels[members]))
        sizes = np.bincount(labels[batch.rows_with_features], minlength=len(coarse.centres))
        return _SplitChunk(buckets, sizes)

    def bucket(self, split: _SplitChunk, number: int) -> _Bucket:
        """Return one bucket of a chunk, so that only its rows travel."""
        return split.buckets[number]

    def coarse_sizes(self, split: _SplitChunk) -> Ints:
        """Return (n_coarse,) a chunk's rows in each coarse cluster."""
        return split.coarse_sizes

    def allot_centres(self, sizes: list[Ints]) -> Ints:
        """Return (n_coarse,) how many of the k centres each coarse cluster gets."""
        return allot_centres(np.sum(sizes, axis=0), self.starter.k)

    def divide(self, buckets: list[_Bucket], coarse: _CoarseClusters, n_centres: Ints) -> Summary:
        """Return the final clusters of one bucket's rows, from all chunks, as cells."""
        batch = VectorBatch.concat([bucket.batch for bucket in buckets])
        coarse_labels = np.concatenate([bucket.coarse_labels for bucket in buckets])

        def cluster(rows: Ints | slice) -> TwoLevelKMeans:
            seed = self.starter.search.seed
            clusters = TwoLevelKMeans(batch.vectors[rows], batch.others.weight[rows], seed, map)
            clusters.divide(coarse_labels[rows], n_centres)
            clusters.finish(n_steps=0, zero=coarse.frame.zero)
            return clusters

        return coarse.frame.summarise(batch, cluster)

    def without_rows(self, gathered: Gathered) -> Gathered:
        """Return a chunk's totals and captions alone."""
        return gathered._replace(batches=[])

    def join(
        self, parts: list[Summary], coarse: _CoarseClusters, remainders: list[Gathered]
    ) -> Started:
        """Return the cells of all buckets as one summary."""
        return coarse.frame.started(combine(parts), self.combine(remainders))
