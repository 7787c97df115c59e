"""update, partial_fit and merge."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_table, blobs, centres, error, write

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans, fit, load, merge


@pytest.fixture(scope="module")
def values():
    return blobs(120_000, 12, 4, spread=2.0)[0]


def test_update_reads_only_new_files_and_nears_one_fit(values, s3, run, tmp_path):
    paths = [
        write(part, tmp_path / f"{n}.parquet") for n, part in enumerate(np.array_split(values, 4))
    ]
    for path in paths[:3]:
        s3.files.put(str(path), f"bucket/growing/{path.name}")
    first = fit("s3://bucket/growing", k=20, scale="none", cells=1024)
    first.save("s3://bucket/growing.model")
    s3.files.put(str(paths[3]), "bucket/growing/3.parquet")
    s3.served.clear()
    status, out, _ = run(
        "update",
        "s3://bucket/growing.model",
        "s3://bucket/growing",
        "-o",
        "s3://bucket/growing.model",
    )
    assert (status, sum(s3.served)) == (0, paths[3].stat().st_size - 4)
    assert "Drift: 30,000 new rows in 1 file" in out
    updated = load("s3://bucket/growing.model")
    assert error(values, centres(updated)) < 1.01 * error(
        values, centres(fit(paths, k=20, scale="none"))
    )
    assert (
        updated.predict(paths[0])["cluster"].to_numpy()
        == first.predict(paths[0])["cluster"].to_numpy()
    ).mean() > 0.8
    assert updated.update("s3://bucket/growing").describe() == updated.describe()


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_numbers_stay_when_sizes_change_and_drift_is_reported(algorithm):
    random, means = np.random.default_rng(0), np.array([[0.0, 0], [20, 0], [0, 20]])
    old = fit(
        means[random.choice(3, 30_000, p=[0.6, 0.3, 0.1])] + random.normal(size=(30_000, 2)),
        k=3,
        algorithm=algorithm,
    )
    updated = old.update(np.array([3.0, 20]) + random.normal(size=(27_000, 2)))
    assert centres(updated) == pytest.approx(np.array([[0, 0], [20, 0], [2.7, 20]]), abs=0.1)
    drift = updated.describe()["drift"]
    assert (drift["new_rows"], drift["share_shift"]) == (27_000, pytest.approx(0.9, abs=0.01))
    assert [c["moved"] > 1 for c in drift["clusters"]] == [False, False, True]
    assert drift["error_ratio"] > 3


def test_a_chosen_k_grows_by_a_new_group_which_comes_last():
    values, labels, means = blobs(9000, 4, 2)
    old = fit(values[labels < 3])
    updated = old.update(np.tile(values[labels == 3], (3, 1)))
    assert centres(updated) == pytest.approx(np.vstack([centres(old), means[3]]), abs=0.2)


@pytest.mark.parametrize(
    ("options", "mean", "weight"),
    [({}, 5, 200), ({"decay": 0.25}, 8, 125), ({"recent_weight": 4}, 8, 500)],
)
def test_recent_rows_can_count_more(options, mean, weight):
    updated = fit({"x": np.zeros(100)}, k=1).update({"x": np.full(100, 10.0)}, **options)
    assert (centres(updated)[0, 0], updated.describe()["weights"], updated.describe()["rows"]) == (
        mean,
        [weight],
        200,
    )
    assert updated.update({"x": np.full(100, mean)}).describe()["weights"] == [weight + 100]


def test_a_copy_is_not_read_twice_and_a_changed_file_is_refused(values, tmp_path, run):
    path = write(values[:500], tmp_path / "t" / "a.parquet")
    fit(tmp_path / "t", k=2).save(tmp_path / "m")
    shutil.copy(path, tmp_path / "t" / "copy.parquet")
    write(values[500:600], tmp_path / "t" / "b.parquet")
    _, out, err = run("update", tmp_path / "m", tmp_path / "t", "-o", tmp_path / "m2", "--json")
    assert json.loads(out)["rows"] == 600
    assert "copy.parquet (as" in err
    write(values[1:501], path)
    with pytest.raises(InputError, match=r"Changed since.*a\.parquet"):
        load(tmp_path / "m").update(tmp_path / "t")


def test_nothing_new_but_an_empty_or_damaged_file_leaves_the_model_as_it_was(values, tmp_path):
    write(values[:100], tmp_path / "a.parquet")
    model = fit(tmp_path, k=2)
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:900])
    assert model.update(tmp_path, unreadable="skip", decay=0.5).describe() == model.describe()
    write(values[:0], tmp_path / "empty.parquet")
    assert model.update(tmp_path, unreadable="skip", decay=0.5).describe() == model.describe()


def test_partial_fit_nears_one_fit_even_on_sorted_batches(values):
    batches = np.array_split(values[np.argsort(values[:, 0])], 3)
    kmeans, mixture = (
        ScalableKMeans(12, random_state=0),
        ScalableGaussianMixture(12, covariance_type="diag", random_state=0),
    )
    for batch in batches:
        kmeans.partial_fit(batch)
        mixture.partial_fit(batch)
    assert kmeans.model_.describe()["rows"] == len(values)
    assert -kmeans.score(values) < 1.01 * ScalableKMeans(12, random_state=0).fit(values).inertia_
    assert (
        mixture.score(values)
        > ScalableGaussianMixture(12, covariance_type="diag", random_state=0)
        .fit(values)
        .score(values)
        - 0.02
    )


def test_merge_joins_different_scales_categories_and_column_orders(values, tmp_path, run):
    kinds = np.where(
        np.arange(len(values)) < 60_000,
        np.where(values[:, 0] > 0, "a", "b"),
        np.where(values[:, 1] > 0, "b", "c"),
    )
    shifted = values * np.where(np.arange(len(values)) < 60_000, 1, 3)[:, None] + 1e6
    table = (
        as_table(shifted)
        .append_column("kind", pa.array(kinds))
        .append_column("flag", pa.array(values[:, 2] > 0))
    )
    paths = [
        write(table[:60_000], tmp_path / "a.parquet"),
        write(table[60_000:].select([5, 3, 4, 2, 1, 0]), tmp_path / "b.parquet"),
    ]
    for path, scale in zip(paths, ("standard", "none"), strict=True):
        fit(path, k=10, scale=scale, cells=2048).save(path.with_suffix(".model"))
    assert run("merge", tmp_path / "a.model", tmp_path / "b.model", "-o", tmp_path / "m")[0] == 0
    joined, whole = load(tmp_path / "m"), fit(paths, k=10)
    ours, theirs = (
        (model.predict(table)["distance"].to_numpy() ** 2).mean() for model in (joined, whole)
    )
    assert ours < 1.01 * theirs
    assert joined.estimate("count", where={"kind": "b"}).value == (kinds == "b").sum()
    assert joined.estimate("count", where={"flag": True}).value == (values[:, 2] > 0).sum()


def test_merge_refuses_a_file_twice_and_other_columns(values, tmp_path):
    a, b = (write(values[start : start + 300], tmp_path / f"{start}.parquet") for start in (0, 300))
    copy, in_memory = shutil.copy(a, tmp_path / "copy.parquet"), fit(values[:300], k=2)
    for models, message in [
        ((fit(a, k=2), fit([b, a], k=2)), r"both hold .*/0\.parquet"),
        ((fit(a, k=2), fit(copy, k=2)), r"copy\.parquet \(as"),
        ((in_memory, in_memory), "the same rows"),
        ((fit(a, k=2), fit(b, k=2, exclude="x1")), "differ in their columns: x1"),
    ]:
        with pytest.raises(InputError, match=message):
            merge(*models)


def test_totals_past_2_to_the_31_rows(tmp_path):
    model = fit(blobs(4096, 2, 2)[0], k=2, cells=16, sample=64)
    share = np.array(model.describe()["counts"])
    for _ in range(21):
        model = merge(model, _nudged(model))
    model.save(tmp_path / "m")
    assert load(tmp_path / "m").describe()["counts"] == (share * 2**21).tolist()
    assert model.estimate("count").value == 2**33


def _nudged(model):
    """The model of a table just like this one's."""
    from dataclasses import replace

    scan = model._clustering.scan
    summary = replace(scan.summary, origin=scan.summary.origin + 1e-6)
    return type(model)(replace(model._clustering, scan=replace(scan, full_summary=summary)))
