"""What predict writes, and what it refuses."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import write

from dask_scalable import InputError, fit


def test_predict_compresses_only_what_gains_by_it(run, tmp_path):
    random = np.random.default_rng(0)
    table = pa.table(
        {"noise": random.normal(size=20_000), "few": random.integers(5, size=20_000) / 3}
    )
    pq.write_table(table, tmp_path / "t.parquet")
    fit(table, k=2).save(tmp_path / "m")
    assert run("predict", tmp_path / "m", tmp_path / "t.parquet", "-o", tmp_path / "out")[0] == 0
    (written,) = (tmp_path / "out").iterdir()
    noise, few_values = map(pq.read_metadata(written).row_group(0).column, (0, 1))
    assert noise.compression == "UNCOMPRESSED"
    assert few_values.total_compressed_size < 20_000
    assert pq.read_table(written, columns=["noise", "few"]).equals(table)


def test_text_that_is_written_from_a_dictionary_is_read_back_as_text(tmp_path):
    table = pa.table(
        {"x": np.arange(600.0) % 7, "city": ["Oslo", None, "Rome"] * 200}
    ).replace_schema_metadata({"a": "b"})
    (tmp_path / "t").mkdir()
    for name, has_dictionary in (("a", True), ("b", False), ("c", True)):
        pq.write_table(table, tmp_path / f"t/{name}.parquet", use_dictionary=has_dictionary)
    fit(table, k=2).predict(tmp_path / "t", output=tmp_path / "out")
    written = pq.read_table(tmp_path / "out")
    assert written.select(["x", "city"]).equals(pa.concat_tables([table] * 3), check_metadata=True)


def test_predict_refuses_a_setting_that_it_would_ignore(tmp_path):
    path = write({"x": np.arange(3000.0)}, tmp_path / "t.parquet", row_group_size=10)
    with pytest.raises(InputError, match="no setting 'k' for predict"):
        fit(path, k="2,3").predict(path, k=2)
