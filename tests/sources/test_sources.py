import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import blobs, same_partition, write

from dask_scalable import InputError, fit
from dask_scalable.engine.running.planning import round_sizes
from dask_scalable.sources.opening import open_table


def centre(source, **options):
    return fit(source, k=1, **options).describe()["centers"][0]


def test_a_file_a_folder_a_glob_and_a_list(tmp_path):
    for name, value in [
        ("a.parquet", 1),
        ("b.parquet", 2),
        ("deep/c.parquet", 6),
        ("_tmp/d.parquet", 99),
    ]:
        write({"x": [value]}, tmp_path / "t" / name)
    for marker in ("_SUCCESS", ".a.parquet.crc", "b.parquet.crc"):
        (tmp_path / "t" / marker).touch()
    assert centre(tmp_path / "t")["x"] == pytest.approx(3)
    assert centre(tmp_path / "t" / "*.parquet")["x"] == pytest.approx(1.5)
    assert centre(f"file://{tmp_path}/t/b.parquet")["x"] == 2
    assert centre([tmp_path / "t" / "a.parquet", tmp_path / "t" / "deep"])["x"] == pytest.approx(
        3.5
    )
    with pytest.raises(InputError, match="twice"):
        centre([tmp_path / "t", tmp_path / "t" / "deep"])


def test_the_plan_is_a_seeded_shuffle_of_all_row_groups(tmp_path, small_partitions):
    table = open_table(
        write({"x": np.arange(40_000.0)}, tmp_path / "t.parquet", row_group_size=500)
    )
    plans = [
        [group.number for part in table.partitions(1, seed) for group in part.pieces]
        for seed in (1, 1, 2, None)
    ]
    assert plans[0] == plans[1] != plans[2]
    assert sorted(plans[0]) == plans[3] == list(range(80))


@pytest.mark.parametrize("partitions", [1, 2, 3, 7, 40, 1000, 100_000])
def test_rounds_cover_the_plan(partitions):
    sizes = round_sizes(partitions)
    assert sum(sizes) == partitions
    assert min(sizes) > 0
    assert len(sizes) < 30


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
    assert (document["columns"], document["counts"]) == (["x"], [10_000, 10_000])
    assert all(
        name in " ".join(document["notes"])
        for name in ("row", "user_id", "token", "pair", "point", "blank")
    )


def test_they_are_used_when_named(awkward):
    found = centre(awkward, columns="row,token,pair,point")
    assert found == pytest.approx(
        {
            "row": 9999.5,
            "token": "(other)",
            "pair[0]": 1,
            "pair[1]": 0.5,
            "point.a": 2,
            "point.b": "s",
        }
    )


def test_ragged_lists_are_refused():
    with pytest.raises(InputError, match="differ in length"):
        centre({"v": [[1.0], [1.0, 2.0]]}, columns="v")


def test_rare_categories_fold_into_other(small_partitions):
    random = np.random.default_rng(0)
    values = np.where(
        random.random(30_000) < 0.6, random.integers(0, 3, 30_000), random.integers(3, 400, 30_000)
    )
    document = fit({"c": values.astype(str)}, k=1, max_categories=3, cells=64).describe()
    shares = {entry["value"]: entry["share"] for entry in document["categories"][0]["c"]}
    assert shares == pytest.approx(
        {"(other)": (values > 2).mean()} | {str(v): (values == v).mean() for v in range(3)}
    )
    assert "--max-categories" in document["notes"][0]


GAPPY = {
    "x": [1.0, None, np.nan, np.inf, -np.inf, 3.0],
    "y": [1.0, 2, 3, 4, 5, 9],
    "c": ["a", "a", "a", "a", "b", None],
}


def test_gaps_and_infinities_are_marginalised_and_counted():
    document = fit(GAPPY, k=1).describe()
    assert document["centers"][0] == pytest.approx({"x": 2, "y": 4, "c": "a"})
    assert (document["rows"], document["gaps"], document["infinities"]) == (
        6,
        {"x": 4, "c": 1},
        {"x": 2},
    )


def test_rows_with_gaps_can_be_dropped_or_refused():
    model = fit(GAPPY, k=1, missing="drop", refine=1)
    document = model.describe()
    assert (document["rows"], document["rows_dropped"], document["centers"][0]["y"]) == (1, 5, 1)
    assert model.predict(GAPPY).num_rows == 6
    with pytest.raises(InputError, match=r"'x'.*missing='drop'"):
        fit(GAPPY, k=1, missing="refuse")


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf, None])
def test_bad_weights_are_refused(weight):
    with pytest.raises(InputError, match="'w'"):
        fit({"x": [1.0, 2.0], "w": [1.0, weight]}, k=1, weight="w")


def test_the_input_is_never_changed():
    values = np.array([[1.0], [np.inf], [3.0]])
    fit(values, k=1)
    assert values[1, 0] == np.inf


def test_a_stored_pandas_index_is_no_feature(tmp_path):
    values, labels, _ = blobs(300, 2, 2)
    pd.DataFrame(
        values, columns=["a", "b"], index=np.random.default_rng(0).permutation(300) * 3
    ).to_parquet(tmp_path / "t")
    model = fit(tmp_path / "t", k=2)
    assert model.describe()["columns"] == ["a", "b"]
    assert same_partition(model.predict(tmp_path / "t")["cluster"], labels)


@pytest.mark.parametrize("name", ["flights", "adult", "mushroom", "penguins"])
@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_real_tables_work_as_they_are(public, name, algorithm):
    document, table = (
        fit(public(name), k=5, algorithm=algorithm).describe(),
        pq.read_table(public(name)),
    )
    assert (document["columns"], sum(document["counts"]), document["k"]) == (
        table.column_names,
        table.num_rows,
        5,
    )
