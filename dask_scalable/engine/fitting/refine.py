"""Exact passes: one Lloyd or EM step of every model on all rows, and with it, if asked, the tile counts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from dask_scalable.engine.running.passes import Runner
from dask_scalable.engine.running.slices import by_slice
from dask_scalable.features.features import FittedFeatures
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel, Statistics
from dask_scalable.models.family import Fit
from dask_scalable.models.outliers import among
from dask_scalable.selection.counts import PassResult, TableCounts
from dask_scalable.selection.tiling import Tiling
from dask_scalable.sources.decoding.decode import Decoded, decode
from dask_scalable.sources.table import Partition
from dask_scalable.summary.compress import CompressionPolicy
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class RefinePass:
    features: FittedFeatures
    models: Sequence[ClusterModel]
    policy: CompressionPolicy
    outliers: Points | None  # cells whose rows are passed over
    tiling: Tiling | None = None  # of the first model

    def chunk(self, number: int, partition: Partition) -> PassResult:
        def of_slice(place: int, batches: Iterable[Decoded]) -> PassResult:
            random, seen = (
                np.random.default_rng([self.policy.settings.model.seed, 5, number, place]),
                list[PassResult](),
            )
            for decoded in batches:
                rows = self.features.space.scaled(decoded.rows)
                rows = (
                    rows
                    if self.outliers is None
                    else rows.take(np.flatnonzero(~among(rows.values, self.outliers)))
                )
                seen = [self.combine([*seen, self._of_rows(rows, random)])]
            return seen[0]

        batches = decode(partition, self.features, self.policy.budget)
        if self.policy.settings.scan.memory:
            return of_slice(0, batches)
        return reduce(lambda *both: self.combine(both), by_slice(partition, batches, of_slice))

    def _of_rows(self, rows: Rows, random: np.random.Generator) -> PassResult:
        points, (first, *others) = self.features.space.points_of_scaled(rows), self.models
        label = counts = None
        if self.tiling is not None:
            counts = TableCounts.of(
                self.tiling, rows, label := first.draw_labels(points, random), random
            )
        return PassResult(
            [first.measure_rows(points, label), *(model.measure_rows(points) for model in others)],
            counts,
        )

    def combine(self, values: Sequence[PassResult]) -> PassResult:
        by_model = zip(*(value.measurements for value in values), strict=True)
        runs = [value.table_counts for value in values if value.table_counts is not None]
        return PassResult(
            [reduce(Statistics.plus, parts) for parts in by_model],
            TableCounts.merged(runs) if runs else None,
        )


def exact_pass(
    partitions: list[Partition],
    features: FittedFeatures,
    policy: CompressionPolicy,
    runner: Runner,
    stage: str,
    fits: list[Fit],
    tiling: Tiling | None = None,
    outliers: Points | None = None,
    is_allowed: Callable[[Fit], bool] = lambda _: True,
) -> tuple[list[Fit], TableCounts | None]:
    """The fits a step on, and the whole table's counts for `tiling`."""
    job = RefinePass(features, [fit.model for fit in fits], policy, outliers, tiling)
    seen = runner.over(stage, job, partitions, policy.budget.tasks)[0]

    def stepped(fit: Fit, measured: Statistics) -> Fit:
        seen_as = partial(Fit.of, fit.candidate, fit.model, measured, "pass", fit.steps + 1)
        moved = seen_as()
        return (
            moved
            if not fit.is_held and is_allowed(moved)
            else replace(seen_as(move=False), is_held=True)
        )

    return [stepped(*pair) for pair in zip(fits, seen.measurements, strict=True)], seen.table_counts
