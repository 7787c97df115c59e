"""The batches of a dataset of Hugging Face, pyarrow or pyiceberg, which offer no Arrow stream."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError, join_names
from dask_scalable.sources.storage.locations import CHECK_ACCESS, storage_errors

_HUGGING_FACE_BATCH_ROWS = 8192
_PYARROW_BATCH_ROWS = 32_768


def dataset_batches(dataset: Any) -> Iterator[pa.Table]:
    """Yield the rows of a dataset or a scan, each batch as a table."""
    if isinstance(dataset, Mapping):
        splits = join_names(map(repr, dataset))
        raise InputError(f"The dataset has splits: {splits}. Give one, as in dataset['train'].")
    with storage_errors("read", "the dataset", CHECK_ACCESS):
        if hasattr(dataset, "with_format"):
            yield from _hugging_face_tables(dataset)
        else:
            for batch in _scan_batches(dataset):
                yield pa.Table.from_batches([batch])


def _hugging_face_tables(dataset: Any) -> Iterator[pa.Table]:
    for table in dataset.with_format("arrow").iter(_HUGGING_FACE_BATCH_ROWS):
        features = dataset.features or {}
        labels = {name: getattr(feature, "names", None) for name, feature in features.items()}
        yield with_class_labels(table, labels)


def _scan_batches(dataset: Any) -> Iterator[pa.RecordBatch]:
    """Return the batches of a scan of pyiceberg, or of a dataset or scanner of pyarrow."""
    if hasattr(dataset, "plan_files"):
        return dataset.to_arrow_batch_reader()
    if hasattr(dataset, "scanner"):
        dataset = dataset.scanner(
            batch_size=_PYARROW_BATCH_ROWS, batch_readahead=2, fragment_readahead=1
        )
    return dataset.to_batches()


def class_labels_in(schema: pa.Schema) -> dict[str, Any]:
    """Return, by column, the names of each ClassLabel in a file that Hugging Face wrote."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {
            column: feature.get("names")
            for column, feature in features.items()
            if isinstance(feature, dict)
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        return {}


def with_class_labels(table: Any, names: Mapping[str, Any]) -> Any:
    """Return a table or batch with each ClassLabel's `names` in place of its numbers.

    An unknown label is stored as -1, and becomes null.
    """
    for position, column in enumerate(table.schema.names):
        if labels := names.get(column):
            numbers = pc.if_else(pc.less(table[column], 0), None, table[column])
            table = table.set_column(position, column, pa.array(labels).take(numbers))
    return table
