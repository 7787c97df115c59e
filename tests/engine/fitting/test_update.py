"""update and partial_fit take in new rows."""

import json
import shutil

import numpy as np
import pytest
from helpers import blobs, centres, error, predicted_labels, write

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans, fit, load
from dask_scalable.errors import Unavailable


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
    stored = "s3://bucket/growing.model"
    status, out, _ = run("update", stored, "s3://bucket/growing", "-o", stored)
    assert status == 0
    assert sum(s3.served) == paths[3].stat().st_size - 4
    assert "Drift: 30,000 new rows in 1 file" in out
    updated = load(stored)
    whole = fit(paths, k=20, scale="none")
    assert error(values, centres(updated)) < 1.01 * error(values, centres(whole))
    is_kept = predicted_labels(updated, paths[0]) == predicted_labels(first, paths[0])
    assert is_kept.mean() > 0.8
    assert updated.update("s3://bucket/growing").describe() == updated.describe()


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_numbers_stay_when_sizes_change_and_drift_is_reported(algorithm):
    random = np.random.default_rng(0)
    means = np.array([[0.0, 0], [20, 0], [0, 20]])
    group = random.choice(3, 30_000, p=[0.6, 0.3, 0.1])
    old = fit(means[group] + random.normal(size=(30_000, 2)), k=3, algorithm=algorithm)
    updated = old.update(np.array([3.0, 20]) + random.normal(size=(27_000, 2)))
    assert centres(updated) == pytest.approx(np.array([[0, 0], [20, 0], [2.7, 20]]), abs=0.1)
    drift = updated.describe()["drift"]
    assert drift["new_rows"] == 27_000
    assert drift["share_shift"] == pytest.approx(0.9, abs=0.01)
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
    assert centres(updated)[0, 0] == mean
    assert updated.describe()["weights"] == [weight]
    assert updated.describe()["rows"] == 200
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
    kmeans = ScalableKMeans(12, random_state=0)
    mixture = ScalableGaussianMixture(12, covariance_type="diag", random_state=0)
    for batch in batches:
        kmeans.partial_fit(batch)
        mixture.partial_fit(batch)
    assert kmeans.model_.describe()["rows"] == len(values)
    assert -kmeans.score(values) < 1.01 * ScalableKMeans(12, random_state=0).fit(values).inertia_
    whole = ScalableGaussianMixture(12, covariance_type="diag", random_state=0).fit(values)
    assert mixture.score(values) > whole.score(values) - 0.02


def test_a_failing_store_does_not_make_a_new_file_pass_for_a_moved_one(s3, tmp_path, monkeypatch):
    """The two files have equal sizes and footers, so only their content can tell them apart."""
    options = {"compression": "none", "use_dictionary": False}
    for name, middle in (("a", 3.0), ("b", 7.0)):
        path = write({"x": [1.0, middle, 9.0]}, tmp_path / f"{name}.parquet", **options)
        s3.files.put(str(path), f"bucket/alike/{name}.parquet")
    model = fit("s3://bucket/alike/a.parquet", k=1)
    assert model.update("s3://bucket/alike/b.parquet").describe()["rows"] == 6

    def failing(location):
        raise Unavailable("The store keeps failing.")

    monkeypatch.setattr("dask_scalable.engine.holdings.new_rows.list_files", failing)
    with pytest.raises(Unavailable):
        model.update("s3://bucket/alike/b.parquet")
