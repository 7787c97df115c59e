"""The time of K-means, of EM and of choosing K on blobs, whose true mixture is known."""

from statistics import median
from typing import Any

import numpy as np
from scipy.special import logsumexp

import dask_scalable
from benchmarks.markdown import heading, row, span, verdict
from benchmarks.measuring import Timed, seconds_of, timed
from benchmarks.reading import load, read_floor
from benchmarks.scoring import squared_error
from benchmarks.workloads.blobs import Blobs, blobs
from dask_scalable import ScalableGaussianMixture, ScalableKMeans
from dask_scalable.arrays import Floats


def kmeans_time() -> None:
    """Time K-means in read floors, and set its error beside that of the true means."""
    columns = ["table", "read floor, s", "seconds", "floors", "error", "that of the true means", ""]
    heading("K=50, 9 seeds", columns)
    for variant, max_floors in (("", 2.5), ("sorted", 4)):
        table = blobs(variant)
        dask_scalable.fit(table.folder, k=50, scale="none")
        floors = []
        times = []
        centres_by_seed = []
        for seed in range(9):
            floors.append(seconds_of(read_floor, table.folder))
            seconds, estimator = timed(ScalableKMeans(50, random_state=seed).fit, table.folder)
            times.append(seconds)
            centres_by_seed.append(estimator.cluster_centers_)

        values = load(table.folder)
        errors = [squared_error(values, centres) for centres in centres_by_seed]
        true_error = squared_error(values, table.means)
        floor = median(floors)
        seconds = median(times)
        row(
            f"blobs {variant}",
            f"{floor:.2f}",
            f"{seconds:.2f}",
            f"{seconds / floor:.1f}",
            span(errors, ".3f"),
            f"{true_error:.3f}",
            f"{max_floors} floors: {verdict(seconds <= max_floors * floor)}; "
            f"error: {verdict(max(errors) <= true_error)}",
        )


def em_time() -> None:
    """Time diagonal EM beside K-means, and set its likelihood beside the true mixture's."""
    table = blobs()
    values = load(table.folder)
    dask_scalable.fit(table.folder, k=50, algorithm="kmeans,em")
    floors = []
    kmeans_times = []
    em_times = []
    scores = []
    for seed in range(5):
        floors.append(seconds_of(read_floor, table.folder))
        kmeans_times.append(seconds_of(ScalableKMeans(50, random_state=seed).fit, table.folder))
        mixture = ScalableGaussianMixture(50, covariance_type="diag", random_state=seed)
        em_times.append(seconds_of(mixture.fit, table.folder))
        scores.append(mixture.score(table.folder))

    true_score = _true_likelihood(table, values)
    floor = median(floors)
    kmeans = median(kmeans_times)
    em = median(em_times)
    heading("Diagonal EM on blobs, K=50, 5 seeds", ["", "seconds", "mean log-likelihood"])
    row("the true mixture", "", f"{true_score:.4f}")
    row("EM", f"{em:.2f}", span(scores, ".4f"))
    row("K-means", f"{kmeans:.2f}", "")
    row("read floor", f"{floor:.2f}", "")
    print(f"\nWithin 0.05 nats: {verdict(min(scores) >= true_score - 0.05)}.")
    print(f"At most 8 floors: {em / floor:.1f}, {verdict(em <= 8 * floor)}.")
    print(f"At most twice the time of K-means: {em / kmeans:.2f}, {verdict(em / kmeans <= 2)}.")


def time_of_choosing_k() -> None:
    """Time a fit that chooses K, with and without passes that confirm it, beside a given K."""
    folder = blobs().folder
    dask_scalable.fit(folder)
    variants: dict[str, dict[str, Any]] = {
        "`-k 50`": {"k": 50},
        "`-k auto`": {},
        "`--confirm 2`": {"confirm": 2},
    }
    runs: dict[str, list[Timed]] = {title: [] for title in variants}
    for seed in range(5):
        for title, settings in variants.items():
            runs[title].append(timed(dask_scalable.fit, folder, seed=seed, **settings))

    times = {title: median(run.seconds for run in runs[title]) for title in variants}
    known = times["`-k 50`"]
    chosen = times["`-k auto`"]
    columns = ["", "seconds", "over K known", "K", "passes"]
    heading("The cost of choosing K on blobs, 5 seeds", columns)
    for title, seconds in times.items():
        documents = [run.result.describe() for run in runs[title]]
        ks = ", ".join(str(document["k"]) for document in documents)
        passes = ", ".join(str(document["passes"]) for document in documents)
        row(title, f"{seconds:.2f}", f"{seconds / known:.2f}", ks, passes)
    print(
        f"\nAt most 3 times: {verdict(chosen <= 3 * known)}. "
        f"The aim of 2: {verdict(chosen <= 2 * known)}."
    )


def _true_likelihood(table: Blobs, values: Floats) -> float:
    """Return the mean log-likelihood of `values`, (n_rows, n_columns), under the true mixture."""
    precision = table.deviations**-2
    by_column = np.log(2 * np.pi / precision) + table.means**2 * precision
    constant = np.log(table.weights) - 0.5 * by_column.sum(axis=1)
    total = 0.0
    for block in np.array_split(values, len(values) // 20_000 + 1):
        linear = block @ (table.means * precision).T
        quadratic = 0.5 * block**2 @ precision.T
        total += logsumexp(constant + linear - quadratic, axis=1).sum()
    return float(total) / len(values)
