"""Whether the clusters are those that a person would name: on labelled tables, odd shapes, and customers."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_mutual_info_score

import dask_scalable
from benchmarks.harness import heading, row, timed, verdict
from benchmarks.workloads import DATA
from dask_scalable.arrays import Floats, Ints

_GROWN_ROWS, _NOISE = 5_000_000, 0.005


def _tables(folder: str) -> list[tuple[str, pa.Table, Ints]]:
    tables = (
        (path.stem, pq.read_table(path)) for path in sorted(Path(DATA, folder).glob("*.parquet"))
    )
    return [(name, table.drop(["label"]), table["label"].to_numpy()) for name, table in tables]


def _for_peers(table: pa.Table) -> Floats:
    """Standardised numbers with means in the gaps, and one-hot categories."""
    parts = []
    for column in table.columns:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            values = column.to_numpy().astype(np.float64)
            parts.append(
                np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1.0))[:, None]
            )
        else:
            texts = np.array(list(map(str, column.to_pylist())))
            parts.append(texts[:, None] == np.unique(texts[column.is_valid().to_numpy()]))
    return np.hstack(parts)


def _labels(table: pa.Table, **settings: Any) -> Ints:
    return np.asarray(dask_scalable.fit(table, **settings).predict(table)["cluster"])


def labelled() -> None:
    ways = {
        "scikit-learn, K given": 0.0,
        "K-means": 0.0,
        "EM": 0.34,
        "`--algorithm auto`": 0.39,
        "no options": 0.35,
    }
    heading("Adjusted mutual information on labelled tables, mean of 3 seeds", "table", *ways)
    scores = []
    for name, table, truth in _tables("labelled"):
        k, found = len(np.unique(truth)), []
        for seed in range(3):
            labels = [KMeans(k, n_init=10, random_state=seed).fit_predict(_for_peers(table))]
            labels += [
                _labels(table, k=k, algorithm=algorithm, seed=seed)
                for algorithm in ("kmeans", "em", "auto")
            ]
            found.append(
                [
                    adjusted_mutual_info_score(truth, own)
                    for own in (*labels, _labels(table, seed=seed))
                ]
            )
        scores.append(np.mean(found, axis=0))
        row(name, *(f"{score:.2f}" for score in scores[-1]))
    means = np.mean(scores, axis=0)
    row("mean", *(f"{mean:.3f}" for mean in means))
    row(
        "target",
        *(
            f"{goal}: {verdict(mean >= goal)}" * bool(goal)
            for mean, goal in zip(means, ways.values(), strict=True)
        ),
    )


def odd_shapes(grown: bool = False) -> None:
    columns = ["set", "groups", "HDBSCAN", "no options", "K", "model", "seconds"]
    heading(
        "Adjusted mutual information on odd shapes",
        *columns,
        *["5 million rows", "K", "seconds"] * grown,
    )
    scores = []
    for name, table, truth in _tables("shapes"):
        values, is_scored = np.column_stack(table.columns).astype(np.float64), truth != 0
        peer = HDBSCAN(
            min_cluster_size=100 if name == "birch2" else max(15, len(values) // 100), copy=True
        )
        seconds, model = timed(dask_scalable.fit, table)
        labels = peer.fit_predict(values), np.asarray(model.predict(table)["cluster"])
        found, document = (
            [adjusted_mutual_info_score(truth[is_scored], own[is_scored]) for own in labels],
            model.describe(),
        )
        cells = [
            *(f"{score:.2f}" for score in found),
            document["k"],
            document["name"],
            f"{seconds:.1f}",
        ]
        if grown:
            random = np.random.default_rng(0)
            picks = random.integers(len(values), size=_GROWN_ROWS)
            many = values[picks] + _NOISE * values.std(axis=0) * random.standard_normal(
                (_GROWN_ROWS, values.shape[1])
            )
            seconds, model = timed(dask_scalable.fit, many)
            scored = np.flatnonzero(is_scored[picks])[:200_000]
            found.append(
                adjusted_mutual_info_score(
                    truth[picks[scored]], model.predict(many[scored])["cluster"]
                )
            )
            cells += [f"{found[-1]:.2f}", model.describe()["k"], f"{seconds:.1f}"]
        scores.append(found)
        row(name, len(np.unique(truth[is_scored])), *cells)
    means = np.mean(scores, axis=0)
    print(
        f"\nMeans: {', '.join(f'{mean:.3f}' for mean in means)}. At least 0.83: {verdict(means[1] >= 0.83)}."
    )
    if grown:
        print(f"At 5 million rows it loses at most 0.03: {verdict(means[2] >= means[1] - 0.03)}.")


def customers() -> None:
    """Rules are run by DuckDB on the table, against the labels of `predict`."""
    import duckdb

    heading(
        "Customers with no options",
        "table",
        "seed",
        "K",
        "shares",
        "least precision",
        "least recall",
        "conditions",
        "",
    )
    for name in ("retail_rfm", "retail"):
        table = pq.read_table(Path(DATA, "real", f"{name}.parquet"))
        for seed in range(5):
            model = dask_scalable.fit(table, seed=seed)
            label, rules = (
                np.asarray(model.predict(table)["cluster"]),
                [own["rule"]["where"] for own in model.profiles()],
            )
            picked = duckdb.from_arrow(table).select(
                ", ".join(f"coalesce({rule}, false) AS c{c}" for c, rule in enumerate(rules))
            )
            picks, shares = list(picked.fetchnumpy().values()), np.bincount(label) / len(label)
            precision = min((label[own] == c).mean() for c, own in enumerate(picks))
            recall, conditions = (
                min(own[label == c].mean() for c, own in enumerate(picks)),
                max(r.count(" AND ") + 1 for r in rules),
            )
            is_usable = 3 <= len(rules) <= 8 and 0.005 <= shares.min() <= shares.max() <= 0.6
            met = is_usable and min(precision, recall) >= 0.8 and conditions <= 4
            row(
                name,
                seed,
                len(rules),
                f"{shares.min():.1%} to {shares.max():.1%}",
                f"{precision:.2f}",
                f"{recall:.2f}",
                conditions,
                verdict(met),
            )
