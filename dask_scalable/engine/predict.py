"""Passes that apply a model to rows: into arrays, or into a folder of Parquet files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.passes import Runner
from dask_scalable.errors import InputError
from dask_scalable.kernels.points import Points
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.sources.choice import check_has, sources_of
from dask_scalable.sources.decode import PREFETCH_BYTES, Decoder
from dask_scalable.sources.locations import Location, storage_errors
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store.files import WRITE_REMEDY

_BATCH_BYTES = 16 * 10**6

Columns = dict[str, Any]


@dataclass(frozen=True)
class Predictor:
    """One model, without its summary: all that workers need."""

    schema: Schema
    space: Space
    model: KMeans | Mixture

    @staticmethod
    def of(clustering: Clustering) -> "Predictor":
        return Predictor(replace(clustering.scan.schema, weight=None), clustering.space, clustering.fit.model)

    @property
    def names(self) -> list[str]:
        return ["cluster", "distance"] if isinstance(self.model, KMeans) else ["cluster", "probability", "log_density"]

    def labels(self, points: Points) -> Columns:
        if isinstance(self.model, KMeans):
            label, cost, _ = self.model.assign(points)
            return {"cluster": label.astype(np.int32), "distance": np.sqrt(cost)}
        label, probability, log_density = self.model.classify(points)
        units = np.log(self.space.scale)
        log_density -= np.einsum("nd,d->n", points.presence, units) if len(points.presence) else units.sum()
        return {"cluster": label.astype(np.int32), "probability": probability, "log_density": log_density}

    @staticmethod
    def row_scores(labels: Columns) -> Floats:
        """Squared distances, or log-densities."""
        return labels["distance"] ** 2 if "distance" in labels else labels["log_density"]

    def totals(self, points: Points) -> Columns:
        return {"rows": [points.size], "total": [self.row_scores(self.labels(points)).sum()]}

    def to_every_cluster(self, points: Points) -> Columns:
        """Distances, or responsibilities."""
        model = self.model
        return {
            "all": np.sqrt(model.assign(points, "all")[2])
            if isinstance(model, KMeans)
            else model.responsibilities(points)
        }

    def read(
        self, partition: Partition, columns: Sequence[str] | None, width: int
    ) -> Iterator[tuple[pa.RecordBatch, Points]]:
        decoder = Decoder(self.schema, self.space.vocabulary)
        for file, batch in partition.batches(columns, max(_BATCH_BYTES // (8 * width), 1024), PREFETCH_BYTES):
            yield batch, self.space.points_of_rows(decoder.decode(file, batch))


@dataclass(frozen=True)
class Apply:
    predictor: Predictor
    compute: Callable[[Predictor, Points], Columns]

    def chunk(self, number: int, partition: Partition) -> list[Columns]:
        schema = self.predictor.schema
        batches = self.predictor.read(partition, sources_of(schema), len(schema.columns))
        return [self.compute(self.predictor, points) for _, points in batches]

    def combine(self, values: Sequence[list[Columns]]) -> list[Columns]:
        return [columns for value in values for columns in value]


def _partitions(table: Table, width: int) -> Sequence[Partition]:
    if not table.rows:
        raise InputError(f"{table.name} has no rows. Give a table that has some.")
    return table.partitions(width, None)


def apply(
    table: Table, predictor: Predictor, compute: Callable[[Predictor, Points], Columns], runner: Runner
) -> dict[str, Floats]:
    """`compute` on every row, gathered in the table's order."""
    check_has(table, predictor.schema)
    parts = runner.start(Apply(predictor, compute), _partitions(table, len(predictor.schema.columns)))()
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def added_names(predictor: Predictor, schema: pa.Schema) -> dict[str, str]:
    """What each new column is called, so that it clashes with none of the table's, in any case of letters."""
    taken, names = {name.lower() for name in schema.names}, {name: name for name in predictor.names}
    for name in names:
        while names[name] in taken:
            names[name] = f"predicted_{names[name]}"
    return names


@dataclass(frozen=True)
class Write:
    predictor: Predictor
    input_schema: pa.Schema
    folder: Location
    digits: int

    def chunk(self, number: int, partition: Partition) -> Ints:
        system, folder = self.folder.open()
        counts, writer = np.zeros(len(self.predictor.model), np.int64), None
        with (
            storage_errors("write to", self.folder, WRITE_REMEDY),
            system.open(self.path(folder, number), "wb") as stream,
        ):
            for batch, points in self.predictor.read(partition, None, len(self.input_schema)):
                added = self.predictor.labels(points)
                counts += np.bincount(added["cluster"], minlength=len(counts))
                output = self._conformed(batch)
                for name, values in added.items():
                    output = output.append_column(
                        added_names(self.predictor, self.input_schema)[name], pa.array(values)
                    )
                # A dictionary for floats costs time and seldom pays.
                coded = [column.name for column in output.schema if not pa.types.is_floating(column.type)]
                writer = writer or pq.ParquetWriter(stream, output.schema, use_dictionary=coded)
                writer.write_batch(output)
            assert writer is not None
            writer.close()
        return counts

    def combine(self, values: Sequence[Ints]) -> Ints:
        return np.sum(values, axis=0)

    def path(self, folder: str, number: int) -> str:
        return f"{folder}/part-{number:0{self.digits}d}.parquet"

    def _conformed(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """With the columns and types that all output files share."""
        found = dict(zip(batch.schema.names, batch.columns, strict=True))
        columns = [
            found[column.name].cast(column.type) if column.name in found else pa.nulls(batch.num_rows, column.type)
            for column in self.input_schema
        ]
        return pa.RecordBatch.from_arrays(columns, schema=self.input_schema)


def write_predictions(table: Table, predictor: Predictor, folder: Location, runner: Runner) -> tuple[Ints, list[str]]:
    """Write the table with its labels, in files that sort in the table's order. Returns (cluster sizes, notes)."""
    notes = check_has(table, predictor.schema)
    table.check(table.schema.names)
    names = added_names(predictor, table.schema)
    notes += [f"The table has a column {old!r}, so the new one is {new!r}." for old, new in names.items() if old != new]
    partitions = _partitions(table, len(table.schema))
    system, path = folder.open()
    with storage_errors("write to", folder, WRITE_REMEDY):
        existed = system.exists(path)
        if existed and (
            not system.isdir(path) or any(name.rstrip("/") != path for name in system.ls(path, detail=False))
        ):
            raise InputError(f"{folder} exists and is not an empty folder. Give a new one, or remove it first.")
        if "s3" not in system.protocol:  # there, this would make a bucket
            system.makedirs(path, exist_ok=True)
    job = Write(predictor, table.schema, folder, max(len(str(len(partitions))), 5))
    runner.progress.begin("Labelling", table.rows)
    try:
        return runner.start(job, partitions)(), notes
    except BaseException:
        # Some files of the table would pass for all of it.
        runner.cluster.close()
        with suppress(Exception):
            for part in system.glob(f"{path}/part-*.parquet"):
                system.rm_file(part)
            if not existed:
                system.rmdir(path)
        raise
