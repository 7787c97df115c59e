"""The batches of a dataset of pyarrow or Hugging Face. Neither offers Arrow's stream protocol."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError, listed
from dask_scalable.sources.storage.locations import CHECK_ACCESS, storage_errors

_ROWS = 8192


def dataset_batches(dataset: Any) -> Iterator[pa.Table]:
    if isinstance(dataset, Mapping):
        raise InputError(
            f"The dataset has splits: {listed(map(repr, dataset))}. Give one, as in dataset['train']."
        )
    with storage_errors("read", "the dataset", CHECK_ACCESS):
        if hasattr(dataset, "with_format"):
            for table in dataset.with_format("arrow").iter(_ROWS):
                yield with_labels(
                    table,
                    {
                        name: getattr(own, "names", None)
                        for name, own in (dataset.features or {}).items()
                    },
                )
            return
        if hasattr(dataset, "plan_files"):
            yield from (pa.Table.from_batches([batch]) for batch in dataset.to_arrow_batch_reader())
            return
        if hasattr(dataset, "scanner"):
            dataset = dataset.scanner(batch_size=4 * _ROWS, batch_readahead=2, fragment_readahead=1)
        yield from (pa.Table.from_batches([batch]) for batch in dataset.to_batches())


def labels_in(schema: pa.Schema) -> dict[str, Any]:
    """The names of each ClassLabel, from a file that Hugging Face wrote."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {name: own.get("names") for name, own in features.items() if isinstance(own, dict)}
    return {}


def with_labels(table: Any, names: Mapping[str, Any]) -> Any:
    """A ClassLabel is stored as its number, or as -1 if it is unknown."""
    for position, name in enumerate(table.schema.names):
        if labels := names.get(name):
            numbers = pc.if_else(pc.less(table[name], 0), None, table[name])
            table = table.set_column(position, name, pa.array(labels).take(numbers))
    return table
