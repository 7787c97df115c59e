"""Ordered, cyclic and geographic columns, from the fit to every use of the model."""

import json
import pickle
import re
from datetime import time

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import STORED, in_duckdb, mangled, notes, predicted_labels, repacked, same_partition

from dask_scalable import (
    DataWarning,
    InputError,
    ScalableGaussianMixture,
    fit,
    load,
    merge,
    resume,
)
from dask_scalable.features.rulers import Turn

ROWS = 600
GROUP = np.arange(ROWS) % 3
LEVELS = ["never", "yearly", "quarterly", "monthly", "weekly", "most days", "daily", "hourly", "O'"]
DECLARED = {"cyclic": {"month": 12}, "coordinates": ["lat", "lon"]}


def events(seed=0):
    """Three groups. The first lies across midnight, the new year and the date line."""
    noise = np.random.default_rng(seed).normal(size=(5, ROWS)).clip(-2.5, 2.5)
    seconds = (8 * GROUP + 0.9 * noise[0]) % 24 * 3600
    ranks = (3 * GROUP + 1 + 0.5 * noise[4]).round().astype(int)
    return pd.DataFrame(
        {
            "lat": np.array([-15, 50, 10])[GROUP] + 3 * noise[1],
            "start": [time(int(second // 3600), int(second // 60 % 60)) for second in seconds],
            "month": (4 * GROUP + 0.5 * noise[2] - 0.5).round().astype(int) % 12 + 1,
            "visits": pd.Categorical.from_codes(ranks, LEVELS, ordered=True),
            "lon": (np.array([180, 10, -80])[GROUP] + 5 * noise[3] + 180) % 360 - 180,
        }
    )


def fitted(table, **settings):
    return fit(table, **{"k": 3, "scale": "auto"} | settings)


def of_group(model, group):
    """The number of the cluster that holds one of the planted groups."""
    return int(predicted_labels(model, events())[group])


@pytest.fixture(scope="module")
def model():
    return fitted(events(), **DECLARED)


ONE_RULER = {
    "start": {"columns": ["start"]},
    "month": {"columns": ["month"], "cyclic": "month=12"},
    "hours": {"columns": ["hours"], "cyclic": "hours=24"},
    "visits": {"columns": ["visits"]},
    "lon": {"columns": ["lat"], "coordinates": "lat,lon"},
}


@pytest.mark.parametrize("name", ONE_RULER)
def test_each_ruler_alone_finds_the_groups_and_its_claims_are_true(name, tmp_path):
    # These hours run on for weeks, from before zero.
    table = events().assign(hours=8 * np.arange(ROWS) + np.arange(ROWS) % 4 - 241)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=200)
    model = fitted(tmp_path / "t.parquet", **ONE_RULER[name])
    labels = predicted_labels(model, table)
    assert same_partition(labels, GROUP)

    for profile in model.profiles():
        is_member = labels == profile["cluster"]
        rule = profile["rule"]
        is_picked = in_duckdb(table, rule["where"])
        assert is_member[is_picked].mean() == pytest.approx(rule["precision"])
        assert is_picked[is_member].mean() == pytest.approx(rule["recall"])
        assert min(rule["precision"], rule["recall"]) > 0.97
        assert fit(table, k=1, where=rule["where"]).describe()["rows"] == is_picked.sum()


def test_centres_and_traits_are_in_the_table_s_terms(model):
    document = model.describe()
    assert document["columns"] == list(events())
    assert document["described"][0] == {}
    assert "(cos)" not in json.dumps(document)

    cluster = of_group(model, 0)
    centre = document["centers"][cluster]
    assert min(centre["start"], 86400 - centre["start"]) < 900
    assert centre["month"] > 12 or centre["month"] < 1
    assert abs(centre["lon"]) > 178
    assert centre["lat"] == pytest.approx(-15, abs=1)
    assert centre["visits"] == "yearly"
    numbers = [centre[name] for name in ("lat", "start", "month", "lon")]
    assert model.centers()[cluster] == pytest.approx(numbers)
    deviations = document["deviations"][cluster]
    assert deviations["start"] == pytest.approx(0.9 * 3600, rel=0.15)
    assert deviations["lon"] == pytest.approx(5, rel=0.15)

    traits = {trait["column"]: trait for trait in document["profiles"][cluster]["traits"]}
    assert traits["month"]["words"] == "mostly 12 to 1"
    assert traits["visits"]["words"] == 'always "never" to "quarterly"'
    first, last = re.fullmatch(
        r"mostly (2\d:\d\d) to (0\d:\d\d)", traits["start"]["words"]
    ).groups()
    is_within = in_duckdb(events(), f"(start >= '{first}' OR start <= '{last}')")
    assert traits["start"]["value"] == pytest.approx(is_within[GROUP == 0].mean())
    assert traits["start"]["table"] == pytest.approx(is_within.mean())


def test_distances_are_those_on_the_globe():
    places = {"lat": [89.0, 89.0, 0.0, 0.0, 60.0, 60.0], "lon": [0, 180, 179, -179, 20.0, 24.0]}
    for start in (0, 2, 4):
        pair = {name: values[start : start + 2] for name, values in places.items()}
        model = fit(pair, k=1, coordinates="lat,lon", scale="none")
        assert model.predict(pair)["distance"].to_numpy() == pytest.approx([1, 1], rel=1e-3)


def test_a_ruler_stays_round_and_weighs_as_one_column():
    table = events()[GROUP != 1]
    settings = {"k": 1, "columns": ["lat"], "coordinates": "lat,lon"}
    standardised = fit(table, **settings).predict(table)["distance"].to_numpy()
    in_degrees = fit(table, scale="none", **settings).predict(table)["distance"].to_numpy()
    assert standardised == pytest.approx(in_degrees / np.sqrt(np.mean(in_degrees**2)))
    weighted = fit(table, column_weights={"lon": 3}, **settings)
    assert weighted.describe()["error"] == pytest.approx(3)


def test_types_change_no_geometry_without_auto_but_a_refit_takes_them_up():
    table = events()[["start", "visits"]]
    plain = table.assign(
        start=[3600.0 * start.hour + 60 * start.minute for start in table["start"]],
        visits=table["visits"].astype(str),
    )
    model = fit(table, k=3)
    assert model.describe()["error"] == pytest.approx(fit(plain, k=3).describe()["error"])
    assert notes(model) == ""

    refitted = model.refit(scale="auto")
    assert same_partition(predicted_labels(refitted, table), GROUP)
    assert "order of their levels: visits" in notes(refitted)
    assert "wrap at midnight: start" in notes(refitted)

    overridden = fitted(table, cyclic={"start": 0}, categorical=["visits"])
    assert overridden.describe()["error"] == pytest.approx(model.describe()["error"])


def test_coordinates_are_suggested_by_names_and_ranges(model):
    table = events()[["lat", "lon"]].add_prefix("pickup_")
    assert "--coordinates pickup_lat,pickup_lon" in notes(fit(table, k=2))
    assert "--coordinates" not in notes(fit(table * 10, k=2))
    assert "--coordinates" not in notes(model)


def anywhere(rows=400):
    """Rows all over the space, so that many lie near the borders of clusters."""
    random = np.random.default_rng(5)
    return pd.DataFrame(
        {
            "lat": random.uniform(-90, 90, rows),
            "start": [time(hour, 30) for hour in random.integers(0, 24, rows)],
            "month": random.uniform(-20, 20, rows),
            "visits": random.choice(LEVELS, rows),
            "lon": random.uniform(-180, 360, rows),
        }
    )


def test_sql_gives_the_labels_of_predict_even_with_gaps_and_new_levels(model):
    table = anywhere()
    for offset, (name, value) in enumerate(
        [("lat", None), ("lon", np.inf), ("start", None), ("visits", None), ("visits", "new")]
    ):
        table.loc[offset::7, name] = value
    with pytest.warns(DataWarning, match="new to the model, in: visits"):
        labels = predicted_labels(model, table)
    assert in_duckdb(table, model.to_sql()).tolist() == labels.tolist()


def test_scikit_learn_gives_the_labels_of_predict_without_this_package():
    amount = np.random.default_rng(3).lognormal(0, 2, ROWS)
    model = fitted(events().assign(amount=amount), **DECLARED)
    assert list(model.describe()["log_scales"]) == ["amount"]
    table = anywhere().assign(amount=amount[:400])
    in_seconds = table.assign(start=[3600 * start.hour + 1800 for start in table["start"]])
    pickled = pickle.dumps(model.to_sklearn())
    assert b"dask_scalable" not in pickled
    labels = pickle.loads(pickled).predict(in_seconds)
    assert labels.tolist() == predicted_labels(model, table).tolist()


def test_queries_see_the_table_s_columns(model):
    sql = "SELECT cluster, count(*) AS n WHERE start >= '21:00' AND visits <> 'daily' GROUP BY 1"
    late = sum(start >= time(21) for start in events()["start"])
    assert model.query(sql, verify=events())["n"].to_pylist() == [late]
    assert model.estimate("avg", "lon", clusters_only=True).value == pytest.approx(
        events()["lon"].mean()
    )
    with pytest.raises(InputError, match="no column"):
        model.query('SELECT avg("start (cos)")')


def test_update_merge_refit_and_init_keep_the_rulers(model):
    more = events(seed=1)
    for successor in (
        model.update(more),
        merge([model, fitted(more[more.columns[::-1]], **DECLARED)]),
        model.refit(k=3, algorithm="em"),
        model.refit(init=model.describe()["centers"]),
        model.without_rows(),
    ):
        assert same_partition(predicted_labels(successor, more), GROUP)
        assert abs(successor.describe()["centers"][of_group(successor, 0)]["lon"]) > 178
    with pytest.raises(InputError, match="differ in how they measure month"):
        merge([model, fitted(more, **DECLARED | {"cyclic": "month=13"})])


def test_models_merge_in_spite_of_an_order_that_neither_uses():
    unordered = events(seed=1).astype({"visits": str})
    assert merge([fit(events(), k=3), fit(unordered, k=3)]).describe()["rows"] == 2 * ROWS


def test_cells_that_lie_across_midnight_are_described_there():
    model = fitted(events(), columns=["start"], cells=9, sample=0)
    night = model.profiles()[of_group(model, 0)]
    assert in_duckdb(events(), night["rule"]["where"])[GROUP == 0].mean() > 0.8
    assert re.match(r"start mostly 2\d:\d\d to 0", night["description"])


def test_a_described_column_that_wraps_has_its_mean_on_the_circle():
    model = fitted(events(), columns=["lat"], describe=["month"], cyclic="month=12")
    document = model.describe()
    month = document["described"][of_group(model, 0)]["month"]
    assert month > 12 or month < 1
    assert document["described_shares"][0] == {}


def test_files_that_list_other_levels_lose_the_order_with_a_note(tmp_path):
    table = events()[["visits", "lat"]]
    for group in range(3):
        part = table[group == GROUP]
        part = part.assign(visits=part["visits"].cat.remove_unused_categories())
        part.to_parquet(tmp_path / f"{group}.parquet", index=False)
    model = fitted(tmp_path)
    assert "Clustered without their order" in notes(model)
    assert model.describe()["gaps"] == {}


def test_arrays_and_estimators_keep_the_table_s_columns():
    values = events()[["lat", "month", "lon"]].to_numpy()
    estimator = ScalableGaussianMixture(
        3,
        covariance_type="diag",
        random_state=0,
        settings={"coordinates": "x0,x2", "cyclic": "x1=12"},
    )
    assert same_partition(estimator.fit(values).predict(values), GROUP)
    assert same_partition(predicted_labels(estimator.model_, values), GROUP)
    drawn, components = estimator.sample(60)
    assert estimator.predict(drawn).tolist() == components.tolist()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cyclic": "month"}, "COLUMN=PERIOD"),
        ({"cyclic": "month=-12"}, "COLUMN=PERIOD"),
        ({"cyclic": "moth=12"}, "no column 'moth'"),
        ({"cyclic": "visits=9"}, "'visits' does not hold plain numbers"),
        ({"cyclic": "month=12", "categorical": "month"}, "given to both"),
        ({"cyclic": "lon=360", "coordinates": "lat,lon"}, "given to both"),
        ({"cyclic": "month=12", "metric": "cosine"}, "does not go with"),
        ({"coordinates": "lat,gaps", "missing": "refuse"}, "'gaps' of the table has nulls"),
        ({"coordinates": "lat"}, "name two columns"),
        ({"coordinates": "lon,lat"}, "which is no latitude"),
    ],
)
def test_a_wrong_declaration_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        fit(events().assign(gaps=np.where(GROUP, 1.0, np.nan)), k=2, **settings)


@pytest.mark.parametrize(
    ("low", "high", "period", "start"),
    [(0, 23, 24, 0), (1, 12, 12, 0.5), (-180, 180, 360, -180), (0, 1000, 24, 0)],
)
def test_values_are_shown_in_the_turn_that_the_table_uses(low, high, period, start):
    assert Turn.around(low, high, period).start == start


def test_a_job_file_declares_rulers_and_times_are_shown_as_times(run, tmp_path):
    events().to_parquet(tmp_path / "t.parquet")
    arguments = [tmp_path / "t.parquet", "-k", 3, "--scale", "auto", "-o", tmp_path / "m"]
    arguments += ["--cyclic", "month=12", "--coordinates", "lat,lon"]
    assert run("fit", *arguments, "--save-job", tmp_path / "job.toml")[0] == 0
    status, output, _ = run("run", tmp_path / "job.toml")
    assert status == 0
    assert re.search(r" (15:[45]|16:[01])\d ", output)
    assert not re.search(r" \d\d,?\d{3}\b", output)

    model = load(tmp_path / "m")
    assert model.describe()["cyclic"] == {"start": 86400, "month": 12}
    assert model.describe()["coordinates"] == ["lat", "lon"]
    assert "(cos)" not in model._report_html("Events")
    assert "start near 06:00" in fitted(events()[["start"]])._report_html("Starts")
    model.save_centers(tmp_path / "centres.parquet")
    centres = pq.read_table(tmp_path / "centres.parquet")
    assert pa.types.is_time(centres["start"].type)
    assert predicted_labels(model, centres).tolist() == [0, 1, 2]


def test_a_damaged_ruler_is_refused_or_harmless(model, tmp_path):
    random = np.random.default_rng(0)

    def with_mangled_columns(content):
        manifest = json.loads(content)
        mangled(manifest["columns"], random)
        return json.dumps(manifest)

    n_refused = 0
    for _ in range(60):
        model.save(tmp_path / "m")
        try:
            path = repacked(tmp_path / "m", "dask-scalable.json", with_mangled_columns)
            load(path).predict(events()[:5])
        except InputError:
            n_refused += 1
        (tmp_path / "m").unlink()
    assert n_refused > 20


def test_format_version_3_still_opens_and_resumes():
    """Both samples have a ruler of each kind."""
    table = pq.read_table(STORED / "version-3-job" / "0.parquet")
    labels = predicted_labels(load(STORED / "version-3.model"), table)
    assert labels.tolist() == [1, 0, 2] * 10

    for path in (STORED / "version-3-job").iterdir():
        fsspec.filesystem("memory").pipe_file(f"/version-3-job/{path.name}", path.read_bytes())
    assert load("memory://version-3-job/checkpoint").describe()["rows"] < 240
    resumed = resume("memory://version-3-job/checkpoint")
    assert resumed.describe()["rows"] == 240
    assert same_partition(predicted_labels(resumed, table), labels)
