"""A Parquet table: its plan from the footers, and reading a partition."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import SourceFile
from dask_scalable.sources.kinds import kind_of, plain_type
from dask_scalable.sources.listing import MAGIC, list_files, read_footers
from dask_scalable.sources.locations import Location, is_local, storage_errors
from dask_scalable.sources.table import partition_rows

_FOOTERS_AT_A_TIME = 1024
_ROW_GROUPS_IN_A_PARTITION = 64
_STREAM_BUFFER = 2**16
# Writers cut pages at about 1 MB. A column's reader holds one compressed and one not, and its dictionary.
_PAGE_BYTES = 2**20
_DAMAGED = "The file is damaged, or changed while it was read: copy or write it again."


@dataclass(frozen=True)
class File:
    location: Location
    path: str = field(repr=False)
    name: str
    size: int
    footer: bytes = field(repr=False)  # compressed; travels with the partition, so it is fetched once
    group_rows: tuple[int, ...]

    def metadata(self) -> pq.FileMetaData:
        return _parse(zlib.decompress(self.footer))


def _parse(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(MAGIC + footer))


def _chunks(metadata: pq.FileMetaData, group: int, columns: Sequence[str] | None) -> list[pq.ColumnChunkMetaData]:
    chunks = [metadata.row_group(group).column(position) for position in range(metadata.num_columns)]
    if columns is None:
        return chunks
    wanted = set(columns)
    return [c for c in chunks if c.path_in_schema in wanted or c.path_in_schema.partition(".")[0] in wanted]


@dataclass(frozen=True)
class ParquetPartition:
    groups: tuple[tuple[File, int], ...]

    @property
    def rows(self) -> int:
        return sum(file.group_rows[group] for file, group in self.groups)

    def batches(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        for file, members in groupby(self.groups, key=lambda member: member[0]):
            metadata = file.metadata()
            for _, group in members:
                rows = 0
                with storage_errors("read", file.name, _DAMAGED):
                    for batch in _read_group(file, metadata, group, columns, batch_rows, prefetch_bytes):
                        rows += batch.num_rows
                        yield file.name, batch
                if rows != file.group_rows[group]:
                    raise InputError(
                        f"{file.name} has {rows} rows where its footer says {file.group_rows[group]}. {_DAMAGED}"
                    )


def _read_group(
    file: File,
    metadata: pq.FileMetaData,
    group: int,
    columns: Sequence[str] | None,
    batch_rows: int,
    prefetch_bytes: int,
) -> Iterator[pa.RecordBatch]:
    system, _ = file.location.open()
    schema, local = metadata.schema.to_arrow_schema(), is_local(system)
    if columns is not None:
        columns = [name for name in columns if name in schema.names]
    chunks = _chunks(metadata, group, columns)
    prefetch = not local and sum(chunk.total_compressed_size for chunk in chunks) <= prefetch_bytes
    # Text then stays in its dictionary; the delta encodings cannot be read that way.
    coded = [
        chunk.path_in_schema
        for chunk in (chunks if columns is not None else ())
        if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and chunk.path_in_schema in schema.names
        if not any(encoding.startswith("DELTA") for encoding in chunk.encodings)
    ]
    with pa.OSFile(file.path) if local else system.open(file.path, "rb", cache_type="none", size=file.size) as stream:
        reader = pq.ParquetFile(
            stream,
            metadata=metadata,
            read_dictionary=coded,
            pre_buffer=prefetch,
            buffer_size=0
            if prefetch
            else _STREAM_BUFFER
            if local
            else max(prefetch_bytes // len(chunks), _STREAM_BUFFER),
            page_checksum_verification=True,
            # Spark's timestamps reach beyond what nanoseconds can hold.
            coerce_int96_timestamp_unit="us",
        )
        yield from reader.iter_batches(batch_rows, [group], columns, use_threads=False)


class ParquetTable:
    def __init__(self, locations: Sequence[Location]) -> None:
        self.name = listed(map(str, locations), 3)
        self._files: list[File] = []
        # Each distinct schema, with the names of the files that have it.
        self._schemas: list[tuple[pa.Schema, list[str]]] = []
        for location in locations:
            found = list_files(location)
            for start in range(0, len(found), _FOOTERS_AT_A_TIME):
                some = found[start : start + _FOOTERS_AT_A_TIME]
                for (path, size), footer in zip(some, read_footers(location, some), strict=True):
                    self._add(location, path, size, footer)
        if len({file.name for file in self._files}) < len(self._files):
            raise InputError(f"{self.name} names a file twice, which would count its rows twice. Name it once.")
        self.rows = sum(sum(file.group_rows) for file in self._files)
        self.schema = self._joint_schema()

    def _add(self, location: Location, path: str, size: int, footer: bytes) -> None:
        name = location.name_of(path)
        with storage_errors("read the footer of", name, _DAMAGED):
            metadata = _parse(footer)
            rows = tuple(metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
            schema = pq.ParquetFile(pa.BufferReader(MAGIC + footer), coerce_int96_timestamp_unit="us").schema_arrow
        self._files.append(File(location, path, name, size, zlib.compress(footer, 1), rows))
        same = next((names for known, names in self._schemas if known.equals(schema)), None)
        if same is None:
            self._schemas.append((schema, [name]))
        else:
            same.append(name)

    def _joint_schema(self) -> pa.Schema:
        """Every column of any file, in a type that holds all files' values where there is one."""
        types: dict[str, list[pa.DataType]] = {}
        for schema, names in self._schemas:
            if len(set(schema.names)) < len(schema.names):
                twice = next(name for name in schema.names if schema.names.count(name) > 1)
                raise InputError(f"{names[0]} has two columns named {twice!r}. Rename one.")
            for column in schema:
                types.setdefault(column.name, []).append(column.type)
        joint = [pa.field(name, _joint_type(found)) for name, found in types.items()]
        return pa.schema(joint, self._schemas[0][0].metadata)

    @property
    def files(self) -> tuple[SourceFile, ...]:
        return tuple(SourceFile(file.name, file.size, sum(file.group_rows)) for file in self._files)

    def check(self, columns: Sequence[str]) -> list[str]:
        notes = []
        for name in columns:
            typed = [(schema.field(name).type, files) for schema, files in self._schemas if name in schema.names]
            kinds = {kind_of(found): (found, files[0]) for found, files in reversed(typed) if found != pa.null()}
            if len(kinds) > 1:
                (one, first), (other, second) = list(kinds.values())[:2]
                raise InputError(
                    f"Column {name!r} is {one} in {first} but {other} in {second}. "
                    f"Rewrite one of the files, or leave the column out with --exclude {name}."
                )
            lacking = [file for schema, files in self._schemas if name not in schema.names for file in files]
            if lacking:
                notes.append(f"Column {name!r} counts as missing in the files that lack it: {listed(lacking, 2)}.")
        return notes

    def partitions(self, width: int, seed: int | None) -> list[ParquetPartition]:
        groups = [(file, group) for file in self._files for group, rows in enumerate(file.group_rows) if rows]
        if seed is not None:
            groups = [groups[position] for position in np.random.default_rng([seed, 0]).permutation(len(groups))]
        partitions: list[list[tuple[File, int]]] = []
        rows = wanted = partition_rows(width)
        for file, group in groups:
            if (
                rows + file.group_rows[group] > 1.5 * wanted
                or rows >= wanted
                or len(partitions[-1]) == _ROW_GROUPS_IN_A_PARTITION
            ):
                partitions.append([])
                rows = 0
            partitions[-1].append((file, group))
            rows += file.group_rows[group]
        return [ParquetPartition(tuple(members)) for members in partitions]

    def _all_chunks(
        self, columns: Sequence[str], most_files: int | None = None
    ) -> Iterator[tuple[int, list[pq.ColumnChunkMetaData]]]:
        for file in self._files[:most_files]:
            metadata = file.metadata()
            yield from ((rows, _chunks(metadata, group, columns)) for group, rows in enumerate(file.group_rows) if rows)

    def integer_range(self, column: str) -> tuple[int, int] | None:
        bounds = []
        for rows, chunks in self._all_chunks([column]):
            facts = chunks[0].statistics if chunks else None
            # Fewer values than rows: the column repeats, so there is no need to look further.
            if facts is None or not facts.has_min_max or facts.max - facts.min + 1 < rows:
                return None
            bounds += [facts.min, facts.max]
        return (min(bounds), max(bounds)) if bounds else None

    def list_length(self, column: str) -> int | None:
        lengths = [-(-chunks[0].num_values // rows) for rows, chunks in self._all_chunks([column], 16) if chunks]
        return max(lengths, default=None)

    def page_bytes(self, columns: Sequence[str]) -> int:
        def held(chunk: pq.ColumnChunkMetaData) -> int:
            pages = 1 + (chunk.compression != "UNCOMPRESSED") + chunk.has_dictionary_page
            return int(min(chunk.total_uncompressed_size, _PAGE_BYTES) * pages)

        return max((sum(map(held, chunks)) for _, chunks in self._all_chunks(columns, 16)), default=0)


def _joint_type(types: Sequence[pa.DataType]) -> pa.DataType:
    if all(found == types[0] for found in types):
        return types[0]
    try:
        schemas = [pa.schema([("only", plain_type(found))]) for found in types]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return next(found for found in types if found != pa.null())
