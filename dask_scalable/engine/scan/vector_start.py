"""The first centres of a scan of vectors, from the rows of one round.

A small K takes steps over all those rows, on the driver. A large K needs none, so the rows stay on the workers: they
are shuffled by coarse cluster, and each task divides some of those.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.running.passes import Shuffle
from dask_scalable.engine.scan.vector_passes import Gathered, GatherPass, with_captions
from dask_scalable.errors import InputError
from dask_scalable.kernels.products import nearest_by_products
from dask_scalable.models.fitting import MapInThreads
from dask_scalable.models.two_level import (
    TwoLevel,
    centres_for,
    cluster_vectors,
    coarse_centres,
    coarse_rows,
)
from dask_scalable.schema import Schema
from dask_scalable.settings import MAX_K_WITH_CELLS
from dask_scalable.sources.decoding.column_selection import identifiers_among
from dask_scalable.sources.table import Partition
from dask_scalable.summary.compress import CompressionPolicy
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import typical_values
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vectors import VectorBatch

_MOST_INCOMPLETE = 0.05
# Beyond this range of values, sums of their squares leave float32.
_FLOAT32_REACH = 1e14
# Fixed, so that the result does not depend on the number of workers.
_BUCKETS = 16


class NeedsCells(Exception):
    """The first round shows that the table wants the usual summary."""


def too_large(k: int) -> str:
    return (
        f"<<k={k}>> is above {MAX_K_WITH_CELLS:,}, which takes plain K-means on nearly complete numbers or vectors. "
        "Lower it, or choose with <<columns>> and leave out the options for starts, cells and stop rules."
    )


class Started(NamedTuple):
    identifiers: frozenset[str]
    summary: Summary


class Frame(NamedTuple):
    """What all parts of a start share."""

    identifiers: frozenset[str]
    centre: Floats
    factor: Floats
    empty: Summary

    def scale(self, batch: VectorBatch) -> None:
        if (self.factor != 1).any():
            batch.vectors[:] *= self.factor.astype(np.float32)

    def cells(
        self, batch: VectorBatch, cluster: Callable[[Floats, Floats, Any], TwoLevel]
    ) -> Summary:
        """`cluster` gets the vectors, the weights and the places of the rows that have features."""
        label, centres = np.zeros(len(batch), np.int64), np.zeros((1, len(self.factor)), np.float32)
        if len(batch.empty_rows) < len(batch):
            # Rows without features would all sit on one spot, and take a centre.
            weight = batch.others.weight[some := batch.with_features]
            clusters = cluster(batch.vectors[some], weight, some)
            label[:], centres = np.bincount(clusters.label, weight).argmax(), clusters.centres
            label[some] = clusters.label
        summary = batch.summarised(label, centres, self.factor, self.empty)
        return replace(summary, word=np.full(len(summary.cells), -1))

    def started(self, summary: Summary, found: Gathered) -> Started:
        return Started(
            self.identifiers, with_captions(replace(summary, totals=found.totals), found.captions)
        )


@dataclass(frozen=True)
class Start:
    schema: Schema
    policy: CompressionPolicy
    k: int
    identifiers: frozenset[str] | None  # unknown in the first round
    is_rereadable: bool

    def frame(self, found: Gathered, batch: VectorBatch) -> Frame:
        """`batch` has the rows that were `found`, or a sample of them."""
        schema, identifiers = self.schema, self.identifiers
        weights, category_weights = self.policy.geometry.weights(
            len(schema.numeric), len(schema.categorical)
        )
        columns, factor = weights > 0, np.sqrt(weights[weights > 0])
        if identifiers is None:
            identifiers = identifiers_among(
                schema, self.policy.settings.features, found.rows, found.totals
            )
            categories = {
                c.name
                for c, weight in zip(schema.categorical, category_weights, strict=True)
                if weight
            }
            if categories - identifiers or (self.is_rereadable and _is_unfit(found, columns)):
                raise InputError(too_large(self.k)) if self.k > MAX_K_WITH_CELLS else NeedsCells
        if self.policy.standard and len(batch):
            deviation = batch.vectors[:: len(batch) // 20_000 + 1].std(axis=0, dtype=np.float64)
            factor /= np.where(deviation > 0, deviation, 1.0)
        origin = np.zeros(len(columns))
        origin[columns], origin[~columns] = batch.centre, typical_values(batch.others.values)
        geometry = Geometry.of(weights, np.zeros(len(category_weights)))
        return Frame(
            identifiers,
            batch.centre,
            factor,
            Summary.empty(origin, found.vocabulary, False, geometry),
        )

    def in_memory(self, found: Gathered, each: MapInThreads) -> Started:
        frame = self.frame(found, batch := VectorBatch.concat(found.batches))
        frame.scale(batch)
        settings = self.policy.settings
        summary = frame.cells(
            batch,
            lambda vectors, weight, _: cluster_vectors(
                vectors,
                weight,
                self.k,
                settings.model.seed,
                each,
                is_thorough=settings.job.refine > 0,
            ),
        )
        return frame.started(summary, found)


def _is_unfit(found: Gathered, columns: Ints) -> bool:
    with np.errstate(over="ignore"):
        reach = float(np.max(found.totals.high[columns] - found.totals.low[columns], initial=0.0))
    return found.incomplete > _MOST_INCOMPLETE * found.rows or (
        reach > 0 and not 1 / _FLOAT32_REACH < reach < _FLOAT32_REACH
    )


class Coarse(NamedTuple):
    frame: Frame
    centres: Floats
    heaviest: int  # which takes the rows that have no feature


class Bucket(NamedTuple):
    batch: VectorBatch
    group: Ints  # each row's coarse cluster


@dataclass(frozen=True)
class StartPass(Shuffle):
    gather: GatherPass
    start: Start

    def chunk(self, number: int, partition: Partition) -> Gathered:
        return self.gather.chunk(number, partition)

    def shuffle(self, chunks: Sequence[Hashable], task: Callable[..., Hashable]) -> Hashable:
        samples = [task(StartPass.sample, chunk, n, len(chunks)) for n, chunk in enumerate(chunks)]
        coarse = task(StartPass.coarse, samples)
        splits = [task(StartPass.split, chunk, coarse) for chunk in chunks]
        counts = task(StartPass.allot, [task(StartPass.pick, split, _BUCKETS) for split in splits])
        parts = [
            task(
                StartPass.divide,
                [task(StartPass.pick, split, b) for split in splits],
                coarse,
                counts,
            )
            for b in range(_BUCKETS)
        ]
        return task(
            StartPass.join, parts, coarse, [task(StartPass.without_rows, chunk) for chunk in chunks]
        )

    def without_rows(self, found: Gathered) -> Gathered:
        return found._replace(batches=[])

    def sample(self, found: Gathered, number: int, chunks: int) -> Gathered:
        rate = coarse_rows(self.start.k) / (found.rows * chunks or 1)
        random = np.random.default_rng([self.start.policy.settings.model.seed, 13, number])
        picks = [
            np.sort(random.permutation(len(own))[: int(np.ceil(rate * len(own)))])
            for own in found.batches
        ]
        return found._replace(
            batches=list(map(VectorBatch.take, found.batches, picks)), captions=[]
        )

    def coarse(self, samples: list[Gathered]) -> Coarse:
        found = self.gather.combine(samples)
        frame = self.start.frame(found, batch := VectorBatch.concat(found.batches))
        frame.scale(batch)
        vectors, weight = (
            batch.vectors[batch.with_features],
            batch.others.weight[batch.with_features],
        )
        if not len(vectors):
            return Coarse(frame, np.zeros((1, len(frame.factor)), np.float32), 0)
        random = np.random.default_rng([self.start.policy.settings.model.seed, 11])
        centres = coarse_centres(vectors, weight / weight.mean(), self.start.k, random, map)
        return Coarse(
            frame,
            centres,
            int(np.bincount(nearest_by_products(vectors, centres)[0], weight).argmax()),
        )

    def split(self, found: Gathered, coarse: Coarse) -> list[Any]:
        """The buckets, and last the rows of each coarse cluster."""
        batch = VectorBatch.concat(list(found.batches), coarse.frame.centre)
        batch = batch.with_vocabulary(found.vocabulary, coarse.frame.empty.vocabulary)
        coarse.frame.scale(batch)
        group = nearest_by_products(batch.vectors, coarse.centres)[0]
        group[batch.empty_rows] = coarse.heaviest
        members = [np.flatnonzero(group % _BUCKETS == b) for b in range(_BUCKETS)]
        rows = np.bincount(group[batch.with_features], minlength=len(coarse.centres))
        return [*(Bucket(batch.take(own), group[own]) for own in members), rows]

    def pick(self, split: list[Any], number: int) -> Any:
        return split[number]

    def allot(self, rows: list[Ints]) -> Ints:
        return centres_for(np.sum(rows, axis=0), self.start.k)

    def divide(self, pieces: list[Bucket], coarse: Coarse, counts: Ints) -> Summary:
        group = np.concatenate([piece.group for piece in pieces])

        def cluster(vectors: Floats, weight: Floats, places: Any) -> TwoLevel:
            found = TwoLevel(vectors, weight, self.start.policy.settings.model.seed, map)
            found.divide(group[places], counts)
            found.fill_empty()
            return found

        return coarse.frame.cells(VectorBatch.concat([piece.batch for piece in pieces]), cluster)

    def join(self, parts: list[Summary], coarse: Coarse, chunks: list[Gathered]) -> Started:
        return coarse.frame.started(combine(parts), self.gather.combine(chunks))
