import json

import pytest
from helpers import write
from source_helpers import numbers_of, rows_of, sales

import dask_scalable as ds


def test_hudi_is_refused_by_its_root(tmp_path):
    file = write(sales(0, 5), tmp_path / "t" / "2024" / "a.parquet")
    (tmp_path / "t" / ".hoodie").mkdir()
    (tmp_path / "t" / ".hoodie" / "hoodie.properties").write_text("hoodie.table.name=t")
    for source in (tmp_path / "t", file, tmp_path):
        with pytest.raises(ds.InputError, match="Hudi") as refusal:
            rows_of(source)
        assert refusal.value.files == (str(tmp_path / "t"),)


def test_a_spark_sink_gives_its_committed_files(tmp_path):
    files = [write(sales(5 * j, 5 * j + 5), tmp_path / f"part-{j}.parquet") for j in range(3)]
    (tmp_path / "_spark_metadata").mkdir()
    for batch in (0, 1):
        entry = json.dumps({"path": files[batch].as_uri(), "action": "add"})
        (tmp_path / "_spark_metadata" / str(batch)).write_text(f"v1\n{entry}")
    assert numbers_of(tmp_path) == numbers_of(tmp_path / "*.parquet") == list(range(10))
