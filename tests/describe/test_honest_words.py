"""What people read of a cluster counts its missing values, and its figures show what it says."""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pytest
from helpers import predicted_labels

from dask_scalable import fit
from dask_scalable.formatting import percent, readable, trait_figures, whole_percent

ROWS = 900
GROUP = np.arange(ROWS) % 3
# Its place in its group, from 0 to 299.
PLACE = np.arange(ROWS) // 3


def fit_groups(columns, **options):
    """A model of three plain groups with further columns, and the cluster of each group."""
    noise = np.random.default_rng(0).normal(size=(4, ROWS))
    plain = {f"x{j}": 20 * (j % 3 == GROUP) + noise[j] for j in range(4)}
    table = pa.table(plain | columns)
    model = fit(table, k=3, **options)
    label = predicted_labels(model, table)
    assert (label == label[GROUP]).all()
    return model, label[:3]


def traits_in(model, cluster, column):
    traits = model.profiles()[cluster]["traits"]
    return {trait["words"]: trait for trait in traits if trait["column"] == column}


@pytest.fixture
def shown(run, tmp_path):
    """Gives what `show` prints for a model."""

    def show(model, *flags):
        model.save(tmp_path / "m")
        return run("show", tmp_path / "m", *flags)[1]

    return show


def test_a_category_that_a_cluster_lacks_is_told_as_missing(shown):
    is_missing = (GROUP == 0) | ((GROUP == 1) & (PLACE >= 3))
    model, cluster = fit_groups(
        {"feature": pa.array(np.where(GROUP == 1, "pool", "shed"), mask=is_missing)}
    )
    words = [list(traits_in(model, number, "feature")) for number in cluster]
    assert words == [["always missing"], ["mostly missing"], ["always shed"]]
    assert traits_in(model, cluster[2], "feature")["always shed"]["table"] == pytest.approx(1 / 3)

    document = model.describe()
    assert document["centers"][cluster[0]]["feature"] is None
    assert document["categories"][cluster[0]]["feature"] == []
    assert document["categories"][cluster[1]]["feature"] == [
        {"value": "pool", "share": pytest.approx(0.01)}
    ]
    assert sorted(re.findall(r"\(missing\) +(\d+%)", shown(model))) == ["100%", "99%"]


def test_a_number_needs_enough_known_rows_for_a_trait():
    def model_with(n_known):
        is_missing = (GROUP == 0) & (n_known <= PLACE)
        return fit_groups({"area": pa.array(100.0 * (GROUP == 0) + PLACE % 5, mask=is_missing)})

    model, cluster = model_with(n_known=45)
    assert list(traits_in(model, cluster[0], "area")) == ["mostly missing"]

    model, cluster = model_with(n_known=90)
    figures = trait_figures(traits_in(model, cluster[0], "area")["very high"])
    assert figures == "mean 102 against 15.0; 70% missing"


def test_means_are_shown_where_the_medians_are_equal():
    # Most orders are 1 in every group, and only one group has a long tail.
    tail = np.random.default_rng(1).lognormal(4, 1, ROWS).round()
    orders = np.where((GROUP == 0) & (PLACE < 140), tail, 1)
    model, cluster = fit_groups({"orders": orders}, scale="auto")
    assert "orders" in model.describe()["log_scales"]
    trait = traits_in(model, cluster[0], "orders")["high"]
    assert trait["measure"] == "mean"
    assert trait["value"] == pytest.approx(orders[GROUP == 0].mean())


def test_medians_are_shown_where_an_outlier_has_moved_the_mean():
    size = 10.0 * (GROUP == 0) + np.random.default_rng(1).normal(size=ROWS)
    size[0] = 1e9
    model, cluster = fit_groups({"size": size}, scale="auto")
    trait = traits_in(model, cluster[0], "size")["high"]
    assert trait["measure"] == "median"
    assert trait["table"] == pytest.approx(np.median(size), abs=0.05)


def test_outcomes_are_given_as_rates_and_as_shares_of_the_total(shown):
    says_yes = PLACE < 30 * (1 + GROUP)
    outcomes = {
        "churn": pa.array(np.where(says_yes, "Yes", "No"), mask=PLACE >= 270),
        "lapsed": says_yes * 1,
        "revenue": pa.array(np.array([1.0, 2.0, 14.0])[GROUP], mask=(GROUP == 2) & (PLACE >= 150)),
        "profit": GROUP - 0.5,
        "chance": PLACE / 299,
        "sex": np.where(says_yes, "F", "M"),
    }
    model, cluster = fit_groups(outcomes, describe=list(outcomes))
    document = model.describe()
    for number, rate, share in zip(cluster, (0.1, 0.2, 0.3), (0.1, 0.2, 0.7), strict=True):
        assert document["described_rates"][number] == pytest.approx({"churn": rate, "lapsed": rate})
        shares = {"revenue": share, "chance": 1 / 3}
        assert document["described_shares"][number] == pytest.approx(shares)

    text = shown(model)
    assert re.search(rf"{cluster[2]} +yes 30% +10% +yes 30% +14.0 +70% +50%", text)
    assert re.search("churn +churn missing +lapsed +revenue +share of revenue", text)
    row = list(csv.DictReader(io.StringIO(shown(model, "--csv"))))[cluster[2]]
    assert float(row["churn rate"]) == pytest.approx(0.3)
    assert float(row["revenue share of total"]) == pytest.approx(0.7)


def test_a_mixture_shows_the_sizes_of_predict_and_keeps_its_expected_counts(shown, tmp_path):
    # A narrow group inside a wide one is the likeliest for more rows than it has.
    values = np.random.default_rng(0).normal(size=3000) * np.repeat([1, 4], 1500)
    model = fit({"x": values}, k=2, algorithm="em")
    sizes = np.bincount(predicted_labels(model, {"x": values})).tolist()
    assert model.describe()["counts"] == pytest.approx([1500, 1500], rel=0.1)
    assert max(sizes) > 1800
    assert [profile["rows"] for profile in model.profiles()] == sizes
    model.report(tmp_path / "r.html")
    for text in (shown(model), model._repr_html_(), (tmp_path / "r.html").read_text()):
        assert all(f"{size:,}" in text for size in sizes)


def test_a_rule_lists_the_values_of_a_column_once():
    # Each cluster has twelve letters, and the search adds at most five at a time.
    letter = np.array(list("abcdefghijklmnopqrstuvwx"))[np.arange(2400) % 24]
    # No rule may test a duration, which leaves only the letters.
    wait = np.where(letter < "m", 1, 1000).astype("timedelta64[s]")
    for profile in fit({"letter": letter, "wait": wait}, k=2).profiles():
        assert profile["rule"]["where"].count('"letter"') == 1
        assert profile["rule"]["precision"] == profile["rule"]["recall"] == 1


def test_rounding_never_says_all_or_none_or_hides_a_difference():
    assert [percent(share) for share in (0.99996, 1.0)] == [">99.9%", "100%"]
    assert [whole_percent(share) for share in (0, 0.004, 0.996, 1)] == ["0%", "<1%", ">99%", "100%"]
    assert readable("2024-01-01T10:00:05", beside="2024-01-01T10:00:40") == "2024-01-01 10:00:05"
