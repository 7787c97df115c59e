"""Writing a table, with each row's cluster, as a folder of Parquet files."""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Ints
from dask_scalable.engine.running.passes import Runner
from dask_scalable.engine.running.slices import by_slice
from dask_scalable.errors import InputError
from dask_scalable.models.predictor import Predictor
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.kinds import CODED_TEXT, plain_type
from dask_scalable.sources.decoding.column_selection import check_has
from dask_scalable.sources.decoding.decode import Decoded, decode, numbers_of
from dask_scalable.sources.storage.locations import Location, is_local, storage_errors
from dask_scalable.sources.table import Partition, Table, Unreadable
from dask_scalable.store.files import WRITE_REMEDY

_BYTES_BEFORE_SORTING, _ROW_GROUP_BYTES, _TRIAL_ROWS = 128 * 10**6, 48 * 10**6, 4096
# Readers of Parquet folders pass over names that start with an underscore.
_MARKER = "_dask_scalable.json"


@dataclass(frozen=True)
class WritePass:
    predictor: Predictor
    input_schema: pa.Schema
    added: dict[str, str]  # what each new column is called
    folder: Location
    digits: int
    by_cluster: bool

    def chunk(self, number: int, partition: Partition) -> Ints:
        (system, folder), paths = self.folder.open(), list[str]()

        def write_slice(place: int, decoded: Iterable[Decoded]) -> Ints:
            name = f"part-{number:0{self.digits}d}" + f"-{place:05d}" * partition.is_huge
            batches = self._labelled(
                decoded, counts := np.zeros(len(self.predictor.model), np.int64)
            )
            for path, parts in (
                self._by_cluster(batches, name)
                if self.by_cluster
                else [(f"{name}.parquet", batches)]
            ):
                paths.append(path := f"{folder}/{path}")
                if self.by_cluster and not system.async_impl:
                    system.makedirs(path.rpartition("/")[0], exist_ok=True)
                _write(system, path, parts, self.input_schema)
            return counts

        with storage_errors("write to", self.folder, WRITE_REMEDY):
            try:
                decoded = decode(
                    partition, self.predictor.features, whole_width=len(self.input_schema)
                )
                return self.combine(list(by_slice(partition, decoded, write_slice)))
            except Unreadable:
                for path in paths:
                    system.rm_file(path)
                raise

    def combine(self, values: Sequence[Ints]) -> Ints:
        return np.sum(values, axis=0)

    def _labelled(self, decoded: Iterable[Decoded], counts: Ints) -> Iterator[pa.RecordBatch]:
        """With the columns and types that all output files share. Adds to `counts`."""
        schema = None
        for batch, rows, *_ in decoded:
            labels = self.predictor.scored_rows(rows)
            found = dict(zip(batch.schema.names, batch.columns, strict=True))
            counts += np.bincount(labels["cluster"], minlength=len(counts))
            if schema is None:
                schema = (
                    self.input_schema
                    if self.by_cluster
                    else _with_dictionaries(self.input_schema, found)
                )
            columns = [
                _conformed(found.get(column.name), column, batch.num_rows) for column in schema
            ]
            output = pa.RecordBatch.from_arrays(columns, schema=schema)
            for name, values in labels.items():
                output = output.append_column(self.added[name], pa.array(values))
            yield output

    def _by_cluster(
        self, batches: Iterator[pa.RecordBatch], name: str
    ) -> Iterator[tuple[str, Any]]:
        """(path, batches), one file at a time, so that memory does not grow with the number of clusters."""
        key, number = self.added["cluster"], 0
        while True:
            held, size = [], 0
            while size < _BYTES_BEFORE_SORTING and (batch := next(batches, None)) is not None:
                held.append(batch)
                size += batch.nbytes
            if not held:
                return
            table, number = pa.Table.from_batches(held), number + 1
            label = table[key].to_numpy()
            order, clusters = np.argsort(label, kind="stable"), np.unique(label, return_counts=True)
            for cluster, rows in zip(
                clusters[0], np.split(order, np.cumsum(clusters[1])[:-1]), strict=False
            ):
                yield (
                    f"{key}={cluster}/{name}-{number:04d}.parquet",
                    table.drop([key]).take(rows).to_batches(),
                )


def _with_dictionaries(schema: pa.Schema, first: Mapping[str, pa.Array]) -> pa.Schema:
    """Text that was read in a dictionary is written from it, which is several times faster."""
    fields = [
        own.with_type(CODED_TEXT)
        if own.type == pa.string() and own.name in first and first[own.name].type == CODED_TEXT
        else own
        for own in schema
    ]
    return pa.schema(fields, schema.metadata)


def _conformed(values: pa.Array | None, column: pa.Field, rows: int) -> pa.Array:
    if values is None or values.null_count == rows:
        return pa.nulls(rows, column.type)
    if column.type == CODED_TEXT != values.type:
        return values.cast(pa.string()).dictionary_encode()
    return values.cast(column.type, safe=not pa.types.is_floating(column.type))


def _write(system: Any, path: str, batches: Any, source: pa.Schema) -> None:
    with pa.OSFile(path, "wb") if is_local(system) else system.open(path, "wb") as stream:
        writer = None
        try:
            for group in _row_groups(batches):
                writer = writer or _writer(stream, group[0], source)
                writer.write_table(pa.Table.from_batches(group))
        finally:
            if writer is not None:
                writer.close()


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    """Large ones are faster to write and to read. A column can have only one dictionary in each."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        coded = [j for j, own in enumerate(batch.schema) if pa.types.is_dictionary(own.type)]
        if held and not all(batch[j].dictionary.equals(held[0][j].dictionary) for j in coded):
            yield held
            held, size = [], 0
        held, size = [*held, batch], size + batch.nbytes
        if size >= _ROW_GROUP_BYTES:
            yield held
            held, size = [], 0
    yield from [held] * bool(held)


def _writer(stream: Any, first: pa.RecordBatch, source: pa.Schema) -> pq.ParquetWriter:
    """Readers are told the types of the `source`, whatever is written from a dictionary."""
    told = pa.schema(
        [source.field(own.name) if own.name in source.names else own for own in first.schema],
        source.metadata,
    )
    if told.equals(first.schema):
        return pq.ParquetWriter(stream, first.schema, **_encodings(first, source))
    writer = pq.ParquetWriter(stream, first.schema, store_schema=False, **_encodings(first, source))
    writer.add_key_value_metadata(
        {**(source.metadata or {}), b"ARROW:schema": base64.b64encode(told.serialize())}
    )
    return writer


def _encodings(first: pa.RecordBatch, source: pa.Schema) -> dict[str, Any]:
    """Dictionaries and compression cost time, so floats go without those that their first values gain nothing by."""
    if any(pa.types.is_nested(plain_type(column.type)) for column in first.schema):
        # Options by column would have to name the leaves, which Parquet spells in its own way.
        return {}
    coded, compression = first.schema.names, dict.fromkeys(first.schema.names, "snappy")
    for column in first.schema:
        if pa.types.is_floating(column.type):
            some = numbers_of(first[column.name][:_TRIAL_ROWS])
            # Scores repeat only where whole rows do, so their dictionaries go on growing.
            if len(np.unique(some)) > (0.9 if column.name in source.names else 0.05) * len(some):
                coded.remove(column.name)
                content = some.astype(f"f{column.type.byte_width}").tobytes()
                compression[column.name] = (
                    "none"
                    if len(pa.compress(content, "snappy")) > 0.95 * len(content)
                    else "snappy"
                )
    return {"use_dictionary": coded, "compression": compression}


def _added_names(predictor: Predictor, schema: pa.Schema) -> dict[str, str]:
    """So that they clash with none of the table's, in any case of letters."""
    taken, names = {name.lower() for name in schema.names}, {name: name for name in predictor.names}
    for name in names:
        while names[name] in taken:
            names[name] = f"predicted_{names[name]}"
    return names


def write_predictions(
    table: Table,
    predictor: Predictor,
    folder: Location,
    runner: Runner,
    by_cluster: bool,
    skip: bool,
    step: str | None,
) -> dict[str, Any]:
    """The files sort in the table's order. The `step` of a job file may replace what it wrote before."""
    notes, added = (
        check_has(table, predictor.features.schema),
        _added_names(predictor, table.schema),
    )
    table.keep_as_written(sorted(set(table.schema.names) - set(predictor.features.schema.sources)))
    table.check(table.schema.names)
    notes += [Note.of("renamed", old, new) for old, new in added.items() if old != new]
    partitions, cluster = table.partitions(len(table.schema)), runner.connect()
    (system, path), marker = (
        folder.open(),
        {"step": hashlib.sha256(str(step).encode()).hexdigest()[:20]},
    )
    with storage_errors("write to", folder, WRITE_REMEDY):
        existed = system.exists(path)
        if (
            step is not None
            and system.exists(f"{path}/{_MARKER}")
            and json.loads(system.cat_file(f"{path}/{_MARKER}")) == marker
        ):
            _remove_parts(system, path, added["cluster"])
        elif existed and (
            not system.isdir(path)
            or any(name.rstrip("/") != path for name in system.ls(path, detail=False))
        ):
            raise InputError(
                f"{folder} exists and is not an empty folder. Give a new one, or remove it first.",
                file=folder,
            )
        if not system.async_impl:  # an object store has no folders, and this would make a bucket
            system.makedirs(path, exist_ok=True)
        if step is not None:
            system.pipe_file(f"{path}/{_MARKER}", json.dumps(marker).encode())
    digits = max(len(str(len(partitions))), 5) if isinstance(partitions, list) else 8
    # Files may disagree on whether a column can be null.
    schema = pa.schema(
        [column.with_nullable(True) for column in table.schema], table.schema.metadata
    )
    try:
        counts, losses = runner.over(
            "Labelling",
            WritePass(predictor, schema, added, folder, digits, by_cluster),
            partitions,
            skip=skip,
        )
        if not counts.any():
            raise table.no_rows()
    except BaseException:
        # Some files of the table would pass for all of it.
        with suppress(Exception):
            cluster.close()
            _remove_parts(system, path, added["cluster"])
            if not existed:
                system.rmdir(path)
        raise
    notes += [*predictor.notes_on(losses), *table.skipped, *losses.pieces]
    for note in notes:
        runner.control.notify(note)
    runner.control.log(f"Wrote {counts.sum():,} rows with {', '.join(added.values())} to {folder}")
    return {
        "rows": int(counts.sum()),
        "counts": counts.tolist(),
        "output": str(folder),
        "notes": list(map(str, notes)),
    }


def _remove_parts(system: Any, path: str, key: str) -> None:
    found = [name[len(path) + 1 :].split("/") for name in system.find(path)]
    own = [
        steps
        for steps in found
        if steps[-1].startswith("part-") and all(s.startswith(f"{key}=") for s in steps[:-1])
    ]
    for steps in own:
        system.rm_file("/".join([path, *steps]))
    for folder in {steps[0] for steps in own if len(steps) > 1}:
        with suppress(OSError):
            system.rmdir(f"{path}/{folder}")
