"""Whether the answer with no options is the same for other seeds, orders, copies and samples."""

import tempfile
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.metrics import adjusted_mutual_info_score as agreement
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import dask_scalable
from benchmarks.markdown import heading, row, verdicts
from benchmarks.workloads.folders import write_tables
from benchmarks.workloads.public import labelled_tables, predicted_labels, public, without_labels
from dask_scalable.arrays import Ints

_REAL_TABLES = ("households_october", "retail_rfm", "churn", "ames", "penguins", "diamonds")
_SEEDS = 4
_RESAMPLES = 4
_RESAMPLED_SHARE = 0.8
_FILES = 5
_REPEATED_ROWS = 30_000


class _Steadiness(NamedTuple):
    """One table's figures. Those that need true classes are NaN without them."""

    between_seeds: float  # mean adjusted mutual information
    after_shuffling: float  # adjusted Rand index, or 0 if K changed
    stated_stability: float
    measured_stability: float
    with_truth: float
    repeated_with_truth: float


def steadiness_of_the_choice(folder_names: Sequence[str] = ("labelled", "real")) -> None:
    """Fit each table many times with no options, and compare the answers."""
    columns = ["between seeds", "shuffled", "stated stability", "measured", "classes", "repeated"]
    heading("Steadiness with no options", ["table", "K by seed", *columns])
    results = []
    for folder_name in folder_names:
        for name, table, truth in _tables_of(folder_name):
            ks, result = _measure(table, truth)
            results.append(result)
            cells = ("" if np.isnan(figure) else f"{figure:.2f}" for figure in result)
            row(name, ", ".join(map(str, ks)), *cells)
    mean = _Steadiness(*np.nanmean(results, axis=0))
    row("mean", "", *(f"{figure:.3f}" for figure in mean))

    n_same = sum(result.after_shuffling >= 0.9 for result in results)
    n_true = sum(abs(each.stated_stability - each.measured_stability) <= 0.2 for each in results)
    targets = {
        "seeds agree by 0.85": mean.between_seeds >= 0.85,
        f"shuffling keeps nine in ten ({n_same} of {len(results)})": n_same >= 0.9 * len(results),
        f"stability within 0.2 on all ({n_true} of {len(results)})": n_true == len(results),
        "repeating loses at most 0.02": mean.repeated_with_truth >= mean.with_truth - 0.02,
    }
    print(f"\n{verdicts(targets)}.")


def _tables_of(folder_name: str) -> Sequence[tuple[str, pa.Table, Ints | None]]:
    if folder_name == "real":
        return [(name, without_labels(public(name)), None) for name in _REAL_TABLES]
    return labelled_tables(folder_name)


def _measure(table: pa.Table, truth: Ints | None) -> tuple[list[int], _Steadiness]:
    """Return the K of each seed, and the table's figures."""
    random = np.random.default_rng(0)
    models = [dask_scalable.fit(table, seed=seed) for seed in range(_SEEDS)]
    by_seed = [predicted_labels(model, table) for model in models]
    labels = by_seed[0]

    shuffled = _labels_after_shuffling(table, random)
    is_same_k = shuffled.max() == labels.max()
    jaccard = []
    for _ in range(_RESAMPLES):
        picks = random.permutation(len(table))[: int(_RESAMPLED_SHARE * len(table))]
        jaccard.append(_mean_best_jaccard(labels, _labels_from(table.take(picks), table)))

    with_truth = repeated_with_truth = np.nan
    if truth is not None:
        with_truth = np.mean([agreement(truth, each) for each in by_seed[:2]])
        repeats = (table.take(random.integers(len(table), size=_REPEATED_ROWS)) for _ in range(2))
        repeated_with_truth = np.mean([agreement(truth, _labels_from(r, table)) for r in repeats])
    result = _Steadiness(
        between_seeds=np.mean([agreement(*pair) for pair in combinations(by_seed, 2)]),
        after_shuffling=adjusted_rand_score(labels, shuffled) if is_same_k else 0.0,
        stated_stability=np.mean(models[0].describe()["stability"]),
        measured_stability=float(np.mean(jaccard)),
        with_truth=with_truth,
        repeated_with_truth=repeated_with_truth,
    )
    return [len(np.unique(each)) for each in by_seed], result


def _labels_from(source: pa.Table | Path, table: pa.Table) -> Ints:
    """Fit on `source`, and label the rows of `table`."""
    return predicted_labels(dask_scalable.fit(source), table)


def _labels_after_shuffling(table: pa.Table, random: np.random.Generator) -> Ints:
    parts = np.array_split(random.permutation(len(table)), _FILES)
    with tempfile.TemporaryDirectory() as place:
        return _labels_from(write_tables(map(table.take, parts), Path(place, "table")), table)


def _mean_best_jaccard(labels: Ints, other_labels: Ints) -> float:
    shared = contingency_matrix(labels, other_labels)
    union = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return float((shared / union).max(axis=1).mean())
