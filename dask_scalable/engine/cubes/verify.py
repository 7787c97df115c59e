"""The pass that answers a query exactly, from the table itself."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.running.passes import ChunkPlace, Pass
from dask_scalable.engine.running.runner import Runner
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.features.space import Space
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.notes import Note
from dask_scalable.queries.estimation.answer import Truth
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import WHERE_REGION, GroupTotals, Query, Request, RequestId
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.decoding.measures import parse_measures
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.summary import Summary

_MAX_DISTINCT_VALUES = 5_000_000


class _TotalsWanted(NamedTuple):
    request: Request
    centre: float  # around which values are summed


class _DistributionWanted(NamedTuple):
    request: Request
    only_ends: bool  # whether the least and the greatest value are enough


class _ExactAnswers(NamedTuple):
    totals: list[Floats]  # for each request, (2, n_groups): the weight and the sum
    distributions: list[Distribution]


class _RowLabeller(NamedTuple):
    """Gives rows, as they are in the table, their clusters."""

    frame: Summary  # without rows; it knows the model's columns and transforms
    space: Space
    model: ClusterModel

    def labels(self, rows: Rows) -> Ints:
        return self.model.label(self.space.points_of_rows(self.frame.features_of(rows)))


@dataclass(frozen=True)
class VerifyPass(Pass[_ExactAnswers]):
    """Computes a query's totals and distributions on real rows."""

    features: Features
    fields: Fields
    totals: Sequence[_TotalsWanted]
    distributions: Sequence[_DistributionWanted]
    row_weight: float
    labeller: _RowLabeller | None  # if the query asks for the cluster

    may_slice = False

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode all columns that a query may ask about."""
        return decode(partition, self.features)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> _ExactAnswers:
        """Return the answers for these rows."""
        so_far: list[_ExactAnswers] = []
        for decoded in batches:
            so_far = [self.combine([*so_far, self._answers(decoded.rows)])]
        return so_far[0]

    def combine(self, values: Sequence[_ExactAnswers]) -> _ExactAnswers:
        """Add up the totals, and join the distributions."""
        totals = [
            np.sum([value.totals[position] for value in values], axis=0)
            for position in range(len(self.totals))
        ]
        distributions = [
            self._joined([value.distributions[position] for value in values], wanted)
            for position, wanted in enumerate(self.distributions)
        ]
        return _ExactAnswers(totals, distributions)

    def _answers(self, rows: Rows) -> _ExactAnswers:
        """Return the answers for one batch."""
        schema = self.features.schema
        table_rows = rows
        if schema.rulers:
            numeric = schema.positions_of(schema.in_table).numeric
            table_rows = replace(rows, values=rows.values[:, numeric])
        columns = dict(enumerate(self.fields.values_of(table_rows, self.features.vocabulary)))
        self._check_known(columns)
        if self.labeller is not None:
            columns[len(columns)] = self.labeller.labels(rows).astype(np.float64)
        exact = ExactRows(len(rows), columns, rows.weight)
        totals = [np.array(exact.totals(request, centre)[:2]) for request, centre in self.totals]
        distributions = [
            exact.distribution(wanted.request, self.row_weight) for wanted in self.distributions
        ]
        return _ExactAnswers(totals, distributions)

    def _joined(self, parts: Sequence[Distribution], wanted: _DistributionWanted) -> Distribution:
        """Join the parts of one distribution, and refuse one that is too large to hold."""
        distribution = parts[0].joined(*parts[1:])
        if wanted.only_ends:
            distribution = distribution.only_ends()
        if len(distribution.value) > _MAX_DISTINCT_VALUES:
            name = self.fields[wanted.request.column or 0].name
            raise InputError(
                f"<<verify>> holds the distinct values of {name!r} in each group, and they are "
                f"over {_MAX_DISTINCT_VALUES:,}. Narrow the query with WHERE.",
                column=name,
            )
        return distribution

    def _check_known(self, columns: dict[int, Floats]) -> None:
        """Refuse values beyond a column's known range, by which conditions were simplified."""
        for field, values in zip(self.fields, columns.values(), strict=False):
            is_outside = ((values < field.low) | (values > field.high)).any()
            if is_outside or (not field.has_nulls and np.isnan(values).any()):
                raise InputError(
                    f"<<verify>>: column {field.name!r} has values that it lacked when the model "
                    "was built. Give the table that it was built from.",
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
    """Answer the query from the table. A model gives its `clustering`, and a cube None."""
    fields = density.fields
    totals = [
        _TotalsWanted(request, density.centre(request)) for request in query.total_requests.values()
    ]
    # Last, all rows within WHERE, to tell whether the groups hold them.
    all_rows = Request(query.regions[WHERE_REGION], [], None, is_summed=False)
    totals.append(_TotalsWanted(all_rows, 0.0))
    distributions = [
        _DistributionWanted(request, query.functions_of(key) <= {"min", "max"})
        for key, request in query.distribution_requests.items()
    ]
    labeller = None
    if clustering is None:
        schema = Schema(tuple(field.column for field in fields))
        measures = parse_measures(table, settings.cube.measure)
        features = Features(schema, fields.vocabulary, computed=measures)
    else:
        features = _features_of(clustering)
        # A model's last field is the cluster.
        requests = [*query.total_requests.values(), *query.distribution_requests.values()]
        if any(len(fields) - 1 in request.columns for request in requests):
            labeller = _labeller_of(clustering)
    job = VerifyPass(features, fields, totals, distributions, density.row_weight, labeller)

    notes = check_has_columns(table, features.schema.without(dict(settings.cube.measure)))
    partitions = table.partitions(len(fields))
    skips_damage = settings.reading.unreadable == "skip"
    answers, skipped = runner.run_pass("Verifying", job, partitions, skips_damage=skips_damage)
    *group_totals, overall = [
        GroupTotals(weights, sums, np.zeros(0)) for weights, sums in answers.totals
    ]
    truth = Truth(
        dict(zip(query.total_requests, group_totals, strict=True)),
        dict(zip(query.distribution_requests, answers.distributions, strict=True)),
    )
    notes += _notes_on_ungrouped_rows(query, truth, float(overall.rows.sum()))
    for note in (*notes, *table.skipped, *skipped.piece_notes):
        runner.control.notify(note)
    return truth


def _notes_on_ungrouped_rows(query: Query, truth: Truth, n_rows: float) -> list[Note]:
    """Return a note if some of the `n_rows` have values for which the query has no group."""
    if not query.splits[0]:
        return []
    n_ungrouped = n_rows - float(truth.totals[RequestId.for_rows(0)].rows.sum())
    # Weights that are added in another order may differ in their last digits.
    if n_ungrouped <= 1e-9 * n_rows:
        return []
    return [Note.of("ungrouped_rows", n_ungrouped / n_rows)]


def _features_of(clustering: Clustering) -> Features:
    """Return features of every column that the model has read, the described ones too."""
    scan = clustering.scan
    return Features(
        scan.columns,
        scan.full_summary.vocabulary,
        clustering.settings.features.missing,
        described=frozenset(scan.columns.names) - set(scan.schema.names),
        is_cosine=clustering.settings.model.is_cosine,
    )


def _labeller_of(clustering: Clustering) -> _RowLabeller:
    stored = clustering.scan.full_summary
    frame = Summary.empty(
        stored.origin, stored.vocabulary, full_scatter=False, geometry=stored.geometry
    )
    return _RowLabeller(frame, clustering.space, clustering.fit.model)
