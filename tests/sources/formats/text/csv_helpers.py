"""Writing a CSV file, and reading back its rows or the notes on it."""

import pytest

from dask_scalable import DataWarning, fit
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table


def saved(tmp_path, content, name="t.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def rows_in(path, **options):
    table = open_table(path, None, Settings.of(options).reading)
    table.check_columns(table.schema.names)
    batches = [
        batch
        for partition in table.partitions(4)
        for _, batch in partition.batches(table.schema.names, 1000, 0)
    ]
    return [tuple(map(str, row.values())) for batch in batches for row in batch.to_pylist()]


def notes_of(path, **options):
    with pytest.warns(DataWarning):
        return "\n".join(fit(path, k=1, **options).describe()["notes"])
