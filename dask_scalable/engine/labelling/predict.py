"""Applying a model to rows: at once into arrays, or lazily to a Dask collection."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Floats
from dask_scalable.engine.jobs import RunContext
from dask_scalable.engine.running.passes import Runner, running
from dask_scalable.engine.running.slices import by_slice
from dask_scalable.errors import DataWarning, InputError, for_python
from dask_scalable.history import Skipped
from dask_scalable.kernels.points import Points
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.family import Outputs
from dask_scalable.models.predictor import Predictor
from dask_scalable.notes import warn
from dask_scalable.settings import Section, Settings, idle_notes, names_in
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.decoding.column_selection import check_has
from dask_scalable.sources.decoding.decode import Decoded, decode
from dask_scalable.sources.objects.collections import CollectionTable, delayed_blocks, in_whole_rows
from dask_scalable.sources.objects.memory import NAME, Slice, to_arrow
from dask_scalable.sources.opening import file_places_of, open_table
from dask_scalable.sources.table import Partition, Table

Compute = Callable[[Predictor, Points], Outputs]


@dataclass(frozen=True)
class PredictPass:
    predictor: Predictor
    compute: Compute

    def chunk(self, number: int, partition: Partition) -> list[Outputs]:
        return self.combine(
            list(by_slice(partition, decode(partition, self.predictor.features), self._of_slice))
        )

    def _of_slice(self, _: int, batches: Iterable[Decoded]) -> list[Outputs]:
        space = self.predictor.features.space
        return [
            self.compute(self.predictor, space.points_of_rows(decoded.rows)) for decoded in batches
        ]

    def combine(self, values: Sequence[list[Outputs]]) -> list[Outputs]:
        return [columns for value in values for columns in value]


@contextmanager
def opened_for(
    clustering: Clustering,
    source: Any,
    given: Mapping[str, Any],
    context: RunContext,
    names: Sequence[str] | None = None,
) -> Iterator[tuple[Table, Runner]]:
    """A table to label, read as the model's was. Which rows are read is not carried over."""
    schema, asked = clustering.features.of_every_row.schema, Settings.of(given, "predict")
    with running(context.placement, context.control, source) as runner:

        def opened(kept: Sequence[str]) -> Table:
            settings = Settings.of(
                {
                    **clustering.settings.non_default(kept),
                    **given,
                    "categorical": schema.text_sources,
                }
            )
            own = names or clustering.names_for(source, schema)
            table = open_table(
                source, context.storage_options, settings.reading, own, spread=runner.spread
            )
            check_has(table, schema)
            return table

        try:
            table = opened([*names_in(Section.CSV), "format", "missing_values"])
        except InputError as problem:
            if not file_places_of(source):
                raise
            # These files may simply be laid out otherwise, which their own text then has to show.
            try:
                table = opened(["encoding", "date_format", "missing_values"])
            except InputError:
                raise problem from None
        for note in idle_notes(asked, given, is_text=table.is_text):
            runner.control.notify(note)
        yield table, runner


def _gathered(parts: Sequence[Outputs]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def apply(
    table: Table, predictor: Predictor, compute: Compute, runner: Runner
) -> dict[str, Floats]:
    """`compute` on every row, gathered in the table's order."""
    if table.skipped:
        raise InputError(
            f"Labels would not line up with the rows if a file were skipped. {table.skipped[0].values[0]}"
        )
    notes, width = (
        check_has(table, predictor.features.schema),
        len(predictor.features.schema.columns),
    )
    parts, skipped = runner.over(
        "Labelling", PredictPass(predictor, compute), table.partitions(width)
    )
    for note in (*notes, *predictor.notes_on(skipped)):
        runner.control.notify(note)
    return _gathered(parts)


def lazily(
    collection: Any,
    predictor: Predictor,
    compute: Compute,
    names: Sequence[str],
    only: str | None,
    missing: tuple[str, ...] | None,
) -> Any:
    """A Dask array of the column named `only`, or else a Dask data frame of all. `names` are for an array's columns."""
    collection = in_whole_rows(collection)
    for note in check_has(CollectionTable(collection, names), predictor.features.schema):
        warn(note)
    work = partial(
        _of_block,
        PredictPass(predictor, compute),
        list(names),
        MissingValues(missing) if missing else None,
    )
    if only is None:
        import dask.dataframe as dd

        frame = (
            collection
            if hasattr(collection, "columns")
            else dd.from_dask_array(collection, list(names))
        )
        return frame.map_partitions(partial(_as_frame, work), meta=_as_frame(work, frame._meta))
    import dask.array as da
    from dask import delayed

    example, shared = work(pa.table({}))[only], delayed(work, traverse=False)
    blocks = delayed_blocks(collection)
    sizes = [np.nan] * len(blocks) if hasattr(collection, "columns") else collection.chunks[0]
    parts = [
        da.from_delayed(shared(block)[only], (size, *example.shape[1:]), example.dtype)
        for block, size in zip(blocks, sizes, strict=True)
    ]
    return da.concatenate(parts)


def _of_block(
    job: PredictPass, names: list[str], missing: MissingValues | None, block: Any
) -> dict[str, Floats]:
    partition = Partition((Slice(to_arrow(block, names), (NAME, 0)),), missing=missing)
    found = _gathered(job.chunk(0, partition))
    for note in job.predictor.notes_on(Skipped.of([], partition.tally)):
        if "distributed" in sys.modules:
            # From a worker, this reaches the client.
            sys.modules["distributed"].warn(for_python(note.template), DataWarning)
        else:
            warn(note)
    return found


def _as_frame(work: Callable[[Any], Outputs], block: Any) -> Any:
    return type(block)(work(block), index=block.index)
