"""Which columns of a table are clustered on, and as what values."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import blobs, same_partition, write
from source_helpers import centre, describe_as_one_cluster

from dask_scalable import InputError, fit


def test_types_are_read_as_their_values(tmp_path):
    table = {
        "half": pa.array(np.array([1, 2], np.float16)),
        "unsigned": pa.array([2**63, 2**63 + 4096], pa.uint64()),
        "decimal": [Decimal("1.25"), Decimal("1.75")],
        "day": [dt.date(2020, 1, 1), dt.date(2020, 1, 3)],
        "moment": pa.array([0, 2_000_000_000], pa.timestamp("ns", "UTC")),
        "span": [dt.timedelta(minutes=1), None],
        "flag": [True, True],
        "text": pa.array(["é", "é"]).dictionary_encode(),
        "code": [7, 7],
    }
    assert centre(write(table, tmp_path / "t.parquet"), categorical="code") == {
        "half": 1.5,
        "unsigned": 2.0**63 + 2048,
        "decimal": 1.5,
        "day": "2020-01-02T00:00:00",
        "moment": "1970-01-01T00:00:01",
        "span": 60.0,
        "flag": True,
        "text": "é",
        "code": 7,
    }


@pytest.fixture
def awkward(tmp_path):
    n = 20_000
    table = {
        "x": np.arange(n) % 2 * 1.0,
        "row": np.arange(n),
        "user_id": np.arange(n) * 7,
        "token": [f"t{i}" for i in range(n)],
        "pair": [[1.0, i % 2] for i in range(n)],
        "point": [{"a": 2.0, "b": "s"}] * n,
        "blank": pa.nulls(n, pa.float64()),
    }
    return write(table, tmp_path / "t.parquet", row_group_size=1000)


def test_identifiers_nested_and_empty_columns_are_left_out_with_a_note(awkward, small_partitions):
    document = fit(awkward, k=2, cells=64, refine=1).describe()
    assert document["columns"] == ["x"]
    assert document["counts"] == [10_000, 10_000]
    notes = " ".join(document["notes"])
    for name in ("row", "user_id", "token", "pair", "point", "blank"):
        assert name in notes


def test_they_are_used_when_named(awkward):
    expected = {
        "row": 9999.5,
        "token": "(other)",
        "pair[0]": 1,
        "pair[1]": 0.5,
        "point.a": 2,
        "point.b": "s",
    }
    assert centre(awkward, columns="row,token,pair,point") == pytest.approx(expected)


def test_ragged_lists_are_refused():
    with pytest.raises(InputError, match="differ in length"):
        centre({"v": [[1.0], [1.0, 2.0]]}, columns="v")


def test_rare_categories_fold_into_other(small_partitions):
    random = np.random.default_rng(0)
    is_common = random.random(30_000) < 0.6
    values = np.where(is_common, random.integers(0, 3, 30_000), random.integers(3, 400, 30_000))
    document = fit({"c": values.astype(str)}, k=1, max_categories=3, cells=64).describe()
    shares = {entry["value"]: entry["share"] for entry in document["categories"][0]["c"]}
    expected = {str(value): (values == value).mean() for value in range(3)}
    expected["(other)"] = (values > 2).mean()
    assert shares == pytest.approx(expected)
    assert "--max-categories" in document["notes"][0]


def test_a_stored_pandas_index_is_no_feature(tmp_path):
    values, labels, _ = blobs(300, 2, 2)
    index = np.random.default_rng(0).permutation(300) * 3
    pd.DataFrame(values, columns=["a", "b"], index=index).to_parquet(tmp_path / "t")
    model = fit(tmp_path / "t", k=2)
    assert model.describe()["columns"] == ["a", "b"]
    assert same_partition(model.predict(tmp_path / "t")["cluster"], labels)


def test_a_named_pandas_index_is_left_out_and_embeddings_beside_labels_are_used(tmp_path):
    frame = pd.DataFrame(
        {"topic": ["a", "b"] * 20, "vector": list(np.arange(320, dtype=np.float32).reshape(40, 8))}
    )
    frame.set_axis(pd.Index(np.arange(40) * 1.5, name="moment")).to_parquet(tmp_path / "t.parquet")
    document = describe_as_one_cluster(tmp_path / "t.parquet")
    assert document["columns"] == ["topic", *(f"vector[{j}]" for j in range(8))]
    assert document["centers"][0]["vector[7]"] == 163


@pytest.mark.parametrize("name", ["flights", "adult", "mushroom", "penguins"])
@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_real_tables_work_as_they_are(public, name, algorithm):
    document = fit(public(name), k=5, algorithm=algorithm).describe()
    table = pq.read_table(public(name))
    assert document["columns"] == table.column_names
    assert sum(document["counts"]) == table.num_rows
    assert document["k"] == 5
