"""Dask collections, scikit-learn's conventions, and exported models."""

import os
import pickle
import sqlite3
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from helpers import as_table, blobs, centres, same_partition, shop_table, write
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans, fit

VALUES, LABELS, _ = blobs(6000, 3, 3)
FRAME = pd.DataFrame(VALUES, columns=list("abc"))


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [ScalableKMeans(3, random_state=0), ScalableGaussianMixture(2, random_state=0)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_grid_search_clone_and_pickle():
    pipeline = make_pipeline(StandardScaler(), ScalableKMeans(3, random_state=0)).set_output(
        transform="pandas"
    )
    assert same_partition(pipeline.fit_predict(FRAME), LABELS)
    assert list(pipeline.transform(FRAME).columns) == [f"scalablekmeans{c}" for c in range(3)]
    assert list(pipeline[-1].feature_names_in_) == list("abc")
    search = GridSearchCV(
        ScalableGaussianMixture(random_state=0), {"n_components": [1, 3]}, cv=2
    ).fit(FRAME[:600])
    best = search.best_estimator_
    assert best.n_components == 3
    for copy in (pickle.loads(pickle.dumps(best)), clone(best).fit(FRAME[:600])):
        assert np.array_equal(copy.predict_proba(FRAME), best.predict_proba(FRAME))


def test_dask_collections_with_unknown_lengths_and_empty_blocks(processes):
    keep = (np.arange(6000) > 1500) & (VALUES[:, 0] != VALUES[3000, 0])
    array = da.from_array(VALUES, chunks=(500, 2))[da.from_array(keep, chunks=500)]
    frame = dd.from_pandas(
        FRAME.assign(keep=keep, kind=np.array(list("uvw"))[LABELS]), npartitions=12
    )
    frame = frame[frame.keep].drop(columns="keep")
    for collection in (array, frame):
        estimator = ScalableKMeans(3, random_state=0, refine=1).fit(collection)
        assert estimator.model_.describe()["rows"] == keep.sum()
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            lazy, distances, scores = (
                estimator.predict(collection),
                estimator.transform(collection),
                estimator.model_.predict(collection),
            )
        assert same_partition(lazy.compute(), LABELS[keep])
        assert np.array_equal(distances.compute().argmin(axis=1), scores["cluster"].compute())
        assert estimator.score(collection) == pytest.approx(-estimator.inertia_)
    with Client(processes):
        there = ScalableKMeans(3, random_state=0, refine=1).fit(frame.persist())
    assert np.array_equal(there.cluster_centers_, estimator.cluster_centers_)


def test_pandas_categoricals_of_any_kind_are_categories_and_periods_are_times():
    columns = {
        "bin": pd.cut(FRAME["a"], 3),
        "code": pd.Categorical(LABELS),
        "month": pd.Period("2024-05"),
    }
    found = fit(pd.DataFrame(columns), k=1).describe()
    assert found["column_kinds"] == {"bin": "text", "code": "code", "month": "timestamp"}
    assert found["centers"][0]["month"] == "2024-05-01T00:00:00"


def test_every_kind_of_frame_gives_one_model():
    frame = FRAME.assign(
        kind=pd.Categorical(np.array(list("uvw"))[LABELS]), word=np.array(["p", "q"])[LABELS % 2]
    )
    models = [
        fit(source, k=3).describe() for source in (frame, pl.from_pandas(frame), pa.table(frame))
    ]
    assert models[0] == models[1] == models[2]


@pytest.mark.parametrize("scale", ["standard", "none"])
@pytest.mark.parametrize("covariance", [None, "diag", "full", "spherical"])
def test_scikit_learns_own_objects_predict_the_same(scale, covariance):
    frame = FRAME * [1, 30, 0.1] + 500
    model = fit(
        frame,
        k=5,
        scale=scale,
        **({"algorithm": "em", "covariance": covariance} if covariance else {}),
    )
    exported, ours = model.to_sklearn(), model.predict(frame)
    assert np.array_equal(exported.predict(frame), ours["cluster"])
    if covariance:
        assert exported.score_samples(frame) == pytest.approx(
            ours["log_density"].to_numpy(), abs=1e-6
        )
    else:
        assert exported.transform(frame).min(axis=1) == pytest.approx(
            ours["distance"].to_numpy(), abs=1e-5
        )


def test_sql_gives_the_same_clusters_in_duckdb(run, tmp_path):
    table = shop_table(5000).rename_columns({"city": 'ci"ty; --'})
    table = table.append_column("wild", pa.array(np.resize([np.nan, np.inf, 1.0, 2.5], 5000)))
    table = table.append_column("vector", pa.array(list(VALUES[:5000]))).append_column(
        "code", pa.array(LABELS[:5000])
    )
    model = fit(table, k=7, columns=table.column_names, categorical="code", max_categories=3)
    model.save(tmp_path / "m")
    expression = run("sql", tmp_path / "m")[1]
    assert (
        duckdb.sql(f'SELECT {expression} AS c FROM "table"').fetchnumpy()["c"].tolist()
        == model.predict(table)["cluster"].to_pylist()
    )
    with pytest.raises(InputError, match="no categories"):
        model.to_sklearn()


def test_sql_in_another_dialect():
    model, connection = fit(FRAME, k=4), sqlite3.connect(":memory:")
    connection.create_function("POWER", 2, pow)
    FRAME.to_sql("t", connection)
    found = connection.execute(f"SELECT {model.to_sql('sqlite')} FROM t").fetchall()
    assert [cluster for (cluster,) in found] == model.predict(FRAME)["cluster"].to_pylist()


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_the_outlier_score_is_about_1_for_typical_rows_whatever_their_gaps(algorithm):
    model = fit(
        FRAME.assign(kind=np.array(list("uvw"))[LABELS]), k=3, algorithm=algorithm, scale="none"
    )
    probes = FRAME[:3000].assign(kind=np.array(list("uvw"))[LABELS[:3000]])
    probes.loc[1000:, "a"] = np.nan
    probes.loc[0, "b"] += 8
    probes.loc[1, "kind"] = "never seen"
    score = model.predict(probes)["outlier_score"].to_numpy()
    assert score.argmax() == 0
    assert score[1] > np.quantile(score, 0.99)
    assert 0.6 < np.median(score[:1000]) < 1.1
    assert 0.6 < np.median(score[1000:]) < 1.1


def test_predictions_can_be_partitioned_by_cluster(run, tmp_path, small_partitions):
    source = write(FRAME.assign(row=np.arange(6000)), tmp_path / "t.parquet", row_group_size=1000)
    model = fit(source, k=3)
    model.save(tmp_path / "m")
    assert (
        run("predict", tmp_path / "m", source, "-o", tmp_path / "out", "--partition-by-cluster")[0]
        == 0
    )
    labels = model.predict(source)["cluster"].to_numpy()
    for cluster in range(3):
        assert (
            pq.read_table(tmp_path / "out" / f"cluster={cluster}")["row"].to_pylist()
            == np.flatnonzero(labels == cluster).tolist()
        )


def test_the_command_is_also_a_dask_subcommand_and_help_imports_nothing_heavy(tmp_path):
    dask_command = Path(sys.executable).with_name("dask")
    done = subprocess.run(
        [dask_command, "scalable", "show", tmp_path / "none"], capture_output=True, text=True
    )
    assert (done.returncode, "Traceback" in done.stderr, "none" in done.stderr) == (2, False, True)
    script = "import sys, dask_scalable.cli.main; assert not {'numpy', 'dask', 'rich', 'sqlglot'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_kernels_compile_where_nothing_can_be_written():
    nowhere = "/dev/null/nowhere"
    script = (
        "from dask_scalable.kernels.compile import cache_folder; assert cache_folder() is None;"
    )
    script += "from dask_scalable.kernels.columns import interleave; import numpy; interleave([numpy.ones(3)], 3)"
    environment = os.environ | {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": nowhere,
    }
    subprocess.run([sys.executable, "-B", "-c", script], env=environment, check=True)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "adbc_driver_postgresql", None)
    with pytest.raises(InputError, match=r"pip install 'dask-scalable\[sql\]'"):
        fit("postgresql://127.0.0.1:9/none", sql="SELECT 1")


class TestHardCases:
    def test_fewer_distinct_rows_than_k(self):
        with pytest.warns(ConvergenceWarning, match="Found 3 clusters, not 5"):
            estimator = ScalableKMeans(5).fit(np.repeat(np.eye(3), 40, axis=0))
        assert estimator.inertia_ == 0

    @pytest.mark.parametrize("algorithm", ["kmeans", "em"])
    @pytest.mark.parametrize("k", [3, "auto"])
    @pytest.mark.parametrize("rows", [1, 50_000])
    def test_one_row_and_all_rows_equal(self, rows, k, algorithm):
        model = fit(np.full((rows, 2), 7.25), k=k, algorithm=algorithm)
        assert (centres(model).tolist(), model.describe()["counts"]) == ([[7.25, 7.25]], [rows])

    def test_more_duplicates_than_the_budget_holds(self, small_partitions):
        values = np.vstack([np.zeros((60_000, 2)), [[5, 5], [9, 0]]])
        assert fit(np.random.default_rng(0).permutation(values), k=3, cells=16).describe()[
            "counts"
        ] == [60_000, 1, 1]

    def test_float32_values_9999_and_0(self):
        values = np.resize(np.float32([9999, 0]), (100_000, 1))
        for estimator in (ScalableKMeans(2), ScalableGaussianMixture(2, covariance_type="diag")):
            assert sorted(centres(estimator.fit(values).model_)[:, 0]) == [0, 9999]

    @pytest.mark.parametrize("algorithm", ["kmeans", "em"])
    def test_columns_scaled_a_ten_thousandth_and_a_million(self, algorithm):
        values = np.random.default_rng(0).normal(size=(40_000, 2)) + 12 * np.resize(
            [[0, 0], [0, 1], [1, 0]], (40_000, 2)
        )
        model = fit(values * [1e-4, 1e6], k=3, algorithm=algorithm, cells=256)
        assert same_partition(model.predict(values * [1e-4, 1e6])["cluster"], np.arange(40_000) % 3)

    @pytest.mark.parametrize("cells", [64, None])
    def test_weights_1e8_beside_1e_minus_8(self, cells):
        weight = np.where(LABELS == 0, 1e-8, 1e8)
        model = fit(
            as_table(VALUES).append_column("w", pa.array(weight)), k=2, weight="w", cells=cells
        )
        expected = sorted(VALUES[c == LABELS].mean(axis=0).tolist() for c in (1, 2))
        assert np.array(sorted(centres(model).tolist())) == pytest.approx(
            np.array(expected), abs=1e-6
        )
        assert model.describe()["rows"] == 6000

    def test_too_many_columns_are_refused_at_once(self):
        with pytest.raises(InputError, match="the limit is 20,000"):
            fit({"v": [[0.0] * 20_001]}, columns="v")
