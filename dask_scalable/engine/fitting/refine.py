"""Exact passes after the scan: each takes one Lloyd or EM step of every model, on all rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from dask_scalable.engine.running.control import Stopped
from dask_scalable.engine.running.passes import ChunkPlace, Pass
from dask_scalable.engine.running.runner import Runner
from dask_scalable.engine.strategies.base import Draft
from dask_scalable.features.features import FittedFeatures
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel, Statistics
from dask_scalable.models.family import Fit
from dask_scalable.models.outliers import is_outlier_row
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.notes import Note
from dask_scalable.selection.tiles.counts import PassResult, TableCounts, TableTiling
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.rows import Rows

_REFINING_STREAM = 5


@dataclass(frozen=True)
class RefinePass(Pass[PassResult]):
    """Measures each model on the table's rows, and counts them into tiles if there is a tiling."""

    features: FittedFeatures
    models: Sequence[ClusterModel]
    budget: Budget
    seed: int
    outliers: Points | None = None  # cells whose rows are passed over
    tiling: TableTiling | None = None  # of the first model

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the partition in batches of the budget's size."""
        return decode(partition, self.features, self.budget)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> PassResult:
        """Return each model's sums over these rows."""
        random = np.random.default_rng([self.seed, _REFINING_STREAM, place.partition, place.slice])
        so_far: list[PassResult] = []
        for decoded in batches:
            rows = self.features.space.scaled(decoded.rows)
            if self.outliers is not None:
                rows = rows.take(np.flatnonzero(~is_outlier_row(rows.values, self.outliers)))
            so_far = [self.combine([*so_far, self._measured(rows, random)])]
        return so_far[0]

    def combine(self, values: Sequence[PassResult]) -> PassResult:
        """Add up the sums of each model, and merge the tile counts."""
        by_model = zip(*(value.measurements for value in values), strict=True)
        measurements = [reduce(Statistics.plus, parts) for parts in by_model]
        counts = [value.table_counts for value in values if value.table_counts is not None]
        return PassResult(measurements, TableCounts.merged(counts) if counts else None)

    def _measured(self, rows: Rows, random: np.random.Generator) -> PassResult:
        """Return the result for one batch of scaled rows."""
        points = self.features.space.points_of_scaled(rows)
        first, *others = self.models
        labels = None
        counts = None
        if self.tiling is not None:
            labels = first.draw_labels(points, random)
            counts = TableCounts.of(self.tiling, rows, labels, random)
        measurements = [first.measure_rows(points, labels)]
        measurements += [model.measure_rows(points) for model in others]
        return PassResult(measurements, counts)


def refined(
    draft: Draft,
    table: Table,
    partitions: list[Partition] | None,
    settings: Settings,
    runner: Runner,
) -> Clustering:
    """Finish the draft, after the passes that check a chosen K and those that `refine` asks for.

    `partitions` are those that the scan read, or None if they cannot be read again.
    """
    selector = draft.selector
    max_confirmations = 0
    if selector is not None and selector.wants_confirmation:
        max_confirmations = settings.selection.confirm
    n_refinements = settings.job.refine
    if partitions is None:
        notes = _notes_on_omitted_passes(table, max_confirmations, n_refinements)
        return draft.finished(draft.fits, passes=1, notes=notes)

    refiner = _Refiner(draft, partitions, settings, runner)
    # A user who stops the job gets the models of the last whole pass.
    with suppress(Stopped):
        for _ in range(max_confirmations):
            assert selector is not None
            counts = refiner.step(f"Confirming K={len(refiner.fits[0].model)}", selector.tiling())
            if counts is None or not selector.reconsider(counts):
                break
            refiner.fits = selector.decision.fits
        for number in range(1, n_refinements + 1):
            refiner.step(f"Exact pass {number} of {n_refinements}")
    return draft.finished(refiner.fits, passes=1 + refiner.n_passes, notes=())


class _Refiner:
    """Holds a draft's models while exact passes move them."""

    def __init__(
        self, draft: Draft, partitions: list[Partition], settings: Settings, runner: Runner
    ) -> None:
        self.fits = draft.fits
        self.n_passes = 0
        self._draft = draft
        self._partitions = partitions
        self._features = FittedFeatures.of(draft.scan.schema, draft.space, settings)
        self._seed = settings.model.seed
        self._runner = runner

    def step(self, stage: str, tiling: TableTiling | None = None) -> TableCounts | None:
        """Move every model by one pass, and return the table's counts for any `tiling`."""
        draft = self._draft
        models = [fit.model for fit in self.fits]
        job = RefinePass(self._features, models, draft.budget, self._seed, draft.outliers, tiling)
        outcome = self._runner.run_pass(stage, job, self._partitions, max_tasks=draft.budget.tasks)
        self.fits = [
            _stepped(fit, measured, draft.allows)
            for fit, measured in zip(self.fits, outcome.value.measurements, strict=True)
        ]
        self.n_passes += 1
        return outcome.value.table_counts


def _stepped(fit: Fit[Any], measured: Statistics, allows: Callable[[Fit[Any]], bool]) -> Fit[Any]:
    """Return the fit after the step that `measured` asks for, or held in place if it may not."""
    if not fit.is_held:
        moved = Fit.from_statistics(fit.candidate, fit.model, measured, "pass", fit.steps + 1)
        if allows(moved):
            return moved
    unmoved = Fit.from_statistics(
        fit.candidate, fit.model, measured, "pass", fit.steps + 1, move=False
    )
    return replace(unmoved, is_held=True)


def _notes_on_omitted_passes(table: Table, n_confirmations: int, n_refinements: int) -> list[Note]:
    """Return a note that says which passes were asked for, and why they cannot be made."""
    omitted = []
    if n_confirmations:
        omitted.append("the check of K")
    if n_refinements:
        omitted.append("<<refine>>")
    if not omitted:
        return []
    why = "The scan was cut off" if table.is_rereadable else "The source can be read only once"
    return [Note.of("no_second_pass", why, " and ".join(omitted))]
