import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import same_partition
from source_helpers import GROUP, TABLE, VALUES, read

import dask_scalable as ds


def matrix(source):
    return np.array([list(row.values()) for row in read(source)])


@pytest.mark.parametrize(
    "array",
    [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f8"), VALUES.astype("i1")],
    ids=["c", "fortran", "big-endian", "int8"],
)
def test_npy_locally_and_on_s3(array, tmp_path, s3, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.npy._PIECE_ROWS", 1100)
    np.save(tmp_path / "t.npy", array)
    s3.files.pipe("bucket/t.npy", (tmp_path / "t.npy").read_bytes())
    for source in (tmp_path / "t.npy", "s3://bucket/t.npy"):
        np.testing.assert_array_equal(matrix(source), array)


def test_npy_is_fitted_updated_and_labelled(tmp_path, run):
    (tmp_path / "t").mkdir()
    np.save(tmp_path / "t/a.npy", VALUES[:1500])
    model = ds.fit(tmp_path / "t", k=3)
    np.save(tmp_path / "t/b.npy", VALUES[1500:])
    model.update(tmp_path / "t").save(tmp_path / "m")
    assert ds.load(tmp_path / "m").describe()["counts"] == [1000] * 3
    assert run("predict", tmp_path / "m", tmp_path / "t", "-o", tmp_path / "out")[0] == 0
    assert same_partition(pq.read_table(tmp_path / "out")["cluster"].to_numpy(), GROUP)
    np.save(
        tmp_path / "records.npy",
        TABLE.to_pandas().to_records(index=False, column_dtypes={"kind": "U1"}),
    )
    assert read(tmp_path / "records.npy") == TABLE.to_pylist()


@pytest.mark.parametrize(
    ("array", "change", "message"),
    [
        (VALUES.astype(object), bytes, "Python objects"),
        (VALUES.reshape(-1, 2, 2), bytes, r"shape \(3000, 2, 2\)"),
        (VALUES, lambda content: content[:-4], "cut short"),
        (VALUES, lambda content: 2 * content, "more than one array"),
        (VALUES, lambda content: content[3:], "Cannot read"),
    ],
)
def test_npy_that_is_no_table_is_refused(array, change, message, tmp_path):
    path = tmp_path / "t.npy"
    np.save(path, array)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ds.InputError, match=message):
        ds.fit(path, k=2)


def test_views_of_a_memmap_and_its_unsaved_changes(tmp_path):
    np.save(tmp_path / "t.npy", VALUES)
    mapped = np.load(tmp_path / "t.npy", mmap_mode="r")
    for view in (mapped, mapped[2000:], mapped[::-3, 1:3], mapped[:50].T, mapped * 2):
        np.testing.assert_array_equal(matrix(view), view)
    changed = np.load(tmp_path / "t.npy", mmap_mode="c")
    changed[0] = 7
    assert matrix(changed)[0].tolist() == [7] * 4
    assert same_partition(ds.ScalableKMeans(3).fit(mapped).labels_, GROUP)


@pytest.mark.parametrize("source", ["path", "np.load(path, mmap_mode='r')"])
def test_an_array_on_disk_stays_within_memory(source, tmp_path):
    path = tmp_path / "t.npy"
    mapped = np.lib.format.open_memmap(path, "w+", np.float64, (2_400_000, 32))
    for start in range(0, len(mapped), 3000):
        mapped[start : start + 3000] = np.tile(VALUES, 8)
    program = f"""
import re, sys, numpy as np, dask_scalable as ds

def peak_kilobytes():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

path = sys.argv[1]
ds.fit(np.load(path, mmap_mode="r")[:9000], k=3)
before = peak_kilobytes()
print(ds.fit({source}, k=3, memory="200MB").describe()["rows"], peak_kilobytes() - before)
"""
    n_rows, kilobytes = subprocess.check_output([sys.executable, "-c", program, path]).split()
    assert int(n_rows) == len(mapped)
    assert int(kilobytes) < 200_000


@pytest.mark.parametrize("unit", ["M", "D", "h", "10s", "us"])
def test_dates_in_two_dimensions_stay_dates(unit, tmp_path):
    dates = np.array([["2024-01-01", "NaT"], ["2024-03-01", "2020-05-01"]], f"datetime64[{unit}]")
    np.save(tmp_path / "t.npy", dates)
    for source in (tmp_path / "t.npy", dates):
        days = [[day and str(day)[:10] for day in row.values()] for row in read(source)]
        assert days == [["2024-01-01", None], ["2024-03-01", "2020-05-01"]]


def test_complex_numbers_are_refused(tmp_path):
    values = np.arange(12).reshape(6, 2) * 1j
    np.save(tmp_path / "t.npy", values)
    with pytest.raises(ds.InputError, match=r"t\.npy holds an array of complex numbers"):
        ds.fit(tmp_path / "t.npy", k=2)
    with pytest.raises(ds.InputError, match="'x0' holds complex numbers"):
        ds.fit(values, k=2)


def test_field_names_in_format_3(tmp_path):
    names = ["größe", "温度", "a\\é😀"]
    values = np.array([(1.0, 2.0, 3.0)], [(name, "f8") for name in names])
    with open(tmp_path / "t.npy", "wb") as file:
        np.lib.format.write_array(file, values, version=(3, 0))
    assert read(tmp_path / "t.npy") == [dict(zip(names, [1.0, 2.0, 3.0], strict=True))]
