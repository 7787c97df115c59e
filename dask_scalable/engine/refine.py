"""Exact passes: one Lloyd or EM step of every model, on all rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from dask_scalable.engine.passes import Runner
from dask_scalable.models.fitting import Fit
from dask_scalable.models.kmeans import KMeans, Measurement
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.sources.choice import sources_of
from dask_scalable.sources.decode import Decoder
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.compress import Policy


@dataclass(frozen=True)
class Measure:
    schema: Schema
    space: Space
    models: Sequence[KMeans | Mixture]
    policy: Policy

    def chunk(self, number: int, partition: Partition) -> list[Measurement]:
        budget = self.policy.budget
        decoder = Decoder(self.schema, self.space.vocabulary, self.policy.settings.missing)
        total: list[Measurement] = []
        for file, batch in partition.batches(sources_of(self.schema), budget.batch_rows, budget.prefetch_bytes):
            points = self.space.points_of_rows(decoder.decode(file, batch))
            seen = [model.measure(points) for model in self.models]
            total = self.combine([total, seen]) if total else seen
        return total

    def combine(self, values: Sequence[list[Measurement]]) -> list[Measurement]:
        return [reduce(Measurement.plus, of_one_model) for of_one_model in zip(*values, strict=True)]


def refine(table: Table, schema: Schema, space: Space, fits: list[Fit], policy: Policy, runner: Runner) -> list[Fit]:
    job = Measure(schema, space, [fit.model for fit in fits], policy)
    seen = runner.start(job, table.partitions(len(schema.columns), None), policy.budget.tasks)()
    return [
        Fit.of(fit.candidate, fit.model, measured, "pass", fit.steps + 1)
        for fit, measured in zip(fits, seen, strict=True)
    ]
