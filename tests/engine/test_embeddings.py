"""Vectors and a large K: the scan of one cell a cluster, the cosine metric, profiles and exports."""

import json
import re

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from helpers import ROOT, STORED, write
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin_min

from dask_scalable import InputError, ScalableKMeans, fit, load, merge, resume

K, WIDTH, ROWS = 80, 64, 32_000
OPTIONS = {"k": K, "scale": "none", "describe": ["clicks"]}


def as_lists(vectors):
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


def topics(rows=ROWS, k=K, width=WIDTH, is_sorted=False):
    """(table, vectors, each row's topic)."""
    random = np.random.default_rng(0)
    topic = random.integers(k, size=rows)
    topic = np.sort(topic) if is_sorted else topic
    vectors = (
        2 * random.normal(size=(k, width))[topic] + random.normal(size=(rows, width))
    ).astype(np.float32)
    titles = [f"about {own} no. {number}" for number, own in enumerate(topic)]
    return (
        pa.table({"title": titles, "clicks": topic * 1.0, "embedding": as_lists(vectors)}),
        vectors,
        topic,
    )


def in_files(table, folder, files=16):
    for number in range(files):
        write(
            table.slice(len(table) // files * number, len(table) // files),
            folder / f"{number:02d}.parquet",
        )
    return folder


def labels(model, table):
    return model.predict(table)["cluster"].to_numpy()


def error(vectors, centres):
    return (pairwise_distances_argmin_min(vectors.astype(float), centres)[1] ** 2).mean()


@pytest.fixture
def small_rounds(monkeypatch, small_partitions):
    monkeypatch.setattr(
        "dask_scalable.engine.strategies.cell_per_cluster.rounds._ROUND_BYTES", 2_500_000
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return in_files(topics()[0], tmp_path_factory.mktemp("topics"))


@pytest.fixture(scope="module")
def model(folder):
    return fit(folder, **OPTIONS)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("scan", ["sequential", "shuffled"])
def test_topics_are_found_in_any_order(is_sorted, scan, tmp_path, small_rounds):
    table, vectors, topic = topics(is_sorted=is_sorted)
    found = fit(
        in_files(table, tmp_path), **OPTIONS, **({"scan": scan} if scan == "sequential" else {})
    )
    document = found.describe()
    assert len(document["rounds"]) > 2 and document["summary"]["DS"] == {"cells": K, "rows": ROWS}
    assert adjusted_rand_score(topic, labels(found, table)) > 0.99
    assert document["error"] == pytest.approx(error(vectors, found.centers()), rel=0.01)


def test_profiles_show_rows_and_described_columns(model, folder, run, tmp_path):
    model.save(tmp_path / "m")
    document = load(tmp_path / "m").describe()
    assert (
        document["profiles"][0]["typical_rows"][0]["values"]
        == model.profiles()[0]["typical_rows"][0]["values"]
    )
    for profile, described in zip(document["profiles"], document["described"], strict=True):
        assert profile["description"].startswith(f'like "about {described["clicks"]:.0f} no.')
        row = profile["typical_rows"][0]
        assert (
            pq.read_table(folder / row["file"])["title"][row["row"]].as_py()
            == row["values"]["title"]
        )
    assert list(document["centers"][0].values()) == pytest.approx(model.centers()[0])
    status, out, _ = run("show", tmp_path / "m")
    assert status == 0 and 'like "about' in out and "embedding[" not in out
    assert run("show", tmp_path / "m", "--csv")[0] == 0
    assert len(model.to_frame()) == K and "about" in model._repr_html_()


def test_few_topics_are_chosen_and_shown_by_their_rows_with_no_options():
    table, _, topic = topics(3000, 4, 32)
    found = fit(table.drop(["clicks"]))
    assert (
        adjusted_rand_score(topic, labels(found, table)) == 1
        and found.describe()["scale"] == "none"
    )
    assert all(profile["description"].startswith('like "about') for profile in found.profiles())
    assert any(
        "--scale none" in note for note in fit(table.drop(["clicks"]), k=4).describe()["notes"]
    )


def test_no_text_is_kept_without_rows(model, tmp_path):
    model.without_rows().save(tmp_path / "m")
    assert b"about" not in (tmp_path / "m").read_bytes()
    assert load(tmp_path / "m").describe()["k"] == K


def test_one_result_on_any_workers_and_after_a_break(folder, tmp_path, small_rounds, processes):
    def stored(found):
        found.save(tmp_path / "m")
        return (tmp_path / "m").read_bytes()

    def interrupt(status):
        if status.describe()["round"] == 2:
            assert status.model().describe()["k"] == K
            raise KeyboardInterrupt

    whole = stored(fit(folder, refine=1, n_jobs=1, **OPTIONS))
    with Client(processes):
        assert stored(fit(folder, refine=1, **OPTIONS)) == whole
    with pytest.raises(KeyboardInterrupt):
        fit(folder, refine=1, checkpoint=tmp_path / "c", on_round=interrupt, **OPTIONS)
    assert stored(resume(tmp_path / "c")) == whole


def test_update_merge_and_refit(tmp_path):
    table, vectors, topic = topics(2 * ROWS, is_sorted=True)
    first, second = (
        write(table.slice(start, ROWS), tmp_path / f"{start}.parquet") for start in (0, ROWS)
    )
    one, other = fit(first, **OPTIONS), fit(second, **OPTIONS)
    for joint in (one.update(second), merge([one, other])):
        assert sum(joint.describe()["counts"]) == 2 * ROWS
        assert adjusted_rand_score(topic, labels(joint, table)) > 0.99
        assert joint.describe()["drift"]["new_rows"] == ROWS
    fewer = joint.refit(k=10)
    assert error(vectors, fewer.centers()) < 1.05 * error(
        vectors, fit(table, **OPTIONS | {"k": 10}).centers()
    )
    assert all(profile["typical_rows"] for profile in fewer.profiles())


def test_an_update_keeps_the_numbers(model):
    table = topics()[0]
    assert (labels(model.update(table.slice(0, 5000)), table) == labels(model, table)).all()


def test_a_large_k_starts_on_the_workers(tmp_path, small_partitions, processes, monkeypatch):
    table, vectors, _ = topics()
    lists = pa.concat_arrays(
        [pa.nulls(9, pa.list_(pa.float32())), as_lists(vectors[9:]).cast(pa.list_(pa.float32()))]
    )
    folder = in_files(table.set_column(2, "embedding", lists), tmp_path / "t")
    options = {"k": 2500, "describe": ["clicks"]}
    fit(folder, n_jobs=1, **options).save(tmp_path / "threads")
    # Other processes do not see this, so the driver can have had no part in the start.
    monkeypatch.setattr("dask_scalable.models.vectors.two_level.TwoLevelKMeans.divide", None)
    with Client(processes):
        (found := fit(folder, **options)).save(tmp_path / "processes")
    assert (tmp_path / "threads").read_bytes() == (tmp_path / "processes").read_bytes()
    document = found.describe()
    assert (
        document["k"] == 2500
        and sum(document["counts"]) == ROWS
        and "embedding (9)" in " ".join(document["notes"])
    )
    assert error(vectors[9:], found.centers()) < 0.75 * error(
        vectors[9:], vectors[np.arange(2500) * 12]
    )
    row = document["profiles"][0]["typical_rows"][0]
    assert (
        pq.read_table(folder / row["file"])["title"][row["row"]].as_py() == row["values"]["title"]
    )


def test_a_very_large_k(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(40_000, 16)).astype(np.float32)
    table = pa.table({"v": as_lists(vectors)})
    fit(table, k=12_000, scale="none").save(tmp_path / "m")
    found = load(tmp_path / "m")
    assert found.describe()["k"] == 12_000 and sum(found.describe()["counts"]) == 40_000
    assert (
        labels(found, table[:3000])
        == pairwise_distances_argmin_min(vectors[:3000].astype(float), found.centers())[0]
    ).all()
    with pytest.raises(InputError, match="131,072"):
        fit(table, k=131_073)
    with pytest.raises(InputError, match="plain K-means"):
        fit(table, k=12_000, algorithm="em")


@pytest.mark.parametrize(("rows", "k", "width"), [(2000, 5, 16), (ROWS, K, WIDTH)])
def test_cosine_heeds_directions_only(rows, k, width, tmp_path):
    _, vectors, topic = topics(rows, k, width)
    vectors *= np.random.default_rng(1).lognormal(0, 3, (rows, 1)).astype(np.float32)
    vectors[:7] = 0
    table = pa.table({"embedding": as_lists(vectors)})
    fit(table, k=k, metric="cosine").save(tmp_path / "m")
    found = load(tmp_path / "m")
    assert "7 zero vectors" in " ".join(found.describe()["notes"])
    assert np.linalg.norm(found.centers(), axis=1) == pytest.approx(1, abs=1e-5)
    predicted = found.predict(table)
    label = predicted["cluster"].to_numpy()
    assert adjusted_rand_score(topic[7:], label[7:]) > 0.99
    cosines = (vectors[7:] * found.centers()[label[7:]]).sum(axis=1) / np.linalg.norm(
        vectors[7:], axis=1
    )
    assert predicted["distance"].to_numpy()[7:] ** 2 == pytest.approx(2 - 2 * cosines, abs=1e-4)
    assert predicted["outlier_score"].to_numpy().max() < 3
    with pytest.warns(UserWarning, match="feature names"):
        assert (found.to_sklearn().predict(vectors[7:].astype(float)) == label[7:]).all()
    if k < 10:
        assert (
            duckdb.from_arrow(table).select(f"{found.to_sql()} AS c").fetchnumpy()["c"] == label
        ).all()
        assert (
            adjusted_rand_score(
                topic[7:],
                ScalableKMeans(k, metric="cosine", random_state=0).fit_predict(vectors[7:]),
            )
            > 0.99
        )


@pytest.mark.parametrize("kind", ["float16", "int8", "variable", "large", "tensor", "nulls"])
@pytest.mark.parametrize("k", [4, K])
def test_kinds_of_vector(kind, k, tmp_path):
    _, vectors, topic = topics(ROWS if k == K else 1000, k)
    lists, missing = as_lists(vectors), 9 * (kind == "nulls")
    column = {
        "float16": lambda: as_lists(vectors.astype(np.float16)),
        "int8": lambda: as_lists((8 * vectors).astype(np.int8)),
        "variable": lambda: lists.cast(pa.list_(pa.float64())),
        "large": lambda: lists.cast(pa.large_list(pa.float32())),
        "tensor": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(vectors),
        "nulls": lambda: pa.concat_arrays(
            [pa.nulls(9, pa.list_(pa.float32())), lists[9:].cast(pa.list_(pa.float32()))]
        ),
    }[kind]()
    path = write({"embedding": column}, tmp_path / "t.parquet")
    found = fit(path, k=k, scale="none")
    assert found.describe()["rows"] == len(vectors)
    assert adjusted_rand_score(topic[missing:], labels(found, path)[missing:]) > 0.99
    assert ("embedding (9)" in " ".join(found.describe()["notes"])) == bool(missing)


def test_centres_are_written_and_never_replace_a_file(model, run, tmp_path):
    model.save(tmp_path / "m")
    for name in ("c.npy", "c.parquet"):
        assert run("centers", tmp_path / "m", "-o", tmp_path / name)[0] == 0
        status, _, message = run("centers", tmp_path / "m", "-o", tmp_path / name)
        assert status == 2 and "is not replaced" in message
    assert np.load(tmp_path / "c.npy") == pytest.approx(model.centers(), abs=1e-5)
    assert (
        labels(model, tmp_path / "c.parquet").tolist()
        == pq.read_table(tmp_path / "c.parquet")["cluster"].to_pylist()
    )
    assert run("centers", tmp_path / "m", "-o", tmp_path / "c.txt")[0] == 2
    fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1], "kind": list("aaabb")}, k=2).save_centers(
        tmp_path / "mixed.parquet"
    )
    assert pq.read_table(tmp_path / "mixed.parquet")["kind"].to_pylist() == ["a", "b"]


def test_the_manuals_faiss_recipe(tmp_path, monkeypatch):
    table, vectors, _ = topics()
    in_files(table.drop(["clicks"]), tmp_path / "vectors")
    monkeypatch.chdir(tmp_path)
    manual, names = (ROOT / "docs/embeddings.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert names["index"].ntotal == ROWS
    assert names["index"].search(vectors[::1000], 1)[1].ravel().tolist() == list(
        range(0, ROWS, 1000)
    )


def test_a_stored_model_of_vectors_opens():
    found = load(STORED / "version-2-vectors.model")
    table, _, topic = topics(20_000, 64)
    assert adjusted_rand_score(topic, labels(found, table)) > 0.99
    assert "about" in json.dumps(found.profiles()[0])


def test_a_large_k_on_few_columns_is_nearly_as_good_as_the_full_search():
    values = np.random.default_rng(0).normal(size=(200_000, 2))
    quick, searched = (fit(values, k=512, scale="none", **more) for more in ({}, {"cells": 8192}))
    assert len(quick.centers()) == 512
    assert error(values, quick.centers()) < 1.03 * error(values, searched.centers())


@pytest.mark.parametrize(
    "options", [{"k": 100}, {"algorithm": "em", "k": 20}, {"k": "auto", "max_k": 8}]
)
def test_other_models_are_refitted_with_a_note(model, options):
    found = model.refit(**options).describe()
    assert found["k"] in (range(2, 9) if options["k"] == "auto" else [options["k"]])
    assert "A new fit would be better" in " ".join(found["notes"])


def test_plain_wide_columns_keep_their_profiles_queries_and_merges(tmp_path):
    vectors = topics()[1]
    found = fit(vectors, k=K)
    assert found.profiles()[0]["traits"] and found.estimate("count").value == pytest.approx(ROWS)
    found.report(tmp_path / "r.html")
    usual = fit(vectors[:3000] + 0.01, k=K)
    assert [merge(pair).describe()["rows"] for pair in ([found, usual], [usual, found])] == [
        ROWS + 3000
    ] * 2
    assert fit(vectors, k=K, memory="250MB").describe()["k"] == K


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (2, 1.0), (5, 1.0), (0, 1e30), (0, 1e-30)])
def test_every_topic_gets_a_centre_from_any_start_in_any_unit(seed, unit):
    _, vectors, topic = topics(24_000)
    vectors = vectors.astype(float) * unit
    assert adjusted_rand_score(topic, labels(fit(vectors, k=K, seed=seed), vectors)) > 0.99
