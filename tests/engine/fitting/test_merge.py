"""Models of different rows become one."""

import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_table, blobs, write

from dask_scalable import InputError, fit, load, merge


@pytest.fixture(scope="module")
def values():
    return blobs(120_000, 12, 4, spread=2.0)[0]


def _nudged(model):
    """The model of a table just like this one's."""
    scan = model._clustering.scan
    summary = replace(scan.summary, origin=scan.summary.origin + 1e-6)
    return type(model)(replace(model._clustering, scan=replace(scan, full_summary=summary)))


def test_merge_joins_different_scales_categories_and_column_orders(values, tmp_path, run):
    is_early = np.arange(len(values)) < 60_000
    early_kinds = np.where(values[:, 0] > 0, "a", "b")
    late_kinds = np.where(values[:, 1] > 0, "b", "c")
    kinds = np.where(is_early, early_kinds, late_kinds)
    shifted = values * np.where(is_early, 1, 3)[:, None] + 1e6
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
    joined = load(tmp_path / "m")
    whole = fit(paths, k=10)
    joined_error, whole_error = (
        (model.predict(table)["distance"].to_numpy() ** 2).mean() for model in (joined, whole)
    )
    assert joined_error < 1.01 * whole_error
    assert joined.estimate("count", where={"kind": "b"}).value == (kinds == "b").sum()
    assert joined.estimate("count", where={"flag": True}).value == (values[:, 2] > 0).sum()


def test_merge_refuses_a_file_twice_and_other_columns(values, tmp_path):
    a, b = (write(values[start : start + 300], tmp_path / f"{start}.parquet") for start in (0, 300))
    copy = shutil.copy(a, tmp_path / "copy.parquet")
    in_memory = fit(values[:300], k=2)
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
