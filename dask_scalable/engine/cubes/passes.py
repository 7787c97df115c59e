"""A cube's two passes over the table: one for a sample, and one that counts every row."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.engine.running.passes import ChunkPlace, Pass, SliceJoiner
from dask_scalable.features.features import Features
from dask_scalable.queries.cube.counting import CubeCounts, RowCounter
from dask_scalable.queries.cube.sampling import CubeSurvey
from dask_scalable.settings import CubeSettings
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.table import Partition

# Each batch costs some work for every column, table and component.
_BATCH_VALUES = 2_000_000
_MAX_UNMERGED_BATCHES = 16
_SAMPLING_STREAM = 6
_COUNTING_STREAM = 14


@dataclass(frozen=True)
class SamplePass(Pass[CubeSurvey]):
    """Samples rows, and counts the values of the columns that have few."""

    features: Features
    settings: CubeSettings
    sampling_rate: float
    max_sampled: int

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition in large batches."""
        return decode(partition, self.features, batch_values=_BATCH_VALUES)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> CubeSurvey:
        """Return the sample and the counts of these rows."""
        random = np.random.default_rng(
            [self.settings.seed, _SAMPLING_STREAM, place.partition, place.slice]
        )
        parts: list[CubeSurvey] = []
        for decoded in batches:
            # It tells which columns have too many distinct values to go on counting.
            before = parts[-1] if parts else None
            part = CubeSurvey.of_batch(
                decoded.rows, decoded.vocabulary, self.sampling_rate, random, before
            )
            parts.append(part)
            if len(parts) > _MAX_UNMERGED_BATCHES:
                parts = [CubeSurvey.merged(parts, self.max_sampled)]
        return replace(CubeSurvey.merged(parts, self.max_sampled), totals=decoded.totals)

    def combine(self, values: Sequence[CubeSurvey]) -> CubeSurvey:
        """Merge the samples. A category that is rare so far may be common later, so many stay."""
        merged = CubeSurvey.merged(values, self.max_sampled)
        return merged.folded(
            4 * self.settings.max_categories, always_named=self.features.vocabulary
        )

    def slice_joiner(self, partition: Partition) -> SliceJoiner[CubeSurvey]:
        """Return a joiner that takes the totals from the last batch."""
        return _SampleJoiner(self)


class _SampleJoiner(SliceJoiner[CubeSurvey]):
    job: SamplePass

    def add_wave(self, values: Sequence[CubeSurvey], last_batch: DecodedBatch) -> None:
        merged = CubeSurvey.merged([*self.values, *values], self.job.max_sampled)
        # Each batch has the totals of all before it, so the slices' totals must not be added up.
        self.values = [replace(merged, totals=last_batch.totals)]


@dataclass(frozen=True)
class CountPass(Pass[CubeCounts]):
    """Counts every row into the cube's mixture, subtotals and probes."""

    features: Features
    counter: RowCounter
    seed: int

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition in large batches."""
        return decode(partition, self.features, batch_values=_BATCH_VALUES)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> CubeCounts:
        """Return the counts of these rows."""
        random = np.random.default_rng([self.seed, _COUNTING_STREAM, place.partition, place.slice])
        so_far: list[CubeCounts] = []
        for decoded in batches:
            values = self.counter.scorer.values_of(decoded.rows)
            counts = self.counter.count(values, so_far[0] if so_far else None, random)
            so_far = [self.combine([*so_far, counts])]
        return so_far[0]

    def combine(self, values: Sequence[CubeCounts]) -> CubeCounts:
        """Add up the counts."""
        return self.counter.combine(values)
