"""What workers do with a partition of vectors: hold its rows for the start, or add them to the nearest centres."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.features.features import Features
from dask_scalable.kernels.products import nearest_by_products, squares_of
from dask_scalable.models.two_level import CentreIndex, cluster_vectors
from dask_scalable.sources.decoding.captions import CaptionStore
from dask_scalable.sources.decoding.decode import decode
from dask_scalable.sources.table import Partition
from dask_scalable.summary.compress import CompressionPolicy
from dask_scalable.summary.rows import Totals, typical_values
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vectors import VectorBatch
from dask_scalable.summary.vocabulary import Vocabulary, union

_ROWS_IN_A_NEW_CELL = 64


class Gathered(NamedTuple):
    batches: list[VectorBatch]
    vocabulary: Vocabulary
    totals: Totals
    captions: list[CaptionStore]
    rows: int  # which the batches may be only a sample of
    incomplete: int  # those with some features but not all


@dataclass(frozen=True)
class GatherPass:
    features: Features
    policy: CompressionPolicy
    columns: Mask  # which numeric ones are features
    rate: float
    centre: Floats | None = None  # by default each task takes its own
    factor: Floats | None = None

    def chunk(self, number: int, partition: Partition) -> Gathered:
        random = np.random.default_rng([self.policy.settings.model.seed, 1, number])
        captions = CaptionStore(self.features.schema.captions)
        batches, centre = [], self.centre
        for decoded in decode(partition, self.features, self.policy.budget):
            own = typical_values(decoded.rows.values)[self.columns] if centre is None else centre
            centre = own if len(decoded.rows) else centre
            factor = np.ones(len(own)) if self.factor is None else self.factor
            batches.append(
                VectorBatch.of(decoded.rows, self.columns, own, factor, self.rate, random)
            )
            captions.add(decoded)
        rows, incomplete = (
            sum(map(len, batches)),
            sum(len(own.incomplete) - len(own.empty_rows) for own in batches),
        )
        return Gathered(batches, decoded.vocabulary, decoded.totals, [captions], rows, incomplete)

    def combine(self, values: Sequence[Gathered]) -> Gathered:
        vocabulary = union([own.vocabulary for own in values])
        totals = reduce(Totals.__add__, (own.totals for own in values))
        batches = [
            batch.with_vocabulary(own.vocabulary, vocabulary)
            for own in values
            for batch in own.batches
        ]
        captions = [store for own in values for store in own.captions]
        rows, incomplete = sum(own.rows for own in values), sum(own.incomplete for own in values)
        return Gathered(batches, vocabulary, totals, captions, rows, incomplete)


def with_captions(summary: Summary, stores: Sequence[CaptionStore]) -> Summary:
    ids = summary.shown_ids
    return replace(
        summary,
        captions={key: text for store in stores for key, text in store.for_rows(ids).items()},
    )


@dataclass(frozen=True)
class AssignPass:
    gather: GatherPass
    frame: Summary  # empty
    index: CentreIndex
    heaviest: int  # which takes the rows that have no feature
    far: float

    def chunk(self, number: int, partition: Partition) -> Summary:
        found, centres, settings = (
            self.gather.chunk(number, partition),
            self.index.centres,
            self.gather.policy.settings,
        )
        batch = VectorBatch.concat(found.batches)
        label, score = self.index.search(batch.vectors)
        far = np.flatnonzero(squares_of(batch.vectors) - 2 * score > self.far)
        if len(far) and self.index.lists:
            label[far], score[far] = nearest_by_products(batch.vectors[far], centres)
            far = far[squares_of(batch.vectors[far]) - 2 * score[far] > self.far]
        if len(far):
            count = min(-(-len(far) // _ROWS_IN_A_NEW_CELL), len(centres))
            new = cluster_vectors(
                batch.vectors[far],
                batch.others.weight[far],
                count,
                settings.model.seed,
                map,
                is_thorough=settings.job.refine > 0,
            )
            label[far], centres = len(centres) + new.label, np.concatenate([centres, new.centres])
        label[batch.empty_rows] = self.heaviest
        summary = batch.summarised(
            label,
            centres,
            cast(Floats, self.gather.factor),
            replace(self.frame, vocabulary=found.vocabulary, totals=found.totals),
        )
        return with_captions(
            replace(
                summary, word=np.where(summary.word < len(self.index.centres), summary.word, -1)
            ),
            found.captions,
        )

    def combine(self, values: Sequence[Summary]) -> Summary:
        return combine(values).folded(self.gather.policy.budget.categories)
