"""Among codes of two capitals, NA is a code. A model reads its columns as it was fitted."""

import pyarrow.parquet as pq
import pytest
from csv_helpers import notes_of, rows_in, saved

import dask_scalable as ds

pytestmark = pytest.mark.filterwarnings("ignore::dask_scalable.DataWarning")


def with_regions(folder, regions, name="t.csv"):
    """Save 300 rows, which have these regions in turn."""
    lines = [f"{n % 7 + 0.5},{regions[n % len(regions)]}\n" for n in range(300)]
    return saved(folder, "x,region\n" + "".join(lines), name)


@pytest.mark.parametrize(
    ("regions", "options", "expected"),
    [
        (["NA", "EU", "N/A", ""], {}, ["NA", "EU", "None", "None"]),
        (["NA", "EU"], {"categorical": "region"}, ["NA", "EU"]),
        (["NA", "EU"], {"missing_values": "NA"}, ["None", "EU"]),
        (["NA", "EU", "Asia"], {}, ["None", "EU", "Asia"]),
    ],
)
def test_the_other_values_tell_what_na_means(regions, options, expected, tmp_path):
    rows = rows_in(with_regions(tmp_path, regions), **options)
    assert [region for _, region in rows[: len(regions)]] == expected


def test_a_fit_says_that_na_is_a_code(tmp_path):
    assert "NA is read as a code" in notes_of(with_regions(tmp_path, ["NA", "EU"]))


@pytest.mark.parametrize(
    ("fitted_on", "later", "expected"),
    [
        (["EU", "AS"], ["NA"], "NA"),
        (["NA", "EU"], ["NA", "Asia"], "NA"),
        (["NA", "EU", "Asia"], ["NA", "EU"], None),
    ],
)
def test_predict_and_update_read_na_as_the_fit_did(fitted_on, later, expected, tmp_path):
    ds.fit(with_regions(tmp_path, fitted_on), k=1).save(tmp_path / "m")
    model = ds.load(tmp_path / "m")
    path = with_regions(tmp_path, later, "later.csv")

    model.predict(path, output=tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["region"][0].as_py() == expected
    gaps = model.update(path).describe()["gaps"]
    assert gaps.get("region", 0) == (0 if expected else 100 + 150)


@pytest.mark.parametrize(("late_word", "n_gaps"), [("EU", 0), ("Asia", 6000)])
def test_a_column_that_starts_with_only_na(late_word, n_gaps, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines._MAX_SAMPLE_BYTES", 2**15)
    path = saved(tmp_path, "x,region\n" + "0.5,NA\n" * 6000 + f"1.5,{late_word}\n" * 100)
    assert ds.fit(path, k=1).describe()["gaps"].get("region", 0) == n_gaps


def test_a_cube_counts_na_through_an_update(tmp_path, few_probes):
    ds.build_cube(with_regions(tmp_path, ["NA", "EU", "AS"])).save(tmp_path / "c")
    cube = ds.load(tmp_path / "c").update(with_regions(tmp_path, ["NA"], "later.csv"))
    assert cube.estimate("count", where={"region": "NA"}).value == pytest.approx(400)
