"""How a table's partitions are dealt into rounds."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_scalable import fit
from dask_scalable.engine.running.planning import round_sizes
from dask_scalable.sources.opening import open_table


@pytest.fixture
def row_group_file(tmp_path):
    pq.write_table(pa.table({"x": np.arange(3000.0)}), tmp_path / "t.parquet", row_group_size=10)
    return tmp_path / "t.parquet"


def test_a_huge_table_gets_larger_partitions(row_group_file, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 10)
    assert len(open_table(row_group_file).partitions(1)) == 300
    monkeypatch.setattr("dask_scalable.sources.table.MAX_PARTITIONS", 3)
    sizes = [partition.n_rows for partition in open_table(row_group_file).partitions(1)]
    assert sizes == [1000] * 3
    shuffled = open_table(row_group_file).partitions(1, 0)
    numbers = [[piece.number for piece in partition.pieces] for partition in shuffled]
    assert numbers != sorted(numbers)
    assert sorted(numbers) == np.arange(300).reshape(3, 100).tolist()


@pytest.mark.parametrize("partitions", [1, 2, 3, 7, 40, 1000, 100_000])
def test_rounds_cover_the_plan(partitions):
    sizes = round_sizes(partitions)
    assert sum(sizes) == partitions
    assert min(sizes) > 0
    assert len(sizes) < 30


def test_the_rounds_in_flight_fill_a_thousand_workers():
    sizes = round_sizes(16_384)
    assert min(np.add(sizes[1:], sizes[:-1])) > 1000


def test_progress_counts_every_row_of_large_rounds(row_group_file, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 10)
    counts = []
    fit(row_group_file, k=2, cells=64, on_round=lambda status: counts.append(status._progress.rows))
    assert max(round_sizes(300)) > 64
    assert counts[-1] == 3000
