"""Update, merge and refit, on models with one cell a cluster."""

import pytest
from helpers import notes, predicted_labels, write
from sklearn.metrics import adjusted_rand_score
from topics import OPTIONS, ROWS, K, error, topics

from dask_scalable import fit, merge


def test_update_merge_and_refit(tmp_path):
    table, vectors, topic = topics(2 * ROWS, is_sorted=True)
    first = write(table.slice(0, ROWS), tmp_path / "0.parquet")
    second = write(table.slice(ROWS, ROWS), tmp_path / f"{ROWS}.parquet")
    one = fit(first, **OPTIONS)
    other = fit(second, **OPTIONS)
    for joint in (one.update(second), merge([one, other])):
        assert sum(joint.describe()["counts"]) == 2 * ROWS
        assert adjusted_rand_score(topic, predicted_labels(joint, table)) > 0.99
        assert joint.describe()["drift"]["new_rows"] == ROWS
    fewer = joint.refit(k=10)
    direct = fit(table, **OPTIONS | {"k": 10})
    assert error(vectors, fewer.centers()) < 1.05 * error(vectors, direct.centers())
    assert all(profile["typical_rows"] for profile in fewer.profiles())


def test_an_update_keeps_the_numbers(topics_model):
    table = topics().table
    updated = topics_model.update(table.slice(0, 5000))
    assert (predicted_labels(updated, table) == predicted_labels(topics_model, table)).all()


@pytest.mark.parametrize(
    "options", [{"k": 100}, {"algorithm": "em", "k": 20}, {"k": "auto", "max_k": 8}]
)
def test_other_models_are_refitted_with_a_note(topics_model, options):
    refitted = topics_model.refit(**options)
    allowed = range(2, 9) if options["k"] == "auto" else [options["k"]]
    assert refitted.describe()["k"] in allowed
    assert "A new fit would be better" in notes(refitted)


def test_plain_wide_columns_keep_their_profiles_queries_and_merges(tmp_path):
    vectors = topics().vectors
    model = fit(vectors, k=K)
    assert model.profiles()[0]["traits"]
    assert model.estimate("count").value == pytest.approx(ROWS)
    model.report(tmp_path / "r.html")
    usual = fit(vectors[:3000] + 0.01, k=K)
    for pair in ([model, usual], [usual, model]):
        assert merge(pair).describe()["rows"] == ROWS + 3000
    assert fit(vectors, k=K, memory="250MB").describe()["k"] == K
