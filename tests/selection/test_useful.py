"""Clusters that an analyst can use: scale, keys, outliers, shapes, missing values, rules and stability."""

import json
import sqlite3

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import blobs, same_partition, shop_table, write
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import InputError, ScalableGaussianMixture, build_cube, fit, load, merge
from dask_scalable.summary.skew import asinh_scale


def spending(rows, seed=0, unit=1.0):
    """Three groups that each spend on one thing, by amounts that vary over orders of magnitude."""
    random = np.random.default_rng(seed)
    group = random.integers(0, 3, rows)
    amounts = np.exp(2.6 + 6 * np.eye(3)[group] + random.normal(size=(rows, 3))).round(2) * unit
    return pa.table(dict(zip(["food", "fuel", "travel"], amounts.T, strict=True))), group


def labels(model, table):
    return model.predict(table)["cluster"].to_numpy()


def in_duckdb(table, expression):
    return duckdb.from_arrow(pa.table(table)).select(f"{expression} AS found").fetchnumpy()["found"]


def notes(model):
    return " ".join(model.describe()["notes"])


def test_which_columns_are_tamed():
    random = np.random.default_rng(0)
    assert asinh_scale(np.exp(random.normal(6, 1.5, 5000))) == 10
    assert asinh_scale(random.standard_cauchy(5000) * 100) == 100
    far_group = np.append(random.normal(10, 1, 5000), random.normal(1000, 1, 50))
    for _ in range(20):
        assert asinh_scale(random.normal(np.arange(1800) % 3 * 100, 10)) is None
    for plain in (
        random.normal(size=5000),
        random.random(5000),
        far_group,
        1.0 * (random.random(5000) < 0.01),
    ):
        assert asinh_scale(plain) is None


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_skewed_groups_are_found_in_one_scan_and_told_in_the_tables_units(order, small_partitions):
    table, group = spending(80_000)
    if order == "sorted":
        table, group = table.take(np.argsort(group, kind="stable")), np.sort(group)
    model = fit(table, k=3, scale="auto", cells=512)
    document, label = model.describe(), labels(model, table)
    assert agreement(group, label) > 0.99
    assert (document["passes"], set(document["log_scales"])) == (1, {"food", "fuel", "travel"})
    for cluster, centre in enumerate(document["centers"]):
        assert centre == pytest.approx(
            {name: table[name].to_numpy()[label == cluster].mean() for name in centre}, rel=0.03
        )
    found = model.query("SELECT cluster, sum(food) AS s FROM t GROUP BY cluster", verify=table)
    assert found["s_exact"].to_pylist() == pytest.approx(np.bincount(label, table["food"]))
    assert model.estimate("sum", "food").value == pytest.approx(table["food"].to_numpy().sum())


def test_a_given_k_keeps_the_standard_scale_and_a_note_names_the_better_one():
    table, group = spending(3000)
    plain = fit(table, k=3)
    assert (plain.describe()["scale"], plain.describe()["algorithm"]) == ("standard", "kmeans")
    assert "--scale auto would tame" in notes(plain)
    assert agreement(group, labels(plain.refit(scale="auto"), table)) > 0.98
    assert same_partition(
        labels(fit(table).refit(k=3, scale="standard", algorithm="kmeans"), table),
        labels(plain, table),
    )


def test_update_and_merge_bring_other_transforms_into_line(tmp_path, small_partitions):
    (old, group), (new, new_group) = spending(30_000), spending(30_000, 1)
    fit(old, cells=512).save(tmp_path / "m")
    model, other = load(tmp_path / "m"), fit(new, k=3, cells=512)
    for joined in (model.update(new), merge(model, other)):
        assert (labels(joined, old) == labels(model, old)).mean() > 0.995
        assert (
            agreement(np.append(group, new_group), labels(joined, pa.concat_tables([old, new])))
            > 0.98
        )
        assert joined.estimate("sum", "fuel").value == pytest.approx(
            np.sum(old["fuel"]) + np.sum(new["fuel"])
        )
    assert merge(other, model).describe()["log_scales"] == {}


def test_keys_that_repeat_are_left_out_but_a_cube_keeps_them():
    random, group = np.random.default_rng(0), np.arange(900) % 3
    keys = {name: random.integers(1, 40, 900) for name in ("storeId", "shop_id")}
    keys |= {
        "CustomerID": np.where(group, random.integers(1, 400, 900), np.nan),
        "user id": list("abcde") * 180,
    }
    table = keys | {
        "paid": 100.0 * group + random.normal(size=900),
        "heat_index": 9 * group + random.integers(0, 2, 900),
    }
    model = fit(table, k=3)
    assert model.describe()["columns"] == ["paid", "heat_index"]
    assert "as keys: storeId, shop_id, CustomerID, user id" in notes(model)
    assert fit(table, k=3, columns="storeId,paid").describe()["columns"] == ["storeId", "paid"]
    assert "storeId" in build_cube(table).describe()["columns"]


@pytest.mark.parametrize("rows", [6000, 150_000])
@pytest.mark.parametrize("options", [{}, {"k": 4, "scale": "auto", "refine": 1}])
def test_extreme_rows_take_no_cluster_but_a_rare_group_does(rows, options, tmp_path):
    values, group, means = blobs(rows, 3, 3)
    values[:40], group[:40] = 60 + values[:40] - means[group[:40]], 3
    values[[100, 200, 5500], [0, 1, 2]] = 1e5, -1e6, 1e7
    for number, part in enumerate(np.array_split(values, [5000])):
        write(part, tmp_path / "t" / f"{number}.parquet", row_group_size=150)
    model = fit(tmp_path / "t", **options)
    document, usual = model.describe(), np.abs(values).max(axis=1) < 1e4
    assert same_partition(labels(model, values)[usual], group[usual])
    assert sum(document["counts"]) == rows
    assert max(abs(x) for centre in document["centers"] for x in centre.values()) < 70
    assert "3 rows" in notes(model)
    unusual = sorted(
        (row for own in document["profiles"] for row in own["unusual_rows"]),
        key=lambda row: -row["outlier_score"],
    )
    found = [(row["file"], row["row"], row["column"]) for row in unusual[:3]]
    assert found == [("1.parquet", 500, "x2"), ("0.parquet", 200, "x1"), ("0.parquet", 100, "x0")]


def test_an_unusual_row_is_known_by_its_key_or_by_its_number_before_any_filter(run, tmp_path):
    x = np.append(np.random.default_rng(0).normal(size=499), 30.0)
    write({"customer_id": 7000 + 3 * np.arange(500), "x": x}, tmp_path / "t.parquet")
    run("fit", tmp_path / "t.parquet", "-o", tmp_path / "m", "-k", 1)
    assert "customer_id 8497" in run("show", tmp_path / "m")[1]
    assert fit({"x": x}, k=1, where="x > 0").profiles()[0]["unusual_rows"][0]["row"] == 499


@pytest.mark.parametrize("options", [{"k": 4}, {"k": 4, "algorithm": "em"}, {}])
def test_no_cluster_is_below_the_least_share(options):
    values = blobs(6000, 3, 2)[0]
    values[:60] += 200
    assert min(fit(values, **options).describe()["counts"]) <= 60
    model = fit(values, min_share=0.05, **options)
    assert np.bincount(labels(model, values)).min() >= 300
    assert model.describe()["k"] == options.get("k", 3)
    with pytest.raises(InputError, match="cannot each have min_share"):
        fit(values, k=4, min_share=0.3)


def test_column_weights_multiply_the_squared_distance():
    random = np.random.default_rng(0)
    a, b, c = random.integers(0, 2, (3, 4000))
    table = {
        "a": a + 0.1 * random.normal(size=4000),
        "b": b + 0.1 * random.normal(size=4000),
        "c": np.array(["p", "q"])[c],
    }
    for name, truth in zip("abc", (a, b, c), strict=True):
        model = fit(table, k=2, column_weights={name: 9})
        assert same_partition(labels(model, table), truth)
        assert (in_duckdb(table, model.to_sql()) == labels(model, table)).all()
    one = fit(table, k=1, scale="none", column_weights="a=4,b=0,c=3")
    assert one.describe()["error"] == pytest.approx(4 * table["a"].var() + 3 * 2 * c.var())
    assert np.mean(np.square(one.predict(table)["distance"])) == pytest.approx(
        one.describe()["error"]
    )
    with pytest.raises(InputError, match="`column_weights`: the model has no column 'd'"):
        fit(table, k=2, column_weights={"d": 2})


def test_the_prior_keeps_components_off_single_values_but_the_estimator_has_none():
    random, group = np.random.default_rng(0), np.arange(3000) % 2
    table = {"visits": 1 + random.poisson(1, 3000), "size": 5.0 * group + random.normal(size=3000)}
    assert agreement(group, labels(fit(table, k=2, algorithm="em"), table)) > 0.9
    assert (
        ScalableGaussianMixture(2, random_state=0).fit(pa.table(table)).covariances_[:, 0, 0].min()
        < 1e-4
    )
    assert "single value" in notes(fit(table, k=2, algorithm="em", variance_floor=1e-6))


def tilted(rows=3000):
    random, group = np.random.default_rng(0), np.arange(rows) % 2
    along = random.normal(size=rows)
    return np.column_stack([along, along * (2 * group - 1) + 1.5 * group]) + 0.08 * random.normal(
        size=(rows, 2)
    ), group


def test_the_algorithm_is_chosen_by_evidence():
    plain = fit(blobs(3000, 3, 4)[0], k=3, algorithm="auto").describe()
    assert (
        plain["algorithm"],
        "K-means" in plain["reason"] or "no mixture" in plain["reason"],
    ) == ("kmeans", True)
    values, group = tilted()
    model = fit(values, k=2, algorithm="auto")
    assert (model.describe()["covariance"], "correlations" in model.describe()["reason"]) == (
        "full",
        True,
    )
    assert agreement(group, labels(model, values)) > 0.75


def chosen_models():
    yield "groups", *make_moons(3000, noise=0.05, random_state=0), {}
    yield "groups", *make_circles(90_000, noise=0.04, factor=0.4, random_state=0), {}
    yield "em", *tilted(), {"k": 2, "algorithm": "auto"}
    table, group = spending(3000)
    yield "kmeans", np.column_stack(table.columns), group, {}


@pytest.mark.parametrize(
    ("algorithm", "values", "group", "options"),
    list(chosen_models()),
    ids=["moons", "rings", "tilted", "skewed"],
)
def test_whatever_is_chosen_can_be_stored_exported_and_updated(
    algorithm, values, group, options, tmp_path
):
    first = fit(values, **options)
    first.save(tmp_path / "m")
    model, document = load(tmp_path / "m"), first.describe()
    assert (model.describe(), document["algorithm"]) == (document, algorithm)
    found, names = model.predict(values), document["columns"]
    label = found["cluster"].to_numpy()
    assert agreement(group, label) > (0.75 if algorithm == "em" else 0.98)
    assert np.mean(np.square(found["distance"])) == pytest.approx(document["error"], rel=0.02)
    assert (
        model.to_sklearn().predict(pa.table(dict(zip(names, values.T, strict=True))).to_pandas())
        == label
    ).all()

    holed = np.where(np.random.default_rng(0).random(values.shape) < 0.1, np.nan, values)[:2000]
    expected = labels(model, holed)
    assert (in_duckdb(dict(zip(names, holed.T, strict=True)), model.to_sql()) == expected).all()
    database = sqlite3.connect(":memory:")
    database.execute(f"CREATE TABLE t ({', '.join(names)})")
    database.executemany(f"INSERT INTO t VALUES ({', '.join('?' * len(names))})", holed.tolist())
    assert [
        own for (own,) in database.execute(f"SELECT {model.to_sql('sqlite')} FROM t")
    ] == expected.tolist()

    counted = model.query("SELECT cluster, count(*) AS n FROM t GROUP BY cluster")["n"].to_numpy()
    assert counted == pytest.approx(np.bincount(label), rel=0.03)
    for successor in (
        model.update(values[:1000] * 1.001),
        merge(model, fit(values[:1000] * 1.001, k=2)),
        model.refit(),
        model.without_rows(),
    ):
        assert (labels(successor, values) == label).mean() > 0.98 or same_partition(
            labels(successor, values), label
        )
        assert len(successor.describe()["stability"]) == document["k"]


def test_a_given_algorithm_that_cuts_across_the_groups_says_so():
    random = np.random.default_rng(0)
    values = np.vstack(
        [random.normal(size=(4000, 2)) * [6, 0.3], random.normal(size=(800, 2)) * 0.3 + [1, 3]]
    )
    assert "--algorithm auto would follow" in notes(fit(values, algorithm="kmeans", scale="none"))


def test_one_cluster_only_for_one_gaussian_and_otherwise_a_marked_division():
    random = np.random.default_rng(0)
    gaussian = random.normal(size=(5000, 3)) @ random.normal(size=(3, 3))
    assert fit(gaussian).describe()["k"] == 1
    model = fit(random.gamma(3, size=(5000, 3)))
    document = model.describe()
    assert 3 <= document["k"] <= 8
    assert not document["selection"]["clear"]
    assert "is a division" in notes(model)


def test_incomplete_rows_do_not_fill_a_tiny_extreme_cluster():
    random = np.random.default_rng(0)
    delay, distance = (
        random.normal(0, 10, 120_000),
        random.choice([300, 1000, 2500], 120_000) + random.normal(0, 150, 120_000),
    )
    delay[:100], distance[:100] = random.normal(800, 10, 100), random.normal(650, 150, 100)
    delay[-12_000:] = np.nan
    table = {"delay": delay, "distance": distance}
    model = fit(table, k=4)
    label = labels(model, table)
    assert np.flatnonzero(label == label[0]).tolist() == pytest.approx(list(range(100)))
    assert model.describe()["counts"][label[0]] < 200
    assert (in_duckdb(table, model.to_sql()) == label).all()


def test_a_profile_says_when_a_cluster_is_mostly_incomplete():
    values, group, _ = blobs(3000, 3, 3)
    values[group == 1, 0] = np.nan
    model = fit(values, k=3)
    assert (
        "x0 always missing" in model.profiles()[labels(model, values)[group == 1][0]]["description"]
    )
    told = [profile["mostly_incomplete"] for profile in model.profiles()]
    assert np.flatnonzero(told).tolist() == [labels(model, values)[group == 1][0]]


@pytest.mark.parametrize("rows", [3000, 120_000])
def test_described_columns_are_profiled_and_change_no_cluster(rows, run, tmp_path):
    values, group, _ = blobs(rows, 3, 2)
    random = np.random.default_rng(1)
    revenue = np.where(random.random(rows) < 0.2, np.nan, random.exponential(100 * (1 + group)))
    outcomes = {
        "revenue": revenue,
        "churned": random.random(rows) < 0.1 + 0.3 * group,
        "plan": np.array(list("abc"))[group],
    }
    table = pa.table({"x": values[:, 0], "y": values[:, 1]} | outcomes)
    path, flags = (
        write(table, tmp_path / "t.parquet"),
        ("--describe", "revenue,churned,plan", "--missing", "drop"),
    )
    document = json.loads(run("fit", path, "-o", tmp_path / "m", "-k", 3, *flags, "--json")[1])
    model = load(tmp_path / "m")
    label = labels(model, table.select(["x", "y"]))
    assert (document["columns"], document["rows"], same_partition(label, group)) == (
        ["x", "y"],
        rows,
        True,
    )
    for cluster, described in enumerate(document["described"]):
        own = group[label == cluster][0]
        assert described == {
            "revenue": pytest.approx(np.nanmean(revenue[label == cluster]), rel=1e-3),
            "churned": own == 2,
            "plan": "abc"[own],
        }
    assert "true 70%" in run("show", tmp_path / "m")[1] or rows < 10_000
    assert model.estimate("avg", "revenue").value == pytest.approx(np.nanmean(revenue))
    assert (
        model.update(table.select(["x", "y"])[:500]).describe()["described"][0]["plan"]
        == document["described"][0]["plan"]
    )


def test_rules_run_as_sql_and_measure_what_they_say():
    table = shop_table(20_000).rename_columns({"city": 'the "city"', "units": "order"})
    model = fit(table, k=5)
    label = labels(model, table)
    for cluster, profile in enumerate(model.profiles()):
        rule = profile["rule"]
        picked = in_duckdb(table, f"coalesce({rule['where']}, false)")
        assert rule["where"].count(" AND ") < 4
        assert rule["precision"] == pytest.approx((label[picked] == cluster).mean())
        assert rule["recall"] == pytest.approx(picked[label == cluster].mean())
        assert min(rule["precision"], rule["recall"]) > 2 * profile["share"]
        assert fit(table, k=1, where=rule["where"]).describe()["rows"] == picked.sum()
    hostile = {"c": ["it's", "'); DROP TABLE t; --"] * 50}
    assert [
        in_duckdb(hostile, own["rule"]["where"]).sum() for own in fit(hostile, k=2).profiles()
    ] == [50, 50]


def test_stability_tells_real_groups_from_arbitrary_slices(run, tmp_path):
    assert min(fit(blobs(4000, 5, 4)[0], k=5).describe()["stability"]) > 0.99
    fit(np.random.default_rng(0).normal(size=(4000, 4)), k=5).save(tmp_path / "m")
    assert max(load(tmp_path / "m").describe()["stability"]) < 0.6
    _, shown, told = run("show", tmp_path / "m")
    assert "stability 0." in shown
    assert "Unstable under resampling: clusters 0, 1, 2, 3, 4" in told


def test_customers_get_segments_that_rules_describe(public):
    document = fit(public("retail_rfm")).describe()
    assert 3 <= document["k"] <= 8
    for profile in document["profiles"]:
        assert 0.005 <= profile["share"] <= 0.6
        assert min(profile["rule"]["precision"], profile["rule"]["recall"]) >= 0.8


@pytest.mark.parametrize("name", ["atom", "lsun", "chainlink"])
def test_public_shapes_are_followed(name, public):
    table = pq.read_table(public(name))
    assert agreement(table["label"], labels(fit(table, exclude="label"), table)) > 0.98


def customers(rows, seed):
    random = np.random.default_rng(seed)
    frequency = 1 + random.negative_binomial(
        1, 1 / (1 + np.exp(0.5 + 0.6 * random.normal(size=rows)))
    )
    recency = np.minimum(random.exponential(200 / np.sqrt(frequency)), 730).astype(int)
    return pa.table(
        {
            "recency": recency,
            "frequency": frequency,
            "spent": frequency * random.lognormal(3.5, 0.6, rows),
        }
    )


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers_in_a_large_table_are_not_groups(seed):
    found = fit(customers(150_000, seed)).describe()
    assert not found["selection"]["clear"] and 3 <= found["k"] <= 8


def test_a_log_normal_cloud_is_divided_and_a_gaussian_one_is_explained():
    values = np.random.default_rng(0).normal(size=(3, 3000))
    assert 3 <= fit(pa.table(dict(zip("abc", np.exp(values), strict=True)))).describe()["k"] <= 8
    assert "one cloud" in notes(fit(pa.table(dict(zip("abc", values, strict=True)))))


def test_min_share_holds_through_exact_passes_and_tells_of_rows_set_aside():
    random = np.random.default_rng(0)
    table = pa.table({"a": random.lognormal(0, 1.5, 4000), "b": random.lognormal(0, 1.5, 4000)})
    model = fit(table, k=4, min_share=0.05, refine=3)
    assert np.bincount(labels(model, table)).tolist() == model.describe()["counts"]
    assert min(model.describe()["counts"]) >= 200 and "set aside" in notes(model)
    whole = fit(table, min_share=0.6).describe()
    assert whole["centers"][0]["a"] == pytest.approx(table["a"].to_numpy().mean())


def test_described_columns_count_outliers():
    table = customers(2000, 0)
    spent, revenue = table["spent"].to_numpy().copy(), np.ones(2000)
    spent[0], revenue[0] = 1e30, 1e6
    table = table.set_column(2, "spent", pa.array(spent)).append_column(
        "revenue", pa.array(revenue)
    )
    model = fit(table, describe=["revenue"])
    label = labels(model, table)
    assert "Set apart as outliers" in notes(model)
    assert model.describe()["described"][label[0]]["revenue"] == pytest.approx(
        revenue[label == label[0]].mean()
    )


def test_merge_chooses_the_transforms_again_and_update_says_that_it_would():
    table = customers(6000, 0).sort_by("spent")
    low, high = (fit(part, k=3, scale="auto") for part in (table[:2000], table[2000:]))
    assert "spent" not in low.describe()["log_scales"]
    assert "spent" in merge([low, high]).describe()["log_scales"]
    assert "other columns are skewed" in notes(low.update(table[2000:]))
