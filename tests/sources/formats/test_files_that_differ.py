import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import write
from source_helpers import centre

from dask_scalable import InputError, fit


def test_files_that_differ_are_matched_by_name_and_value(tmp_path):
    write(
        {"x": [1, 3], "c": pa.array(["u", "v"]).dictionary_encode(), "n": [1, 2], "y": [4.0, 6.0]},
        tmp_path / "a.parquet",
    )
    write({"n": [2.0, 2.0], "c": ["w", "v"], "x": [0.5, 1.5]}, tmp_path / "b.parquet")
    document = fit(tmp_path, k=1, categorical="n").describe()
    assert document["centers"][0] == pytest.approx({"x": 1.5, "c": "v", "n": 2, "y": 5})
    assert [shares[0]["share"] for shares in document["categories"][0].values()] == [0.5, 0.75]
    assert "b.parquet" in document["notes"][0]


def test_a_column_of_numbers_in_one_file_and_text_in_another_is_refused(tmp_path):
    write({"x": [1.0]}, tmp_path / "a.parquet")
    write({"x": ["1"]}, tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"'x' is .* in .*\.parquet but .* in .*\.parquet"):
        centre(tmp_path)


def test_a_column_without_values_may_have_any_type(tmp_path, run):
    folder = tmp_path / "t"
    write({"x": [1, 2], "c": ["a", "b"]}, folder / "a.parquet")
    write({"c": pa.nulls(2, pa.int32()), "x": pa.nulls(2, pa.string())}, folder / "b.parquet")
    write({"x": pa.array([4.5], pa.float32())}, folder / "c.parquet")
    model = fit(folder, k=1)
    assert model.describe()["centers"][0]["x"] == 2.5
    assert model.describe()["gaps"] == {"x": 2, "c": 3}
    model.save(tmp_path / "m")
    assert run("predict", tmp_path / "m", folder, "-o", tmp_path / "out")[0] == 0
    assert pq.read_table(tmp_path / "out")["x"].to_pylist() == [1, 2, None, None, 4.5]
