"""Writing a table, with each row's cluster, as a folder of Parquet files."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Ints
from dask_scalable.engine.publishing.parquet_writing import conformed, with_dictionaries
from dask_scalable.engine.publishing.write_folder import FolderRequest, OutputFile, write_folder
from dask_scalable.engine.running.runner import Runner
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.notes import Note
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.predictions import RENAMING_PREFIX, prediction_field
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store import model_file

_BYTES_BEFORE_SORTING = 128 * 10**6


@dataclass(frozen=True)
class LabelledFiles:
    """Makes files of rows with their labels, and counts the rows of each cluster."""

    predictor: Predictor
    source_schema: pa.Schema
    added_names: dict[str, str]  # what each of the predictor's outputs is called in the files
    by_cluster: bool

    @property
    def n_counts(self) -> int:
        """The number of clusters."""
        return len(self.predictor.model)

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the model's columns, and keep all others beside them."""
        return decode(partition, self.predictor.features, whole_width=len(self.source_schema))

    def files(
        self, batches: Iterable[DecodedBatch], stem: str, counts: Ints
    ) -> Iterable[OutputFile]:
        """Give one file of the labelled rows, or some for each cluster."""
        labelled = self._labelled(batches, counts)
        if self.by_cluster:
            return self._files_by_cluster(labelled, stem)
        return [OutputFile(f"{stem}.parquet", labelled)]

    def _labelled(self, batches: Iterable[DecodedBatch], counts: Ints) -> Iterator[pa.RecordBatch]:
        """Give each batch with the new columns, and add its rows to their clusters' `counts`."""
        schema = self.source_schema if self.by_cluster else None
        for decoded in batches:
            outputs = self.predictor.scored_rows(decoded.rows)
            counts += np.bincount(outputs["cluster"], minlength=len(counts))
            if schema is None:
                schema = with_dictionaries(self.source_schema, decoded.batch)
            batch = conformed(decoded.batch, schema)
            for name, values in outputs.items():
                array = pa.array(values)
                field = prediction_field(
                    self.added_names[name], array.type, self.added_names.values()
                )
                batch = batch.append_column(field, array)
            yield batch

    def _files_by_cluster(
        self, batches: Iterator[pa.RecordBatch], stem: str
    ) -> Iterator[OutputFile]:
        """Give one file at a time, so that memory does not grow with the number of clusters."""
        key = self.added_names["cluster"]
        for number, table in enumerate(_in_tables(batches), 1):
            labels = table[key].to_numpy()
            clusters, sizes = np.unique(labels, return_counts=True)
            members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
            for cluster, rows in zip(clusters, members, strict=False):
                name = f"{key}={cluster}/{stem}-{number:04d}.parquet"
                yield OutputFile(name, table.drop([key]).take(rows).to_batches())


def _in_tables(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join batches into tables that are large enough to be worth sorting by cluster."""
    held = []
    held_bytes = 0
    for batch in batches:
        held.append(batch)
        held_bytes += batch.nbytes
        if held_bytes >= _BYTES_BEFORE_SORTING:
            yield pa.Table.from_batches(held)
            held = []
            held_bytes = 0
    if held:
        yield pa.Table.from_batches(held)


def write_predictions(
    table: Table,
    clustering: Clustering,
    folder: Location,
    runner: Runner,
    *,
    by_cluster: bool,
    given: Mapping[str, Any],
    step: str | None,
) -> dict[str, Any]:
    """Write the labelled table, and return the document that tells of it.

    `given` has the settings that the table was opened with. The `step` of a job file may replace
    what it wrote before.
    """
    predictor = Predictor.of(clustering)
    notes = check_has_columns(table, predictor.features.schema)
    added_names = _added_names(predictor, table.schema)
    notes += [Note.of("renamed", old, new) for old, new in added_names.items() if old != new]
    table.keep_as_written(sorted(set(table.schema.names) - set(predictor.features.schema.sources)))
    table.check_columns(table.schema.names)
    # Files may disagree on whether a column can be null.
    schema = pa.schema([field.with_nullable(True) for field in table.schema], table.schema.metadata)
    maker = LabelledFiles(predictor, schema, added_names, by_cluster)

    settings = Settings.of(given, "predict")
    model_digest = hashlib.sha256(model_file.to_bytes(clustering)).hexdigest()
    # A setting that is given overrides the model's, even with its default value.
    inputs = ["predict", model_digest, by_cluster, sorted(given), settings.as_keywords()]
    skips_damage = settings.reading.unreadable == "skip"
    request = FolderRequest(folder, step, inputs, skips_damage)
    counts, skipped = write_folder("Labelling", table, maker, request, runner)

    notes += [*predictor.notes_on(skipped), *table.skipped, *skipped.piece_notes]
    for note in notes:
        runner.control.notify(note)
    n_rows = int(counts.sum())
    runner.control.log(f"Wrote {n_rows:,} rows with {', '.join(added_names.values())} to {folder}")
    return {
        "rows": n_rows,
        "counts": counts.tolist(),
        "output": str(folder),
        "notes": list(map(str, notes)),
    }


def _added_names(predictor: Predictor, schema: pa.Schema) -> dict[str, str]:
    """Return names for the outputs that clash with none of the table's, in any case of letters."""
    taken = {name.lower() for name in schema.names}
    added_names = {}
    for output in predictor.names:
        name = output
        while name in taken:
            name = RENAMING_PREFIX + name
        added_names[output] = name
    return added_names
