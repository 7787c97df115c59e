"""K-means: speed beside the read floor and the peers, error on public tables, and a rare cluster."""

from statistics import fmean, median
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

import dask_scalable
from benchmarks import chart, workloads
from benchmarks.harness import PEER_SECONDS, centres_of, heading, limited, row, span, timed, verdict
from benchmarks.peers import DISTRIBUTED_PEERS, KMEANS_PEERS, SCIKIT_LEARN, sampled
from benchmarks.workloads import as_files, blobs, load, read_floor, squared_error, standardised

TABLES = [("flights", 20), ("flights", 100), ("kdd99_10pct", 25), ("diamonds", 20), ("letter", 26), ("birch1", 100)]


def speed() -> None:
    for variant, most_floors in (("", 4), ("sorted", 6)):
        table = blobs(variant)
        dask_scalable.fit(table.folder, k=50, scale="none")
        floors, times, found = [], [], []
        for seed in range(9):
            floors.append(timed(read_floor, table.folder)[0])
            seconds, estimator = timed(dask_scalable.ScalableKMeans(50, random_state=seed).fit, table.folder)
            times.append(seconds)
            found.append(estimator.cluster_centers_)
        wanted = KMEANS_PEERS if variant else KMEANS_PEERS | DISTRIBUTED_PEERS
        peers = {name: limited(peer, table.folder, 50) for name, peer in wanted.items()}

        values, floor, ours = load(table.folder), median(floors), median(times)
        errors, generating = [squared_error(values, centres) for centres in found], squared_error(values, table.means)
        heading("-".join(filter(None, ["blobs", variant])) + ", K=50", "", "seconds", "floors", "mean squared error")
        row("read floor", f"{floor:.2f}", "1", "")
        row("the generating means", "", "", f"{generating:.3f}")
        row(
            "**dask-scalable**, 9 seeds",
            f"{ours:.2f} ({span(times, '.2f')})",
            f"{ours / floor:.1f}",
            span(errors, ".3f"),
        )
        figures = {name: (result[0], squared_error(values, result[1])) for name, result in peers.items() if result}
        for name in peers:
            taken, error = figures.get(name, (0, 0))
            row(
                name,
                *(
                    (f"{taken:.2f}", f"{taken / floor:.1f}", f"{error:.3f}")
                    if taken
                    else (f"over {PEER_SECONDS}", "", "")
                ),
            )
        print(f"\nAt most {most_floors} floors: {verdict(ours <= most_floors * floor)}.")
        print(f"Error no higher than the generating means', every seed: {verdict(max(errors) <= generating)}.")
        if not variant:
            print(f"The aim of 2 floors: {verdict(ours <= 2 * floor)}.")
            for name, least in {SCIKIT_LEARN: 20, **dict.fromkeys(DISTRIBUTED_PEERS, 40)}.items():
                taken, error = figures.get(name, (PEER_SECONDS, np.inf))
                is_met = taken >= least * ours and max(errors) < error
                print(
                    f"At least {least} times faster than {name}, with lower error: {taken / ours:.0f}, "
                    f"{verdict(is_met)}."
                )
            chart.draw(figures | {chart.OURS: (ours, median(errors))}, floor, generating, workloads.WORK / "speed.png")


def quality() -> None:
    settings: dict[str, dict[str, Any]] = {
        "default": {},
        "`--cells 8192`": {"cells": 8192},
        "`--sample 0`": {"sample": 0},
    }
    heading("Error over that of `KMeans(n_init=10)` on all rows", "table, K", "order", *settings)
    ratios: dict[str, list[float]] = {name: [] for name in settings}
    for name, k in TABLES:
        values = standardised(name)
        peer = squared_error(values, KMeans(k, n_init=10, random_state=0).fit(values).cluster_centers_)
        for order, arranged in (("file", values), ("sorted", values[np.argsort(values[:, -1], kind="stable")])):
            folder = as_files(f"{name}-{order}", arranged)
            for title, options in settings.items():
                model = dask_scalable.fit(folder, k=k, **options)
                ratios[title].append(squared_error(values, centres_of(model)) / peer)
            row(f"{name}, {k}", order, *(f"{found[-1]:.4f}" for found in ratios.values()))
    row("mean", "", *(f"{fmean(found):.4f}" for found in ratios.values()))
    default = ratios["default"]
    print(f"\nAt most 1.01 each: {verdict(max(default) <= 1.01)}. Below 1 on average: {verdict(fmean(default) < 1)}.")


def rare() -> None:
    folder = blobs("far").folder
    heading("200 far rows among 10 million, K=50", "", "distance from their centre to the nearest found", "its rows")
    distances = []
    for seed in range(5):
        model = dask_scalable.fit(folder, k=50, scale="none", seed=seed)
        to_far = np.linalg.norm(centres_of(model) - workloads.FAR_CENTRE, axis=1)
        distances.append(to_far.min())
        row(f"dask-scalable, seed {seed}", f"{to_far.min():.2f}", model.describe()["counts"][to_far.argmin()])
    centres = sampled(folder, 50)[1]
    row("100,000-row sample, 10 starts", f"{np.linalg.norm(centres - workloads.FAR_CENTRE, axis=1).min():.2f}", "")
    print(f"\nFound: {verdict(max(distances) < 1)}.")
