"""The pass that answers a query exactly, from the table itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.running.passes import Runner
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.features.space import Space
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.clustering import Clustering
from dask_scalable.queries.estimation.answer import Truth
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import GroupTotals, Query, Request
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.column_selection import check_has
from dask_scalable.sources.decoding.decode import decode
from dask_scalable.sources.decoding.measures import measures_of
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.summary import Summary

_MOST_VALUES = 5_000_000


@dataclass(frozen=True)
class VerifyPass:
    features: Features
    fields: Fields
    requests: Sequence[tuple[Request, float]]  # each with its centre
    distributions: Sequence[tuple[Request, bool]]  # each with whether only its ends are wanted
    row_weight: float
    label: Callable[[Rows], Ints] | None  # if the query asks for the cluster

    def chunk(self, number: int, partition: Partition) -> list[Any]:
        parts: list[list[Any]] = []
        for _, rows, *_ in decode(partition, self.features):
            columns = dict(enumerate(self.fields.values_of(rows, self.features.vocabulary)))
            self._check(columns)
            if self.label is not None:
                columns[len(columns)] = self.label(rows) * 1.0
            exact = ExactRows(len(rows), columns, rows.weight)
            totals = [
                np.array(exact.totals(request, centre)[:2]) for request, centre in self.requests
            ]
            found = [
                *totals,
                *(
                    exact.distribution(request, self.row_weight)
                    for request, _ in self.distributions
                ),
            ]
            parts = [self.combine([*parts, found])]
        return parts[0]

    def combine(self, values: Sequence[list[Any]]) -> list[Any]:
        parts = list(zip(*values, strict=True))
        found = [np.sum(own, axis=0) for own in parts[: len(self.requests)]]
        for (first, *others), (request, is_ends) in zip(
            parts[len(found) :], self.distributions, strict=True
        ):
            found.append(first.joined(*others).only_ends() if is_ends else first.joined(*others))
            if len(found[-1].value) > _MOST_VALUES:
                name = self.fields[request.column or 0].name
                raise InputError(
                    f"<<verify>> holds the distinct values of {name!r} in each group, and they are over "
                    f"{_MOST_VALUES:,}. Narrow the query with WHERE.",
                    column=name,
                )
        return found

    def _check(self, columns: dict[int, Floats]) -> None:
        """Conditions were simplified by what each column can hold, so they would be wrong for other values."""
        for field, values in zip(self.fields, columns.values(), strict=False):
            if ((values < field.low) | (values > field.high)).any() or (
                not field.nulls and np.isnan(values).any()
            ):
                raise InputError(
                    f"<<verify>>: column {field.name!r} has values that it lacked when the model was built. "
                    "Give the table that it was built from.",
                    column=field.name,
                )


def true_answers(
    table: Table,
    query: Query,
    density: Density,
    clustering: Clustering | None,
    runner: Runner,
    settings: Settings,
) -> Truth:
    fields, requests = (
        density.fields,
        [(request, density.centre(request)) for request in query.requests.values()],
    )
    distributions = [
        (own, query.functions_of(asked) <= {"min", "max"})
        for asked, own in query.distributions.items()
    ]
    job_of = partial(
        VerifyPass,
        fields=fields,
        requests=requests,
        distributions=distributions,
        row_weight=density.row_weight,
    )
    if clustering is None:
        schema, measures = (
            Schema(tuple(field.column for field in fields)),
            measures_of(table, settings.cube.measure),
        )
        job = job_of(Features(schema, fields.vocabulary, computed=measures), label=None)
    else:
        asks_cluster = any(
            len(fields) - 1 in request.columns for request, _ in (*requests, *distributions)
        )
        scan = clustering.scan
        features = Features(
            scan.columns,
            scan.stored.vocabulary,
            clustering.settings.features.missing,
            described=frozenset(scan.columns.names) - set(scan.schema.names),
            is_cosine=clustering.settings.model.metric == "cosine",
        )
        frame = Summary.empty(
            scan.stored.origin, scan.stored.vocabulary, False, scan.stored.geometry
        )
        job = job_of(
            features,
            label=partial(_labels, frame, clustering.space, clustering.fit.model)
            if asks_cluster
            else None,
        )
    notes = check_has(table, job.features.schema.without(dict(settings.cube.measure)))
    found, skipped = runner.over(
        "Verifying", job, table.partitions(len(fields)), skip=settings.reading.unreadable == "skip"
    )
    for note in (*notes, *table.skipped, *skipped.pieces):
        runner.control.notify(note)
    totals = {
        asked: GroupTotals(sums[0], sums[1], np.zeros(0))
        for asked, sums in zip(query.requests, found, strict=False)
    }
    return Truth(totals, dict(zip(query.distributions, found[len(totals) :], strict=True)))


def _labels(frame: Summary, space: Space, model: ClusterModel, rows: Rows) -> Ints:
    return model.label(space.points_of_rows(frame.features_of(rows)))
