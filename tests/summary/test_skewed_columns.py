"""Skewed columns are tamed in the scan, and results are told in the table's units."""

import numpy as np
import pyarrow as pa
import pytest
from customer_tables import customers, spending
from helpers import notes, predicted_labels, same_partition
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import fit, load, merge
from dask_scalable.summary.skew import asinh_scale


def test_which_columns_are_tamed():
    random = np.random.default_rng(0)
    assert asinh_scale(np.exp(random.normal(6, 1.5, 5000))) == 10
    assert asinh_scale(random.standard_cauchy(5000) * 100) == 100
    far_group = np.append(random.normal(10, 1, 5000), random.normal(1000, 1, 50))
    for _ in range(20):
        assert asinh_scale(random.normal(np.arange(1800) % 3 * 100, 10)) is None
    bell = random.normal(size=5000)
    flat = random.random(5000)
    rare_flag = (random.random(5000) < 0.01).astype(float)
    for plain in (bell, flat, far_group, rare_flag):
        assert asinh_scale(plain) is None


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_skewed_groups_are_found_in_one_scan_and_told_in_the_tables_units(order, small_partitions):
    table, group = spending(80_000)
    if order == "sorted":
        table = table.take(np.argsort(group, kind="stable"))
        group = np.sort(group)
    model = fit(table, k=3, scale="auto", cells=512)
    document = model.describe()
    label = predicted_labels(model, table)
    assert agreement(group, label) > 0.99
    assert document["passes"] == 1
    assert set(document["log_scales"]) == {"food", "fuel", "travel"}
    for cluster, centre in enumerate(document["centers"]):
        means = {name: table[name].to_numpy()[label == cluster].mean() for name in centre}
        assert centre == pytest.approx(means, rel=0.03)
    answer = model.query("SELECT cluster, sum(food) AS s FROM t GROUP BY cluster", verify=table)
    assert answer["s_exact"].to_pylist() == pytest.approx(np.bincount(label, table["food"]))
    assert model.estimate("sum", "food").value == pytest.approx(table["food"].to_numpy().sum())


def test_a_given_k_keeps_the_standard_scale_and_a_note_names_the_better_one():
    table, group = spending(3000)
    plain = fit(table, k=3)
    assert plain.describe()["scale"] == "standard"
    assert plain.describe()["algorithm"] == "kmeans"
    assert "--scale auto would tame" in notes(plain)
    assert agreement(group, predicted_labels(plain.refit(scale="auto"), table)) > 0.98
    refitted = fit(table).refit(k=3, scale="standard", algorithm="kmeans")
    assert same_partition(predicted_labels(refitted, table), predicted_labels(plain, table))


def test_update_and_merge_bring_other_transforms_into_line(tmp_path, small_partitions):
    old, group = spending(30_000)
    new, new_group = spending(30_000, 1)
    fit(old, cells=512).save(tmp_path / "m")
    model = load(tmp_path / "m")
    other = fit(new, k=3, cells=512)
    for joined in (model.update(new), merge(model, other)):
        assert (predicted_labels(joined, old) == predicted_labels(model, old)).mean() > 0.995
        label = predicted_labels(joined, pa.concat_tables([old, new]))
        assert agreement(np.append(group, new_group), label) > 0.98
        total = np.sum(old["fuel"]) + np.sum(new["fuel"])
        assert joined.estimate("sum", "fuel").value == pytest.approx(total)
    assert merge(other, model).describe()["log_scales"] == {}


def test_merge_chooses_the_transforms_again_and_update_says_that_it_would():
    table = customers(6000, 0).sort_by("spent")
    low, high = (fit(part, k=3, scale="auto") for part in (table[:2000], table[2000:]))
    assert "spent" not in low.describe()["log_scales"]
    assert "spent" in merge([low, high]).describe()["log_scales"]
    assert "other columns are skewed" in notes(low.update(table[2000:]))
