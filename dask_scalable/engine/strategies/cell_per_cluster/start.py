"""The first centres of a scan of vectors, from the rows of one round."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, Mask
from dask_scalable.engine.strategies.base import UnsuitedTable
from dask_scalable.engine.strategies.cell_per_cluster.passes import (
    Gathered,
    VectorSearch,
    with_captions,
)
from dask_scalable.errors import InputError
from dask_scalable.models.vectors.two_level import TwoLevelKMeans
from dask_scalable.schema import Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, FeatureSettings
from dask_scalable.sources.decoding.identifiers import identifiers_among
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.rows import typical_values
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vectors import VectorBatch

# Matrix products take a gap for the centre's value, which is bearable in only a few rows.
_MAX_INCOMPLETE_SHARE = 0.05
# Beyond this range of values, sums of their squares leave float32.
_FLOAT32_REACH = 1e14
_ROWS_FOR_THE_SCALE = 20_000


def k_is_too_large(k: int) -> InputError:
    """Return the error for a K that needs this strategy, in a job that cannot have it."""
    return InputError(
        f"<<k={k}>> is above {MAX_K_WITH_CELLS:,}, which takes plain K-means on nearly complete "
        "numbers or vectors. Lower it, or choose with <<columns>> and leave out the options for "
        "starts, cells and stop rules."
    )


class Started(NamedTuple):
    """The result of a start: a summary with one cell for each cluster."""

    identifiers: frozenset[str]
    summary: Summary


class StartFrame(NamedTuple):
    """The coordinates that all parts of a start share: a vector is (value - centre) * factor."""

    identifiers: frozenset[str]
    centre: Floats  # (n_features,)
    factor: Floats  # (n_features,)
    empty: Summary  # gives the origin, the vocabulary and the geometry
    zero: Floats | None  # (n_features,): for the cosine metric, where a row of zeros would lie

    def scale_in_place(self, batch: VectorBatch) -> None:
        """Multiply the vectors, which were gathered without a factor, by this frame's."""
        if (self.factor != 1).any():
            batch.vectors[:] *= self.factor.astype(np.float32)

    def summarise(
        self, batch: VectorBatch, cluster: Callable[[Ints | slice], TwoLevelKMeans]
    ) -> Summary:
        """Return one cell for each of the clusters that `cluster` makes of the rows it is given.

        Rows without any feature would all sit on one spot, and take a centre. So they are kept
        from it, and join the heaviest cluster.
        """
        labels = np.zeros(len(batch), np.int64)
        centres = np.zeros((1, len(self.factor)), np.float32)
        if len(batch.empty_rows) < len(batch):
            with_features = batch.rows_with_features
            clusters = cluster(with_features)
            centres = clusters.centres
            labels[:] = np.bincount(clusters.label, batch.others.weight[with_features]).argmax()
            labels[with_features] = clusters.label
        summary = batch.summarised(labels, centres, self.factor, self.empty)
        return replace(summary, word=np.full(len(summary.cells), -1))

    def started(self, summary: Summary, gathered: Gathered) -> Started:
        """Return the result, with the totals and the captions of the round's rows."""
        summary = with_captions(replace(summary, totals=gathered.totals), gathered.captions)
        return Started(self.identifiers, summary)


@dataclass(frozen=True)
class Starter:
    """Finds the first k centres among a round's rows."""

    schema: Schema
    settings: FeatureSettings
    policy: CompressionPolicy
    search: VectorSearch
    k: int
    identifiers: frozenset[str] | None  # unknown in the first round
    is_rereadable: bool
    is_cosine: bool

    def in_memory(self, gathered: Gathered, map_: MapInThreads) -> Started:
        """Cluster all of the round's rows here, on the driver."""
        batch = VectorBatch.concat(gathered.batches)
        frame = self.frame(gathered, batch)
        frame.scale_in_place(batch)

        def cluster(rows: Ints | slice) -> TwoLevelKMeans:
            weights = batch.others.weight[rows]
            return self.search.cluster(batch.vectors[rows], weights, self.k, map_, frame.zero)

        return frame.started(frame.summarise(batch, cluster), gathered)

    def frame(self, gathered: Gathered, batch: VectorBatch) -> StartFrame:
        """Return the coordinates for these rows, of which `batch` holds all or a sample."""
        n_categorical = len(self.schema.categorical)
        weights, category_weights = self.policy.geometry.weights(
            len(self.schema.numeric), n_categorical
        )
        is_feature = weights > 0
        identifiers = self.identifiers
        if identifiers is None:
            identifiers = identifiers_among(
                self.schema, self.settings, gathered.n_rows, gathered.totals
            )
            self._check_suits(gathered, identifiers, is_feature, category_weights)

        axes = self.policy.geometry.axes
        geometry = Geometry.from_weights(weights, np.zeros(n_categorical), axes=axes)
        factor = np.sqrt(weights[is_feature])
        if self.policy.is_standardised and len(batch):
            step = len(batch) // _ROWS_FOR_THE_SCALE + 1
            variance = np.zeros(len(weights))
            variance[is_feature] = batch.vectors[::step].var(axis=0, dtype=np.float64)
            deviations = np.sqrt(geometry.unit_variances(variance)[is_feature])
            factor /= np.where(deviations > 0, deviations, 1.0)
        origin = np.zeros(len(weights))
        origin[is_feature] = batch.centre
        origin[~is_feature] = typical_values(batch.others.values)
        empty = Summary.empty(origin, gathered.vocabulary, full_scatter=False, geometry=geometry)
        zero = -batch.centre * factor if self.is_cosine else None
        return StartFrame(identifiers, batch.centre, factor, empty, zero)

    def _check_suits(
        self,
        gathered: Gathered,
        identifiers: frozenset[str],
        is_feature: Mask,
        category_weights: Floats,
    ) -> None:
        """Give up if the first round shows categories, many gaps, or values beyond float32."""
        weighted = zip(self.schema.categorical, category_weights, strict=True)
        categories = {column.name for column, weight in weighted if weight} - identifiers
        if not categories and (not self.is_rereadable or _suits_float32(gathered, is_feature)):
            return
        if self.k > MAX_K_WITH_CELLS:
            raise k_is_too_large(self.k)
        raise UnsuitedTable


def _suits_float32(gathered: Gathered, is_feature: Mask) -> bool:
    """Return whether the rows are nearly complete, and in a range that products can bear."""
    if gathered.n_incomplete > _MAX_INCOMPLETE_SHARE * gathered.n_rows:
        return False
    totals = gathered.totals
    with np.errstate(over="ignore"):
        reach = float(np.max(totals.high[is_feature] - totals.low[is_feature], initial=0.0))
    return not reach > 0 or 1 / _FLOAT32_REACH < reach < _FLOAT32_REACH
