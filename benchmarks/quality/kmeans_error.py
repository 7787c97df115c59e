"""The error of K-means: beside scikit-learn, after updates and merges, and on a rare group."""

from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.peers import FAISS, SAMPLE, faiss_default, sampled
from benchmarks.reading import load
from benchmarks.scoring import centres_of, squared_error
from benchmarks.workloads.blobs import FAR_CENTRE, RARE_ROWS, blobs
from benchmarks.workloads.folders import write_values
from benchmarks.workloads.public import standardised
from dask_scalable.arrays import Floats

# Each table's name, and K.
_FITTED = [
    ("flights", 20),
    ("flights", 100),
    ("kdd99_10pct", 25),
    ("diamonds", 20),
    ("letter", 26),
    ("birch1", 100),
]
_UPDATED = [(name, k) for name, k in _FITTED if name != "letter"]

# A single one of the rare rows lies about 4 from their centre.
_FOUND_WITHIN = 10


def error_beside_scikit_learn() -> None:
    """Set the error of one scan beside that of scikit-learn on all rows, in two orders of rows."""
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "`--cells 8192`": {"cells": 8192},
        "`--sample 0`": {"sample": 0},
    }
    columns = ["table, K", "order", *variants]
    heading("Error over that of `KMeans(n_init=10)` on all rows", columns)
    ratios: dict[str, list[float]] = {title: [] for title in variants}
    for name, k in _FITTED:
        values = standardised(name)
        peer = KMeans(k, n_init=10, random_state=0).fit(values)
        peer_error = squared_error(values, peer.cluster_centers_)
        for order, folder in _in_both_orders(name, values).items():
            for title, settings in variants.items():
                model = dask_scalable.fit(folder, k=k, **settings)
                ratios[title].append(squared_error(values, centres_of(model)) / peer_error)
            row(f"{name}, {k}", order, *(f"{ratios[title][-1]:.4f}" for title in variants))
    row("mean", "", *(f"{fmean(ratios[title]):.4f}" for title in variants))
    print(
        f"\nAt most 1.01 each: {verdict(max(ratios['default']) <= 1.01)}. "
        f"Below 1 on average: {verdict(fmean(ratios['default']) < 1)}."
    )


def error_after_update_and_merge() -> None:
    """Set the error of a model that is made from four parts beside that of one fit."""
    columns = ["table, K", "order", "three updates", "merge", ""]
    heading("Error over that of one fit, with the rows in four parts", columns)
    for name, k in _UPDATED:
        values = standardised(name)
        for order, folder in _in_both_orders(name, values).items():
            paths = sorted(folder.iterdir())
            parts = [paths[start : start + 10] for start in range(0, 40, 10)]
            part_models = [dask_scalable.fit(part, k=k, scale="none") for part in parts]
            updated = part_models[0]
            for part in parts[1:]:
                updated = updated.update(part)
            whole = dask_scalable.fit(paths, k=k, scale="none")
            merged = dask_scalable.merge(*part_models)

            whole_error = squared_error(values, centres_of(whole))
            errors = [squared_error(values, centres_of(model)) for model in (updated, merged)]
            cells = [f"{error / whole_error:.4f}" for error in errors]
            row(f"{name}, {k}", order, *cells, verdict(max(errors) <= 1.01 * whole_error))


def distance_to_a_rare_group() -> None:
    """Measure how near a centre comes to a few far rows, beside tools that take a sample."""
    folder = blobs("rare").folder
    values = load(folder)
    seeds = range(5)

    def with_no_options(seed: int) -> Floats:
        return centres_of(dask_scalable.fit(folder, seed=seed))

    def with_k_given(seed: int) -> Floats:
        return centres_of(dask_scalable.fit(folder, k=51, scale="none", seed=seed))

    def on_a_sample(seed: int) -> Floats:
        return sampled(folder, 51, lambda _: values, seed).centres

    def by_faiss(seed: int) -> Floats:
        return faiss_default(folder, 51, lambda _, dtype: values.astype(dtype), seed).centres

    tools = {
        "dask-scalable, no options": with_no_options,
        "dask-scalable, `-k 51`": with_k_given,
        SAMPLE: on_a_sample,
        FAISS: by_faiss,
    }
    columns = ["", "from their centre to the nearest found, by seed", "found"]
    heading(f"{RARE_ROWS} far rows among 10 million", columns)
    for name, centres_for in tools.items():
        distances = [np.linalg.norm(centres_for(seed) - FAR_CENTRE, axis=1).min() for seed in seeds]
        n_found = sum(distance < _FOUND_WITHIN for distance in distances)
        listed = ", ".join(f"{distance:.1f}" for distance in distances)
        row(name, listed, f"{n_found} of {len(seeds)}")
    chance_of_none = (1 - 1e5 / len(values)) ** RARE_ROWS
    print(f"\nA sample of 100,000 rows holds none of them {chance_of_none:.0%} of the time.")


def _in_both_orders(name: str, values: Floats) -> dict[str, Path]:
    """Return folders of the rows in the table's own order, and sorted by the last column."""
    by_last_column = np.argsort(values[:, -1], kind="stable")
    return {
        "file": write_values(values, f"{name}-file"),
        "sorted": write_values(values[by_last_column], f"{name}-sorted"),
    }
