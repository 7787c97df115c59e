"""The pass that answers a query exactly, from the table itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.passes import Runner
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.features.space import Space
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.clustering import Clustering
from dask_scalable.query.answer import TrueTotals
from dask_scalable.query.density import Density
from dask_scalable.query.exact import ExactRows
from dask_scalable.query.fields import Fields
from dask_scalable.query.request import GroupTotals, Query, Request
from dask_scalable.schema import Schema
from dask_scalable.sources.column_selection import check_has
from dask_scalable.sources.decode import decode
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary


@dataclass(frozen=True)
class VerifyPass:
    features: Features
    fields: Fields
    requests: Sequence[tuple[Request, float]]  # each with its centre
    label: Callable[[Rows], Ints] | None  # if the query asks for the cluster

    def chunk(self, number: int, partition: Partition) -> list[Floats]:
        found = [np.zeros((2, request.groups)) for request, _ in self.requests]
        for _, rows, *_ in decode(partition, self.features):
            columns = dict(enumerate(self.fields.values_of(rows, self.features.vocabulary)))
            self._check(columns)
            if self.label is not None:
                columns[len(columns)] = self.label(rows) * 1.0
            exact = ExactRows(len(rows), columns, rows.weight)
            for sums, (request, centre) in zip(found, self.requests, strict=True):
                sums += exact.totals(request, centre)[:2]
        return found

    def combine(self, values: Sequence[list[Floats]]) -> list[Floats]:
        return [np.sum(parts, axis=0) for parts in zip(*values, strict=True)]

    def _check(self, columns: dict[int, Floats]) -> None:
        """Conditions were simplified by what each column can hold, so they would be wrong for other values."""
        for field, values in zip(self.fields, columns.values(), strict=False):
            if ((values < field.low) | (values > field.high)).any() or (not field.nulls and np.isnan(values).any()):
                raise InputError(
                    f"<<verify>>: column {field.name!r} has values that it lacked when the model was built. "
                    "Give the table that it was built from.",
                    column=field.name,
                )


def true_totals(
    table: Table, query: Query, density: Density, clustering: Clustering | None, runner: Runner, skip: bool
) -> TrueTotals:
    fields, requests = density.fields, [(request, density.centre(request)) for request in query.requests.values()]
    if clustering is None:
        categories = [field for field in fields if field.is_category]
        named = tuple((position, text) for position, field in enumerate(categories) for text in field.texts)
        schema, vocabulary = Schema(tuple(field.column for field in fields)), Vocabulary(len(categories), named)
        job = VerifyPass(Features(schema, vocabulary), fields, requests, None)
    else:
        asks_cluster = any(len(fields) - 1 in request.columns for request, _ in requests)
        scan = clustering.scan
        features = Features(
            scan.columns,
            scan.stored.vocabulary,
            clustering.settings.missing,
            described=frozenset(scan.columns.names) - set(scan.schema.names),
            is_cosine=clustering.settings.metric == "cosine",
        )
        frame = Summary.empty(scan.stored.origin, scan.stored.vocabulary, False, scan.stored.geometry)
        job = VerifyPass(
            features,
            fields,
            requests,
            partial(_labels, frame, clustering.space, clustering.fit.model) if asks_cluster else None,
        )
    notes = check_has(table, job.features.schema)
    found, skipped = runner.over("Verifying", job, table.partitions(len(fields)), skip=skip)
    for note in (*notes, *table.skipped, *skipped.pieces):
        runner.control.notify(note)
    return {key: GroupTotals(sums[0], sums[1], np.zeros(0)) for key, sums in zip(query.requests, found, strict=True)}


def _labels(frame: Summary, space: Space, model: ClusterModel, rows: Rows) -> Ints:
    return model.label(space.points_of_rows(frame.features_of(rows)))
