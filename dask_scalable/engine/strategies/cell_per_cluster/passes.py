"""What workers do with vectors: hold them for the start, or add them to the nearest centres."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, Mask
from dask_scalable.engine.running.passes import ChunkPlace, Pass
from dask_scalable.features.features import Features
from dask_scalable.kernels.products import nearest_by_products, squared_lengths
from dask_scalable.models.vectors.index import CentreIndex
from dask_scalable.models.vectors.two_level import TwoLevelKMeans, cluster_vectors
from dask_scalable.sources.decoding.captions import CaptionStore
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.table import Partition
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.rows import Totals, typical_values
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vectors import VectorBatch
from dask_scalable.summary.vocabulary import Vocabulary, union

_ROWS_IN_A_NEW_CELL = 64
_SAMPLING_STREAM = 1


class VectorSearch(NamedTuple):
    """How K-means is run on vectors that are in memory."""

    seed: int
    is_thorough: bool

    def cluster(
        self,
        vectors: Floats,
        weights: Floats,
        k: int,
        map_: MapInThreads,
        zero: Floats | None = None,
    ) -> TwoLevelKMeans:
        """Return k clusters of `vectors`, (n_rows, n_features), with `weights`, (n_rows,).

        With a `zero`, (n_features,), the last steps go by the direction from there.
        """
        return cluster_vectors(
            vectors, weights, k, self.seed, map_, is_thorough=self.is_thorough, zero=zero
        )


class Gathered(NamedTuple):
    """Rows as they were read, not yet in any cluster."""

    batches: list[VectorBatch]
    vocabulary: Vocabulary
    totals: Totals
    captions: list[CaptionStore]
    n_rows: int  # of which the batches may be only a sample
    n_incomplete: int  # rows with some features, but not all


@dataclass(frozen=True)
class GatherPass(Pass[Gathered]):
    """Reads rows as float32 vectors, (value - centre) * factor, and keeps them all."""

    features: Features
    budget: Budget
    is_feature: Mask  # (n_numeric,); the other columns are only described
    sampling_rate: float
    seed: int
    centre: Floats | None = None  # (n_features,); by default each task takes its own
    factor: Floats | None = None  # (n_features,); by default 1

    may_slice = False

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition in batches of the budget's size."""
        return decode(partition, self.features, self.budget)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Gathered:
        """Return the partition's rows as vectors."""
        random = np.random.default_rng([self.seed, _SAMPLING_STREAM, place.partition])
        captions = CaptionStore(self.features.schema.captions)
        factor = np.ones(self.is_feature.sum()) if self.factor is None else self.factor
        settled_centre = self.centre
        vectors = []
        for decoded in batches:
            rows = decoded.rows
            centre = settled_centre
            if centre is None:
                centre = typical_values(rows.values)[self.is_feature]
            if len(rows):
                settled_centre = centre
            vectors.append(
                VectorBatch.from_rows(
                    rows, self.is_feature, centre, factor, self.sampling_rate, random
                )
            )
            captions.add(decoded)
        return Gathered(
            batches=vectors,
            vocabulary=decoded.vocabulary,
            totals=decoded.totals,
            captions=[captions],
            n_rows=sum(map(len, vectors)),
            n_incomplete=sum(len(batch.incomplete) - len(batch.empty_rows) for batch in vectors),
        )

    def combine(self, values: Sequence[Gathered]) -> Gathered:
        """Return all rows, in one vocabulary."""
        vocabulary = union([part.vocabulary for part in values])
        batches = [
            batch.with_vocabulary(part.vocabulary, vocabulary)
            for part in values
            for batch in part.batches
        ]
        return Gathered(
            batches=batches,
            vocabulary=vocabulary,
            totals=sum((part.totals for part in values[1:]), values[0].totals),
            captions=[store for part in values for store in part.captions],
            n_rows=sum(part.n_rows for part in values),
            n_incomplete=sum(part.n_incomplete for part in values),
        )


class _Assignment(NamedTuple):
    labels: Ints  # (n_rows,)
    centres: Floats  # (n_centres, n_features): the driver's, and then any new ones


@dataclass(frozen=True)
class AssignPass(Pass[Summary]):
    """Adds each row to the nearest of the driver's centres. Far rows get new centres."""

    gather: GatherPass
    frame: Summary  # without rows; it gives the origin and the geometry
    index: CentreIndex
    heaviest: int  # the cluster that takes rows without any feature
    far_squared_distance: float
    search: VectorSearch

    may_slice = False

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition as for gathering it."""
        return self.gather.read(partition)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Summary:
        """Return a cell for each centre that got rows. Its word is the driver's cell, or -1."""
        gathered = self.gather.chunk(batches, place)
        batch = VectorBatch.concat(gathered.batches)
        labels, centres = self._assigned(batch)
        labels[batch.empty_rows] = self.heaviest

        assert self.gather.factor is not None
        frame = replace(self.frame, vocabulary=gathered.vocabulary, totals=gathered.totals)
        summary = batch.summarised(labels, centres, self.gather.factor, frame)
        words = np.where(summary.word < len(self.index.centres), summary.word, -1)
        return with_captions(replace(summary, word=words), gathered.captions)

    def combine(self, values: Sequence[Summary]) -> Summary:
        """Return one summary, in which cells of one word are added up."""
        return combine(values).with_top_categories(self.gather.budget.categories)

    def _assigned(self, batch: VectorBatch) -> _Assignment:
        """Label each row by its nearest centre, or by a new one if all are far."""
        vectors = batch.vectors
        centres = self.index.centres
        # A row's squared distance is its own square, less twice its score.
        labels, scores = self.index.search(vectors)
        far = np.flatnonzero(squared_lengths(vectors) - 2 * scores > self.far_squared_distance)
        if len(far) and self.index.lists:
            # The index searches only some centres, and may have missed a near one.
            labels[far], scores[far] = nearest_by_products(vectors[far], centres)
            far = far[squared_lengths(vectors[far]) - 2 * scores[far] > self.far_squared_distance]
        if not len(far):
            return _Assignment(labels, centres)

        n_new = min(math.ceil(len(far) / _ROWS_IN_A_NEW_CELL), len(centres))
        new = self.search.cluster(vectors[far], batch.others.weight[far], n_new, map)
        labels[far] = len(centres) + new.label
        return _Assignment(labels, np.concatenate([centres, new.centres]))


def with_captions(summary: Summary, stores: Sequence[CaptionStore]) -> Summary:
    """Return the summary with the text of each row that it may show."""
    ids = summary.shown_ids
    captions = {key: text for store in stores for key, text in store.for_rows(ids).items()}
    return replace(summary, captions=captions)
