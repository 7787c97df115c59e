"""The batches of a dataset of pyarrow or Hugging Face. Neither offers Arrow's stream protocol."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError, listed
from dask_scalable.sources.locations import CHECK_ACCESS, storage_errors

_ROWS = 8192


def dataset_batches(dataset: Any) -> Iterator[pa.Table]:
    if isinstance(dataset, Mapping):
        raise InputError(f"The dataset has splits: {listed(map(repr, dataset))}. Give one, as in dataset['train'].")
    with storage_errors("read", "the dataset", CHECK_ACCESS):
        if hasattr(dataset, "with_format"):
            for table in dataset.with_format("arrow").iter(_ROWS):
                yield _with_labels(table, dataset.features or {})
            return
        if hasattr(dataset, "scanner"):
            dataset = dataset.scanner(batch_size=4 * _ROWS, batch_readahead=2, fragment_readahead=1)
        yield from (pa.Table.from_batches([batch]) for batch in dataset.to_batches())


def _with_labels(table: pa.Table, features: Mapping[str, Any]) -> pa.Table:
    """A ClassLabel is stored as its number, or as -1 if it is unknown."""
    for position, name in enumerate(table.schema.names):
        if labels := getattr(features.get(name), "names", None):
            numbers = pc.if_else(pc.less(table[name], 0), None, table[name])
            table = table.set_column(position, name, pa.array(labels).take(numbers))
    return table
