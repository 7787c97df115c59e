"""Writing batches as one Parquet file, quickly and with the source's types."""

import base64
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.sources.arrow_types.kinds import CODED_TEXT, plain_type
from dask_scalable.sources.decoding.arrow_numbers import numbers_of

_ROW_GROUP_BYTES = 48 * 10**6
# Whether a dictionary or compression pays is judged on this many of a column's first values.
_TRIAL_ROWS = 4096


def write_parquet(stream: Any, batches: Iterable[pa.RecordBatch], source_schema: pa.Schema) -> None:
    """Write the batches to a binary stream, and leave it open."""
    writer = None
    try:
        for row_group in _row_groups(batches):
            if writer is None:
                writer = _writer(stream, row_group[0], source_schema)
            writer.write_table(pa.Table.from_batches(row_group))
    finally:
        if writer is not None:
            writer.close()


def with_dictionaries(schema: pa.Schema, first: pa.RecordBatch) -> pa.Schema:
    """Return the schema with text as a dictionary, wherever the first batch was read as one.

    Writing text from its dictionary is several times faster.
    """
    coded = {field.name for field in first.schema if field.type == CODED_TEXT}
    fields = [
        field.with_type(CODED_TEXT) if field.type == pa.string() and field.name in coded else field
        for field in schema
    ]
    return pa.schema(fields, schema.metadata)


def conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Return the batch with just these columns and types. A column that it lacks is null."""
    values_by_name = dict(zip(batch.schema.names, batch.columns, strict=True))
    columns = [
        _conformed_column(values_by_name.get(field.name), field.type, batch.num_rows)
        for field in schema
    ]
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _conformed_column(values: pa.Array | None, wanted: pa.DataType, n_rows: int) -> pa.Array:
    if values is None or values.null_count == n_rows:
        return pa.nulls(n_rows, wanted)
    if wanted == CODED_TEXT and values.type != CODED_TEXT:
        return values.cast(pa.string()).dictionary_encode()
    # Where some files have floats, large integers in others may be rounded.
    return values.cast(wanted, safe=not pa.types.is_floating(wanted))


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    """Join batches into large row groups, which are faster to write and to read."""
    held: list[pa.RecordBatch] = []
    held_bytes = 0
    for batch in batches:
        # A column can have only one dictionary in a row group.
        if held and not _have_same_dictionaries(batch, held[0]):
            yield held
            held = []
            held_bytes = 0
        held.append(batch)
        held_bytes += batch.nbytes
        if held_bytes >= _ROW_GROUP_BYTES:
            yield held
            held = []
            held_bytes = 0
    if held:
        yield held


def _have_same_dictionaries(batch: pa.RecordBatch, other: pa.RecordBatch) -> bool:
    return all(
        batch[position].dictionary.equals(other[position].dictionary)
        for position, field in enumerate(batch.schema)
        if pa.types.is_dictionary(field.type)
    )


def _writer(stream: Any, first: pa.RecordBatch, source_schema: pa.Schema) -> pq.ParquetWriter:
    """Return a writer that tells readers the source's types, even for text in a dictionary."""
    fields = [
        source_schema.field(field.name) if field.name in source_schema.names else field
        for field in first.schema
    ]
    stated_schema = pa.schema(fields, source_schema.metadata)
    options = _encoding_options(first, source_schema)
    if stated_schema.equals(first.schema):
        return pq.ParquetWriter(stream, first.schema, **options)
    writer = pq.ParquetWriter(stream, first.schema, store_schema=False, **options)
    stated = {b"ARROW:schema": base64.b64encode(stated_schema.serialize())}
    writer.add_key_value_metadata({**(source_schema.metadata or {}), **stated})
    return writer


def _encoding_options(first: pa.RecordBatch, source_schema: pa.Schema) -> dict[str, Any]:
    """Return a writer's options that spare floats any dictionary or compression that is in vain."""
    if any(pa.types.is_nested(plain_type(field.type)) for field in first.schema):
        # Options by column would have to name the leaves, which Parquet spells in its own way.
        return {}
    with_dictionary = list(first.schema.names)
    compression = dict.fromkeys(first.schema.names, "snappy")
    for field in first.schema:
        if not pa.types.is_floating(field.type):
            continue
        trial = numbers_of(first[field.name][:_TRIAL_ROWS])
        # Our scores repeat only where whole rows do, so their dictionaries go on growing.
        max_distinct_share = 0.9 if field.name in source_schema.names else 0.05
        if len(np.unique(trial)) <= max_distinct_share * len(trial):
            continue
        with_dictionary.remove(field.name)
        content = trial.astype(f"f{field.type.byte_width}").tobytes()
        if len(pa.compress(content, "snappy")) > 0.95 * len(content):
            compression[field.name] = "none"
    return {"use_dictionary": with_dictionary, "compression": compression}
