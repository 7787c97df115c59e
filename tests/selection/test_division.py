"""A table without clear groups is divided, and the model says so."""

import numpy as np
import pyarrow as pa
import pytest
from customer_tables import customers
from helpers import notes

from dask_scalable import fit


def test_one_cluster_only_for_one_gaussian_and_otherwise_a_marked_division():
    random = np.random.default_rng(0)
    gaussian = random.normal(size=(5000, 3)) @ random.normal(size=(3, 3))
    assert fit(gaussian).describe()["k"] == 1
    model = fit(random.gamma(3, size=(5000, 3)))
    document = model.describe()
    assert 3 <= document["k"] <= 8
    assert not document["selection"]["clear"]
    assert "is a division" in notes(model)


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers_in_a_large_table_are_not_groups(seed):
    document = fit(customers(150_000, seed)).describe()
    assert not document["selection"]["clear"]
    assert 3 <= document["k"] <= 8


def test_a_log_normal_cloud_is_divided_and_a_gaussian_one_is_explained():
    values = np.random.default_rng(0).normal(size=(3, 3000))
    assert 3 <= fit(pa.table(dict(zip("abc", np.exp(values), strict=True)))).describe()["k"] <= 8
    assert "one cloud" in notes(fit(pa.table(dict(zip("abc", values, strict=True)))))


def test_customers_get_segments_that_rules_describe(public):
    document = fit(public("retail_rfm")).describe()
    assert 3 <= document["k"] <= 8
    for profile in document["profiles"]:
        assert 0.005 <= profile["share"] <= 0.6
        assert min(profile["rule"]["precision"], profile["rule"]["recall"]) >= 0.8
