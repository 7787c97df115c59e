"""Choosing K, as a user sees it."""

import json

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_table, blobs, same_partition, write

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans, fit, load


def record(source, **settings):
    """The record of how K was chosen."""
    return fit(source, **settings).describe()["selection"]


def tilted(rows=20_000):
    return np.random.default_rng(0).normal(size=(rows, 2)) @ [[1.0, 1.0], [0.0, 0.15]]


@pytest.mark.parametrize(("k", "columns"), [(1, 2), (2, 1), (7, 2), (12, 16), (5, 60)])
def test_separated_gaussians(k, columns):
    values, labels, _ = blobs(6000, k, columns)
    model = fit(values)
    assert model.describe()["selection"]["clear"]
    assert same_partition(model.predict(values)["cluster"], labels)


def test_tilt_and_heavy_tails_part_nothing():
    assert record(tilted())["k"] == 1
    values, labels, means = blobs(30_000, 4, 3)
    stretch = np.sqrt(np.random.default_rng(0).chisquare(5, (len(values), 1)) / 5)
    assert record(means[labels] + (values - means[labels]) / stretch)["k"] == 4


def test_categories_alone_and_with_numbers_and_gaps():
    random = np.random.default_rng(0)
    values, labels, _ = blobs(8000, 4, 3)
    categories = {}
    for number in range(8):
        is_telling = random.random(8000) < 0.9
        levels = np.where(is_telling, (labels + number) % 4, random.integers(0, 4, 8000))
        categories[f"c{number}"] = pa.array(list("abcd")).take(levels)
    assert record(categories)["k"] == 4
    values[random.random(values.shape) < 0.1] = np.nan
    assert record(categories | as_table(values).to_pydict())["k"] == 4


def test_the_whole_table_shows_a_group_that_is_too_rare_for_the_sample():
    values = blobs(200_000, 2, 40, spread=3)[0]
    values[:60] = values[-1] + 2 + np.random.default_rng(1).normal(size=(60, 40))
    options = {"cells": 128, "sample": 3000}
    assert record(values, **options)["k"] == 2
    document = fit(values, confirm=2, **options).describe()
    assert document["counts"][2:] == [60]
    assert document["passes"] == 3
    outcomes = [test["outcome"] for test in document["selection"]["confirmations"]]
    assert outcomes == ["K became 3", "K stands"]


def test_passes_and_the_same_result_on_any_cluster(wide_folder, processes, run, tmp_path):
    command = "fit", wide_folder, "-o", tmp_path / "m", "--exclude", "unused", "--json"
    threads = json.loads(run(*command, "--confirm", 2)[1])
    cluster = json.loads(run(*command, "--confirm", 2, "--scheduler", processes)[1])
    once = json.loads(run(*command)[1])
    assert threads == cluster
    assert threads["k"] == 5
    assert threads["passes"] == 2
    assert threads["measured_on"] == "pass"
    assert once["k"] == 5
    assert once["passes"] == 1
    assert once["selection"]["confirmations"] == []


def test_density_and_the_patents_rule_split_what_is_one_group():
    assert record(tilted(), aim="density", algorithm="em")["k"] > 3
    assert record(tilted(), aim="density", algorithm="em", covariance="full")["k"] == 1
    by_patent = record(tilted(), tile_rule="patent", algorithm="em")
    assert by_patent["k"] > 3
    assert not by_patent["merges"]


@pytest.mark.parametrize(("option", "value"), [("max_k", 4), ("model_size", 4 * 8 * 5)])
def test_a_cap_is_told(option, value):
    document = fit(blobs(5000, 7, 2)[0], **{option: value}).describe()
    assert document["k"] == 4
    assert document["selection"]["capped"] is True
    assert any("--" + option.replace("_", "-") in note for note in document["notes"])


def test_a_table_without_groups_says_so():
    document = fit(np.random.default_rng(0).exponential(size=(20_000, 3))).describe()
    assert not document["selection"]["clear"]
    assert any("no clear groups" in note for note in document["notes"])


def test_settings_that_noise_would_fail_get_a_warning():
    assert any("sampling noise" in note for note in record(tilted(2000), rows_per_tile=10)["notes"])
    assert not any("sampling noise" in note for note in record(tilted(2000))["notes"])


def test_importance():
    random = np.random.default_rng(0)
    table = {"even": random.normal(size=9000), "skewed": random.exponential(size=9000)}
    assert record(table, aim="density", algorithm="em")["k"] > 1
    assert record(table, aim="density", algorithm="em", importance="skewed=0")["k"] == 1
    with pytest.raises(InputError, match="Did you mean 'skewed'"):
        fit(table, importance="skewd=2")


@pytest.mark.parametrize("values", [np.ones((1, 2)), np.ones((500, 2)), np.array([[0.0], [1.0]])])
@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_degenerate_tables_give_one_cluster(values, algorithm):
    assert record(values, algorithm=algorithm)["k"] == 1


def test_the_record_is_printed_stored_and_redone_by_refit(run, tmp_path):
    source = write(blobs(3000, 5, 2)[0], tmp_path / "t.parquet")
    status, printed, _ = run("fit", source, "-o", tmp_path / "m")
    assert status == 0
    for words in ("K=5, because the rows gather", "K-means, because one centre"):
        assert words in printed
    assert run("show", tmp_path / "m")[1].startswith(printed.partition("Mean squared error")[0])
    given = load(tmp_path / "m").refit(k=2)
    assert given.describe()["selection"] is None
    assert given.refit(k="auto").describe()["k"] == 5


def test_estimators():
    values = blobs(3000, 3, 4)[0]
    assert ScalableKMeans("auto", random_state=0).fit(values).cluster_centers_.shape == (3, 4)
    for covariance in ("full", "diag", "spherical"):
        mixture = ScalableGaussianMixture("auto", covariance_type=covariance, random_state=0)
        assert len(mixture.fit(values).weights_) == 3


@pytest.mark.parametrize(("name", "k"), [("s1", 15), ("unbalance", 8), ("r15", 15), ("dim032", 16)])
def test_public_sets(public, name, k):
    assert record(public(name), exclude="label")["k"] == k
