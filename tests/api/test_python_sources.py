"""Data frames, Dask collections and databases as the source of a fit."""

import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client
from helpers import blobs, same_partition

from dask_scalable import InputError, ScalableKMeans, fit

VALUES, LABELS, _ = blobs(6000, 3, 3)
FRAME = pd.DataFrame(VALUES, columns=list("abc"))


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
            labels = estimator.predict(collection)
            distances = estimator.transform(collection)
            scores = estimator.model_.predict(collection)
        assert same_partition(labels.compute(), LABELS[keep])
        assert np.array_equal(distances.compute().argmin(axis=1), scores["cluster"].compute())
        assert estimator.score(collection) == pytest.approx(-estimator.inertia_)
    with Client(processes):
        on_cluster = ScalableKMeans(3, random_state=0, refine=1).fit(frame.persist())
    assert np.array_equal(on_cluster.cluster_centers_, estimator.cluster_centers_)


def test_pandas_categoricals_of_any_kind_are_categories_and_periods_are_times():
    columns = {
        "bin": pd.cut(FRAME["a"], 3),
        "code": pd.Categorical(LABELS),
        "month": pd.Period("2024-05"),
    }
    document = fit(pd.DataFrame(columns), k=1).describe()
    assert document["column_kinds"] == {"bin": "text", "code": "code", "month": "timestamp"}
    assert document["centers"][0]["month"] == "2024-05-01T00:00:00"


def test_every_kind_of_frame_gives_one_model():
    frame = FRAME.assign(
        kind=pd.Categorical(np.array(list("uvw"))[LABELS]), word=np.array(["p", "q"])[LABELS % 2]
    )
    models = [
        fit(source, k=3).describe() for source in (frame, pl.from_pandas(frame), pa.table(frame))
    ]
    assert models[0] == models[1] == models[2]


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "adbc_driver_postgresql", None)
    with pytest.raises(InputError, match=r"pip install 'dask-scalable\[sql\]'"):
        fit("postgresql://127.0.0.1:9/none", sql="SELECT 1")
