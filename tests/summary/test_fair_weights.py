"""With `scale="auto"`, no fact counts twice, and no gap counts for more than it tells."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import in_duckdb, notes, predicted_labels
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import fit

ROWS = 1500
GROUP = np.arange(ROWS) % 3


def shoppers(**more):
    """Three groups by age and basket, beside `more` columns."""
    noise = np.random.default_rng(0).normal(size=(ROWS, 2)) * [4, 6]
    age, basket = (np.array([[30, 40], [54, 44], [41, 76]])[GROUP] + noise).T
    return pa.table({"age": age, "basket": basket, **more})


def heights():
    height = np.random.default_rng(1).normal(172, 9, ROWS)
    units = {"cm": 1, "m": 100, "inches": 2.54, "feet": 30.48, "hands": 10.16}
    return shoppers(**{name: (height / size).round(2) for name, size in units.items()})


def flags():
    random = np.random.default_rng(1)
    shares = {"newsletter": 0.5, "app": 0.3, "staff": 0.05}
    return shoppers(**{name: 1 * (random.random(ROWS) < share) for name, share in shares.items()})


@pytest.mark.parametrize(
    ("table", "words"),
    [(heights(), "cm = m = inches = feet = hands"), (flags(), "only two values")],
)
def test_the_groups_show_and_the_weights_last(table, words):
    model = fit(table, k=3, algorithm="kmeans", scale="auto")
    labels = predicted_labels(model, table)
    assert agreement(GROUP, labels) > 0.9
    assert (in_duckdb(table.to_pydict(), model.to_sql()) == labels).all()
    for successor in (model, model.update(table.slice(0, 300)), model.refit()):
        assert notes(successor).count(words) == 1
        assert agreement(labels, predicted_labels(successor, table)) > 0.97


@pytest.mark.parametrize(("table", "column"), [(heights(), "inches"), (flags(), "newsletter")])
def test_k_alone_keeps_its_geometry_and_names_the_better_call(table, column):
    model = fit(table, k=3)
    assert agreement(GROUP, predicted_labels(model, table)) < 0.5
    (advice,) = (note for note in model.describe()["notes"] if "--algorithm auto" in note)
    assert column in advice


def test_no_advice_where_the_clusters_would_be_the_same():
    table = shoppers()
    table = table.append_column("months", pa.array(12 * table["age"].to_numpy()))
    assert "--algorithm auto" not in notes(fit(table, k=3))


def test_a_given_weight_overrides():
    model = fit(heights(), k=3, algorithm="auto", column_weights={"cm": 1})
    assert ": m = inches = feet = hands" in notes(model)


def test_a_category_can_copy_another_or_a_number():
    random = np.random.default_rng(1)
    code = random.integers(0, 4, ROWS)
    has_plan = random.random(ROWS) < 0.3
    table = shoppers(
        code=np.array(list("wxyz"))[code],
        region=np.array(["north", "south", "east", "west"])[code],
        plan=np.where(has_plan, "yes", "no"),
        messages=has_plan * random.normal(30, 3, ROWS),
    )
    said = notes(fit(table, k=3, algorithm="kmeans", scale="auto"))
    assert "code = region" in said
    assert "messages = plan" in said


def test_zeros_in_amounts_are_no_groups():
    random = np.random.default_rng(0)
    buys = (np.arange(9) // 3 == GROUP[:, None]) & (random.random((ROWS, 9)) < 0.85)
    values = buys * random.lognormal(3, 0.8, (ROWS, 9)).round(2)
    model = fit(values)
    assert model.describe()["k"] == 3
    assert agreement(GROUP, predicted_labels(model, values)) > 0.9


def test_columns_that_agree_only_through_distant_groups_are_no_copies():
    values = np.random.default_rng(0).normal(size=(ROWS, 4)) + 30 * GROUP[:, None]
    assert "Near copies" not in notes(fit(values))
