"""Whether the clusters are those that a person would name: by labels, shapes and rules."""

from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_mutual_info_score as agreement

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import timed
from benchmarks.workloads.folders import DATA
from benchmarks.workloads.public import is_plain_number, labelled_tables, predicted_labels
from benchmarks.workloads.scenes import NOISE_LABEL, fresh_shapes, turned
from dask_scalable.arrays import Floats, Ints

_WAYS = ["scikit-learn, K given", "K-means", "EM", "`--algorithm auto`", "no options"]
# The least mean agreement for each way of clustering, by the folder of the sets.
_TABLE_TARGETS = {
    "labelled": [None, None, 0.34, 0.414, 0.372],
    "validation/labelled": [None, None, None, 0.53, 0.49],
}
_SHAPE_TARGETS = {"shapes": 0.902, "validation/shapes": 0.88}
_MOST_LOST_BY_TURNING = 0.03
_FRESH_ROWS = 5_000_000
_SCORED_ROWS = 200_000


def agreement_with_labels(folder_name: str = "labelled") -> None:
    """Score each way of clustering against the classes of labelled tables."""
    title = f"Adjusted mutual information on {folder_name}, mean of 3 seeds"
    heading(title, ["table", *_WAYS])
    scores = []
    for name, table, truth in labelled_tables(folder_name):
        k = len(np.unique(truth))
        by_seed = [
            [agreement(truth, labels) for labels in _labels_by_each_way(table, k, seed)]
            for seed in range(3)
        ]
        scores.append(np.mean(by_seed, axis=0))
        row(name, *(f"{score:.2f}" for score in scores[-1]))
    means = np.mean(scores, axis=0)
    row("mean", *(f"{mean:.3f}" for mean in means))
    cells = [
        "" if target is None else f"{target}: {verdict(mean >= target)}"
        for mean, target in zip(means, _TABLE_TARGETS[folder_name], strict=True)
    ]
    row("target", *cells)


def agreement_on_odd_shapes(folder_name: str = "shapes") -> None:
    """Score a fit with no options beside HDBSCAN, and on each set turned into 8 columns."""
    columns = ["set", "groups", "HDBSCAN", "no options", "turned", "K", "K, turned", "seconds"]
    heading(f"Adjusted mutual information on {folder_name}", columns)
    scores = []
    for name, table, truth in labelled_tables(folder_name):
        values = np.column_stack(table.columns).astype(np.float64)
        wide = turned(values, np.random.default_rng(0))
        seconds, model = timed(dask_scalable.fit, table)
        of_wide = dask_scalable.fit(wide)
        min_size = 100 if name == "birch2" else max(15, len(values) // 100)
        labellings = [
            HDBSCAN(min_cluster_size=min_size, copy=True).fit_predict(values),
            predicted_labels(model, table),
            predicted_labels(of_wide, wide),
        ]
        is_scored = truth != NOISE_LABEL
        scores.append([agreement(truth[is_scored], labels[is_scored]) for labels in labellings])
        ks = [len(np.unique(labels)) for labels in labellings[1:]]
        cells = [f"{score:.2f}" for score in scores[-1]]
        row(name, len(np.unique(truth[is_scored])), *cells, *ks, f"{seconds:.1f}")

    means = np.mean(scores, axis=0)
    row("mean", "", *(f"{mean:.3f}" for mean in means), "", "", "")
    _, plain, of_turned = means
    target = _SHAPE_TARGETS[folder_name]
    is_kept = of_turned >= plain - _MOST_LOST_BY_TURNING
    print(f"\nAt least {target}: {verdict(plain >= target)}.")
    print(f"Turning loses at most {_MOST_LOST_BY_TURNING}: {verdict(is_kept)}.")


def agreement_on_large_shapes() -> None:
    """Score a fit with no options on millions of rows, each drawn afresh from its shape."""
    heading(f"Shapes of {_FRESH_ROWS:,} rows", ["shapes", "groups", "K", "agreement", "seconds"])
    for kind in ("rings", "moons", "bands"):
        values, truth = fresh_shapes(kind, _FRESH_ROWS, np.random.default_rng(0))
        seconds, model = timed(dask_scalable.fit, values)
        labels = predicted_labels(model, values[:_SCORED_ROWS])
        score = agreement(truth[:_SCORED_ROWS], labels)
        row(kind, truth.max(), model.describe()["k"], f"{score:.3f}", f"{seconds:.1f}")


def rules_for_customers() -> None:
    """Judge whether customers get a few fair-sized segments, which short rules describe."""
    columns = ["table", "seed", "K", "shares", "least precision", "least recall", "conditions", ""]
    heading("Customers with no options", columns)
    for name in ("retail_rfm", "retail"):
        table = pq.read_table(Path(DATA, "real", f"{name}.parquet"))
        for seed in range(5):
            row(name, seed, *_judge_rules(dask_scalable.fit(table, seed=seed), table))


def _labels_by_each_way(table: pa.Table, k: int, seed: int) -> list[Ints]:
    """Return labels from scikit-learn, from each algorithm at the true K, and with no options."""
    labels = [KMeans(k, n_init=10, random_state=seed).fit_predict(_as_numbers(table))]
    for algorithm in ("kmeans", "em", "auto"):
        model = dask_scalable.fit(table, k=k, algorithm=algorithm, seed=seed)
        labels.append(predicted_labels(model, table))
    labels.append(predicted_labels(dask_scalable.fit(table, seed=seed), table))
    return labels


def _as_numbers(table: pa.Table) -> Floats:
    """Return standardised numbers with means in the gaps, and one-hot categories."""
    parts = []
    for column in table.columns:
        if is_plain_number(column.type):
            values = column.to_numpy().astype(np.float64)
            scale = np.nanstd(values) or 1.0
            parts.append(np.nan_to_num((values - np.nanmean(values)) / scale)[:, None])
        else:
            texts = np.array([str(value) for value in column.to_pylist()])
            levels = np.unique(texts[column.is_valid().to_numpy()])
            parts.append(texts[:, None] == levels)
    return np.hstack(parts)


def _judge_rules(model: dask_scalable.Model, table: pa.Table) -> list[Any]:
    """Return the cells for one model, whose rules DuckDB runs against the labels of `predict`."""
    labels = predicted_labels(model, table)
    shares = np.bincount(labels) / len(labels)
    rules = [profile["rule"]["where"] for profile in model.profiles()]
    tests = [f"coalesce({rule}, false) AS c{cluster}" for cluster, rule in enumerate(rules)]
    picked = duckdb.from_arrow(table).select(", ".join(tests)).fetchnumpy()
    precisions = []
    recalls = []
    for cluster, is_picked in enumerate(picked.values()):
        precisions.append((labels[is_picked] == cluster).mean())
        recalls.append(is_picked[labels == cluster].mean())
    n_conditions = max(rule.count(" AND ") + 1 for rule in rules)

    is_usable = 3 <= len(rules) <= 8 and 0.005 <= shares.min() <= shares.max() <= 0.6
    is_described = min(*precisions, *recalls) >= 0.8 and n_conditions <= 4
    return [
        len(rules),
        f"{shares.min():.1%} to {shares.max():.1%}",
        f"{min(precisions):.2f}",
        f"{min(recalls):.2f}",
        n_conditions,
        verdict(is_usable and is_described),
    ]
