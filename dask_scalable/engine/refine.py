"""Exact passes: one Lloyd or EM step of every model on all rows, and with it, if asked, the tile counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dask_scalable.engine.passes import Runner
from dask_scalable.models.fitting import Fit
from dask_scalable.models.kmeans import KMeans, Measurement
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.selection.counts import Census, Seen, draw_labels
from dask_scalable.selection.tiling import Tiling
from dask_scalable.sources.choice import sources_of
from dask_scalable.sources.decode import Decoder
from dask_scalable.sources.table import Partition
from dask_scalable.summary.compress import Policy
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class Measure:
    schema: Schema
    space: Space
    models: Sequence[KMeans | Mixture]
    policy: Policy
    tiling: Tiling | None = None  # of the first model

    def chunk(self, number: int, partition: Partition) -> Seen:
        budget, settings = self.policy.budget, self.policy.settings
        decoder = Decoder(self.schema, self.space.vocabulary, settings.missing)
        random, seen = np.random.default_rng([settings.seed, 5, number]), list[Seen]()
        for file, batch in partition.batches(sources_of(self.schema), budget.batch_rows, budget.prefetch_bytes):
            seen = [self.combine([*seen, self._of_rows(self.space.scaled(decoder.decode(file, batch)), random)])]
        return seen[0]

    def _of_rows(self, rows: Rows, random: np.random.Generator) -> Seen:
        points, (first, *others) = self.space.points_of_scaled(rows), self.models
        if self.tiling is None:
            return Seen([model.measure(points) for model in self.models], None)
        label = draw_labels(first, points, random)
        census = Census.of(self.tiling, rows, label, random)
        measured = first.measure_labelled(points, label) if isinstance(first, KMeans) else first.measure(points)
        return Seen([measured, *(model.measure(points) for model in others)], census)

    def combine(self, values: Sequence[Seen]) -> Seen:
        by_model = zip(*(value.measurements for value in values), strict=True)
        runs = [value.census for value in values if value.census is not None]
        return Seen([reduce(Measurement.plus, parts) for parts in by_model], Census.merged(runs) if runs else None)


def exact_pass(
    partitions: list[Partition],
    schema: Schema,
    space: Space,
    policy: Policy,
    runner: Runner,
    stage: str,
    fits: list[Fit],
    tiling: Tiling | None = None,
) -> tuple[list[Fit], Census | None]:
    """The fits a step on, and the whole table's census of `tiling`."""
    job = Measure(schema, space, [fit.model for fit in fits], policy, tiling)
    seen = runner.over(stage, job, partitions, policy.budget.tasks)[0]
    pairs = zip(fits, seen.measurements, strict=True)
    return [Fit.of(fit.candidate, fit.model, measured, "pass", fit.steps + 1) for fit, measured in pairs], seen.census
