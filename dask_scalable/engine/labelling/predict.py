"""Applying a model to every row of a table, into arrays."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.engine.context import RunContext
from dask_scalable.engine.running.passes import ChunkPlace, Pass
from dask_scalable.engine.running.runner import Runner, running
from dask_scalable.errors import InputError
from dask_scalable.kernels.points import Points
from dask_scalable.models.family import Outputs
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.settings import Section, Settings, idle_notes, names_in
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.opening import open_table
from dask_scalable.sources.recognition import file_places_of
from dask_scalable.sources.table import Partition, Table

# What to work out for a batch of rows, such as `Predictor.labels`.
Compute = Callable[[Predictor, Points], Outputs]

# Of a model's settings, those that say how text is read. Which rows are read is not carried over.
_TEXT_SETTINGS = [*names_in(Section.CSV), "format", "missing_values"]
_VALUE_SETTINGS = ["encoding", "date_format", "missing_values"]


@dataclass(frozen=True)
class PredictPass(Pass[list[Outputs]]):
    """Gives the outputs of each batch, in the table's order."""

    predictor: Predictor
    compute: Compute

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the model's columns."""
        return decode(partition, self.predictor.features)

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> list[Outputs]:
        """Return the outputs of each batch."""
        space = self.predictor.features.space
        return [
            self.compute(self.predictor, space.points_of_rows(decoded.rows)) for decoded in batches
        ]

    def combine(self, values: Sequence[list[Outputs]]) -> list[Outputs]:
        """Return the batches' outputs in one list."""
        return [outputs for value in values for outputs in value]


class OpenedTable(NamedTuple):
    """A table, and the runner of the passes over it."""

    table: Table
    runner: Runner


@contextmanager
def open_for_labelling(
    clustering: Clustering,
    source: Any,
    given: Mapping[str, Any],
    context: RunContext,
    names: Sequence[str] | None = None,
) -> Iterator[OpenedTable]:
    """Give a table to label, read as the model's was unless `given` says otherwise.

    `names` are for the columns of an array.
    """
    schema = clustering.features.for_labelling.schema
    given_settings = Settings.of(given, "predict")
    array_names = names or clustering.array_column_names(source, schema)
    with running(context.placement, context.control, source) as runner:

        def open_keeping(kept_names: Sequence[str]) -> Table:
            kept = clustering.settings.non_default(kept_names)
            reading = Settings.of({**kept, **given, "categorical": schema.text_sources}).reading
            options = context.storage_options
            table = open_table(source, options, reading, array_names, spread=runner.spread)
            check_has_columns(table, schema)
            return table

        try:
            table = open_keeping(_TEXT_SETTINGS)
        except InputError as problem:
            if not file_places_of(source):
                raise
            # These files may simply be laid out otherwise, which their own text then has to show.
            try:
                table = open_keeping(_VALUE_SETTINGS)
            except InputError:
                raise problem from None
        for note in idle_notes(given_settings, given, is_text=table.is_text):
            runner.control.notify(note)
        yield OpenedTable(table, runner)


def apply(
    table: Table, predictor: Predictor, compute: Compute, runner: Runner
) -> dict[str, Floats]:
    """Return the outputs of `compute` for every row, by name and in the table's order."""
    if table.skipped:
        why = table.skipped[0].values[0]
        raise InputError(f"Labels would not line up with the rows if a file were skipped. {why}")
    schema = predictor.features.schema
    notes = check_has_columns(table, schema)
    partitions = table.partitions(len(schema.columns))
    outcome = runner.run_pass("Labelling", PredictPass(predictor, compute), partitions)
    for note in (*notes, *predictor.notes_on(outcome.skipped)):
        runner.control.notify(note)
    return concatenated(outcome.value)


def concatenated(parts: Sequence[Outputs]) -> dict[str, Floats]:
    """Return the outputs of several batches as one array for each name."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
