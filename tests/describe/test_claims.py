"""Every claim of the profiles holds in DuckDB, for the rows that `predict` gives each cluster."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from claims import Claims

from dask_scalable import fit

OUTCOMES = ["churned", "renewed", "revenue"]


def members_with_gaps(rows):
    """Overlapping groups, with skew, ties, wild values, and gaps that follow the groups."""
    random = np.random.default_rng(0)
    group = random.choice(4, rows, p=[0.5, 0.25, 0.15, 0.1])

    def with_gaps(values, shares):
        return pa.array(values, mask=random.random(rows) < np.array(shares)[group])

    height = random.normal(170 + 6 * group, 3 + 2 * group)
    height[:2] = [1e7, np.inf]
    days = (random.normal(100 * group, 60) * 86400).astype("timedelta64[s]")
    plans = np.array(["free", "plus", "it's pro", "team"])
    columns = {
        "height": with_gaps(height, [0.02, 0.02, 0.02, 0.3]),
        "age": np.where(random.random(rows) < 0.05, np.nan, random.normal(30 + 8 * group, 6)),
        "spent": with_gaps(random.lognormal(3 + group, 1), [0, 0.95, 0, 0]),
        "visits": 1 + random.poisson(np.array([0.3, 0.3, 1, 12])[group]),
        "joined": np.datetime64("2020-01-01") + days,
        "plan": with_gaps(plans[(group + (random.random(rows) < 0.2)) % 4], [0, 0.1, 0.7, 0]),
        "extra": with_gaps(random.choice(["shed", "pool"], rows), [1, 1, 1, 0.2]),
        "is_member": with_gaps(random.random(rows) < 0.2 + 0.2 * group, [0.1] * 4),
        "churned": with_gaps(np.where(random.random(rows) < 0.1 * group, "Yes", "No"), [0.1] * 4),
        "renewed": with_gaps((random.random(rows) < 0.8 - 0.2 * group) * 1, [0, 0, 0.5, 0]),
        "revenue": with_gaps(random.exponential(10 + 50 * group), [0.2] * 4),
        "copies": random.integers(1, 4, rows) * 1.0,
    }
    return pa.table(columns)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 5},
        {"k": 4, "algorithm": "em"},
        {"k": 4, "scale": "auto"},
        {"k": 4, "algorithm": "auto", "weight": "copies"},
        {},
    ],
    ids=str,
)
def test_claims_are_exact_on_a_table_with_gaps_that_is_held_whole(options):
    table = members_with_gaps(2000)
    claims = Claims(fit(table, describe=OUTCOMES, **options), table)
    assert claims.document["profiles_are_exact"]
    assert set(claims.document["described_rates"][0]) == {"churned", "renewed"}
    assert "revenue" in claims.document["described_shares"][0]
    assert sum(len(profile["traits"]) for profile in claims.document["profiles"]) > 5
    claims.check_all()


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_claims_are_close_on_a_table_with_gaps_that_is_summarised(algorithm):
    table = members_with_gaps(40_000)
    options = {"k": 5, "scale": "auto", "cells": 512, "sample": 10_000, "describe": OUTCOMES}
    claims = Claims(fit(table, algorithm=algorithm, **options), table)
    assert not claims.document["profiles_are_exact"]
    claims.check_all()


def test_kmeans_without_its_rows_keeps_the_means_and_shares_that_it_fitted():
    table = members_with_gaps(2000).select(["age", "visits", "joined", "plan"]).drop_null()
    model = fit(table, k=5)
    for shared, profile in zip(model.without_rows().profiles(), model.profiles(), strict=True):
        assert shared["rows"] == profile["rows"]
        for said, true in zip(shared["traits"], profile["traits"], strict=True):
            assert said == pytest.approx(true)


def test_a_mixture_without_its_rows_still_has_about_the_sizes_of_predict():
    # A column and its near copy make thin components, beside which any cell is wide.
    random = np.random.default_rng(0)
    group = np.arange(3000) % 3
    minutes = random.normal(8 * group)
    charge = minutes + random.normal(size=3000) * np.where(group == 0, 0.3, 0.001)
    table = pa.table({"minutes": minutes, "charge": charge, "calls": random.normal(size=3000)})
    model = fit(table, k=3).refit(algorithm="em", covariance="full").without_rows()
    Claims(model, table).check_sizes()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ames", {"k": 4, "scale": "auto"}),
        ("churn", {"k": 6, "algorithm": "auto", "describe": ["churn"]}),
        ("households_october", {"k": 5, "scale": "auto"}),
        ("penguins", {}),
        ("retail_rfm", {}),
        ("diamonds", {"k": 4, "algorithm": "em", "describe": ["price"]}),
        ("flights", {"k": 5, "scale": "auto"}),
    ],
)
def test_claims_hold_on_the_public_tables(name, options, public):
    path = public(name)
    Claims(fit(path, **options), pq.read_table(path)).check_all()
