"""Writing a table, with each row's cluster, as a folder of Parquet files."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Ints
from dask_scalable.engine.labelling.parquet_writing import (
    conformed,
    with_dictionaries,
    write_parquet,
)
from dask_scalable.engine.running.passes import ChunkPlace, Pass
from dask_scalable.engine.running.runner import Runner
from dask_scalable.errors import InputError
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.notes import Note
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.decoding.decode import DecodedBatch, decode
from dask_scalable.sources.storage.locations import Location, storage_errors
from dask_scalable.sources.table import Partition, Table
from dask_scalable.store.files import WRITE_REMEDY

_BYTES_BEFORE_SORTING = 128 * 10**6
# Readers of Parquet folders pass over names that start with an underscore.
_MARKER = "_dask_scalable.json"


class _OutputFile(NamedTuple):
    name: str  # below the folder
    batches: Iterable[pa.RecordBatch]


@dataclass(frozen=True)
class WritePass(Pass[Ints]):
    """Writes each chunk's rows to files of its own, and counts the rows of each cluster."""

    predictor: Predictor
    source_schema: pa.Schema
    added_names: dict[str, str]  # what each of the predictor's outputs is called in the files
    folder: Location
    n_digits: int  # of a partition's number, so that the files sort in the table's order
    by_cluster: bool

    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Decode the model's columns, and keep all others beside them."""
        return decode(partition, self.predictor.features, whole_width=len(self.source_schema))

    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Ints:
        """Write the labelled rows, and return (k,) how many each cluster got."""
        stem = self._stem(place.partition)
        if place.is_slice:
            stem += f"-{place.slice:05d}"
        counts = np.zeros(len(self.predictor.model), np.int64)
        labelled = self._labelled(batches, counts)
        files: Iterable[_OutputFile] = [_OutputFile(f"{stem}.parquet", labelled)]
        if self.by_cluster:
            files = self._files_by_cluster(labelled, stem)

        system, folder = self.folder.open()
        with storage_errors("write to", self.folder, WRITE_REMEDY):
            for file in files:
                path = f"{folder}/{file.name}"
                if self.by_cluster and not system.async_impl:
                    system.makedirs(path.rpartition("/")[0], exist_ok=True)
                write_parquet(system, path, file.batches, self.source_schema)
        return counts

    def combine(self, values: Sequence[Ints]) -> Ints:
        """Add up the counts."""
        return np.sum(values, axis=0)

    def undo(self, partition_number: int) -> None:
        """Remove the partition's files."""
        system, folder = self.folder.open()
        with storage_errors("write to", self.folder, WRITE_REMEDY):
            for path in system.find(folder):
                if path.rpartition("/")[2].startswith(self._stem(partition_number)):
                    system.rm_file(path)

    def _stem(self, partition_number: int) -> str:
        return f"part-{partition_number:0{self.n_digits}d}"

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
                batch = batch.append_column(self.added_names[name], pa.array(values))
            yield batch

    def _files_by_cluster(
        self, batches: Iterator[pa.RecordBatch], stem: str
    ) -> Iterator[_OutputFile]:
        """Give one file at a time, so that memory does not grow with the number of clusters."""
        key = self.added_names["cluster"]
        for number, table in enumerate(_in_tables(batches), 1):
            labels = table[key].to_numpy()
            clusters, sizes = np.unique(labels, return_counts=True)
            members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
            for cluster, rows in zip(clusters, members, strict=False):
                name = f"{key}={cluster}/{stem}-{number:04d}.parquet"
                yield _OutputFile(name, table.drop([key]).take(rows).to_batches())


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
    predictor: Predictor,
    folder: Location,
    runner: Runner,
    *,
    by_cluster: bool,
    skips_damage: bool,
    step: str | None,
) -> dict[str, Any]:
    """Write the labelled table, and return the document that tells of it.

    The `step` of a job file may replace what it wrote before.
    """
    notes = check_has_columns(table, predictor.features.schema)
    added_names = _added_names(predictor, table.schema)
    notes += [Note.of("renamed", old, new) for old, new in added_names.items() if old != new]
    table.keep_as_written(sorted(set(table.schema.names) - set(predictor.features.schema.sources)))
    table.check_columns(table.schema.names)
    partitions = table.partitions(len(table.schema))
    n_digits = max(len(str(len(partitions))), 5) if isinstance(partitions, list) else 8
    # Files may disagree on whether a column can be null.
    schema = pa.schema([field.with_nullable(True) for field in table.schema], table.schema.metadata)
    job = WritePass(predictor, schema, added_names, folder, n_digits, by_cluster)

    executor = runner.executor()
    existed = _prepare(folder, step, added_names["cluster"])
    try:
        counts, skipped = runner.run_pass("Labelling", job, partitions, skips_damage=skips_damage)
        if not counts.any():
            raise table.no_rows_error()
    except BaseException:
        # Some files of the table would pass for all of it.
        with suppress(Exception):
            executor.close()
            system, path = folder.open()
            _remove_parts(system, path, added_names["cluster"])
            if not existed:
                system.rmdir(path)
        raise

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
            name = f"predicted_{name}"
        added_names[output] = name
    return added_names


def _prepare(folder: Location, step: str | None, cluster_column: str) -> bool:
    """Make the folder ready to be written to, and return whether it existed."""
    system, path = folder.open()
    marker = {"step": hashlib.sha256(str(step).encode()).hexdigest()[:20]}
    marker_path = f"{path}/{_MARKER}"
    with storage_errors("write to", folder, WRITE_REMEDY):
        existed = system.exists(path)
        has_marker = step is not None and system.exists(marker_path)
        if has_marker and json.loads(system.cat_file(marker_path)) == marker:
            _remove_parts(system, path, cluster_column)
        elif existed and not _is_empty_folder(system, path):
            raise InputError(
                f"{folder} exists and is not an empty folder. Give a new one, or remove it first.",
                file=folder,
            )
        # An object store has no folders, and this would make a bucket.
        if not system.async_impl:
            system.makedirs(path, exist_ok=True)
        if step is not None:
            system.pipe_file(marker_path, json.dumps(marker).encode())
    return bool(existed)


def _is_empty_folder(system: Any, path: str) -> bool:
    if not system.isdir(path):
        return False
    return all(name.rstrip("/") == path for name in system.ls(path, detail=False))


def _remove_parts(system: Any, path: str, cluster_column: str) -> None:
    """Remove the files that a `WritePass` makes, and nothing else."""
    subfolders = set()
    for file in system.find(path):
        *parents, name = file[len(path) + 1 :].split("/")
        if name.startswith("part-") and all(p.startswith(f"{cluster_column}=") for p in parents):
            system.rm_file(file)
            subfolders.update(parents[:1])
    for subfolder in subfolders:
        with suppress(OSError):
            system.rmdir(f"{path}/{subfolder}")
