"""Whether the clusters are those that a person would name: by labels, shapes and rules."""

from pathlib import Path
from typing import Any, NamedTuple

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
from benchmarks.workloads.public import is_plain_number
from dask_scalable.arrays import Floats, Ints

# The least mean agreement for each way of clustering, in the order of `_labels_by_each_way`.
_TARGETS = {
    "scikit-learn, K given": None,
    "K-means": None,
    "EM": 0.34,
    "`--algorithm auto`": 0.39,
    "no options": 0.35,
}
# The sets of odd shapes give this label to rows of no group, which are not scored.
_NOISE_LABEL = 0
_GROWN_ROWS = 5_000_000
_JITTER = 0.005  # in standard deviations


class _LabelledTable(NamedTuple):
    name: str
    table: pa.Table  # without the labels
    truth: Ints  # (n_rows,)


class _GrownFit(NamedTuple):
    agreement: float
    k: int
    seconds: float


def agreement_with_labels() -> None:
    """Score each way of clustering against the classes of labelled tables."""
    heading("Adjusted mutual information on labelled tables, mean of 3 seeds", ["table", *_TARGETS])
    scores = []
    for name, table, truth in _labelled_tables("labelled"):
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
        for mean, target in zip(means, _TARGETS.values(), strict=True)
    ]
    row("target", *cells)


def agreement_on_odd_shapes(*, with_grown: bool = False) -> None:
    """Score a fit with no options beside HDBSCAN, and perhaps on each set grown much larger."""
    columns = ["set", "groups", "HDBSCAN", "no options", "K", "model", "seconds"]
    if with_grown:
        columns += ["5 million rows", "K", "seconds"]
    heading("Adjusted mutual information on odd shapes", columns)
    scores = []
    for name, table, truth in _labelled_tables("shapes"):
        values = np.column_stack(table.columns).astype(np.float64)
        is_scored = truth != _NOISE_LABEL
        seconds, model = timed(dask_scalable.fit, table)
        min_size = 100 if name == "birch2" else max(15, len(values) // 100)
        peer_labels = HDBSCAN(min_cluster_size=min_size, copy=True).fit_predict(values)
        set_scores = [
            agreement(truth[is_scored], labels[is_scored])
            for labels in (peer_labels, _predicted_labels(model, table))
        ]
        document = model.describe()
        cells = [f"{score:.2f}" for score in set_scores]
        cells += [document["k"], document["name"], f"{seconds:.1f}"]
        if with_grown:
            grown = _fit_grown(values, truth)
            set_scores.append(grown.agreement)
            cells += [f"{grown.agreement:.2f}", str(grown.k), f"{grown.seconds:.1f}"]
        scores.append(set_scores)
        row(name, len(np.unique(truth[is_scored])), *cells)

    means = np.mean(scores, axis=0)
    _, our_mean, *grown_means = means
    listed = ", ".join(f"{mean:.3f}" for mean in means)
    print(f"\nMeans: {listed}. At least 0.83: {verdict(our_mean >= 0.83)}.")
    if with_grown:
        is_met = grown_means[0] >= our_mean - 0.03
        print(f"At 5 million rows it loses at most 0.03: {verdict(is_met)}.")


def rules_for_customers() -> None:
    """Judge whether customers get a few fair-sized segments, which short rules describe."""
    columns = ["table", "seed", "K", "shares", "least precision", "least recall", "conditions", ""]
    heading("Customers with no options", columns)
    for name in ("retail_rfm", "retail"):
        table = pq.read_table(Path(DATA, "real", f"{name}.parquet"))
        for seed in range(5):
            row(name, seed, *_judge_rules(dask_scalable.fit(table, seed=seed), table))


def _labelled_tables(folder_name: str) -> list[_LabelledTable]:
    tables = []
    for path in sorted(Path(DATA, folder_name).glob("*.parquet")):
        table = pq.read_table(path)
        tables.append(_LabelledTable(path.stem, table.drop(["label"]), table["label"].to_numpy()))
    return tables


def _predicted_labels(model: dask_scalable.Model, source: Any) -> Ints:
    return np.asarray(model.predict(source)["cluster"])


def _labels_by_each_way(table: pa.Table, k: int, seed: int) -> list[Ints]:
    """Return labels from scikit-learn, from each algorithm at the true K, and with no options."""
    labels = [KMeans(k, n_init=10, random_state=seed).fit_predict(_as_numbers(table))]
    for algorithm in ("kmeans", "em", "auto"):
        model = dask_scalable.fit(table, k=k, algorithm=algorithm, seed=seed)
        labels.append(_predicted_labels(model, table))
    labels.append(_predicted_labels(dask_scalable.fit(table, seed=seed), table))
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


def _fit_grown(values: Floats, truth: Ints) -> _GrownFit:
    """Fit millions of rows that are drawn from `values`, (n_rows, n_columns), and jittered."""
    random = np.random.default_rng(0)
    picks = random.integers(len(values), size=_GROWN_ROWS)
    jitter = _JITTER * values.std(axis=0) * random.standard_normal((_GROWN_ROWS, values.shape[1]))
    grown = values[picks] + jitter
    seconds, model = timed(dask_scalable.fit, grown)
    scored = np.flatnonzero(truth[picks] != _NOISE_LABEL)[:200_000]
    score = agreement(truth[picks[scored]], _predicted_labels(model, grown[scored]))
    return _GrownFit(score, model.describe()["k"], seconds)


def _judge_rules(model: dask_scalable.Model, table: pa.Table) -> list[Any]:
    """Return the cells for one model, whose rules DuckDB runs against the labels of `predict`."""
    labels = _predicted_labels(model, table)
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
