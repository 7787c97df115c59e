"""K-means: speed beside the read floor and the peers, error on public tables, and a rare cluster."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

import dask_scalable
from benchmarks import chart, workloads
from benchmarks.harness import centres_of, heading, limited, row, span, timed, verdict
from benchmarks.peers import (
    FAISS,
    FAST_PEERS,
    SAMPLE,
    SCIKIT_LEARN,
    SLOW_PEERS,
    Peer,
    faiss_default,
    sampled,
)
from benchmarks.workloads import (
    RARE_ROWS,
    as_files,
    blobs,
    error_on_known_values,
    grown,
    load,
    public,
    read_floor,
    squared_error,
    standardised,
)
from dask_scalable.arrays import Floats
from dask_scalable.sources.arrow_types.kinds import kind_of

TABLES = [
    ("flights", 20),
    ("flights", 100),
    ("kdd99_10pct", 25),
    ("diamonds", 20),
    ("letter", 26),
    ("birch1", 100),
]


def _standardising_loader(name: str) -> tuple[Callable[..., Floats], list[str], Floats, Floats]:
    """(the peers' loader, the numeric columns that vary, their means, their standard deviations)."""
    table = public(name)
    numeric = [own.name for own in table.schema if kind_of(own.type) == "number"]
    columns = {
        own: table[own].to_numpy().astype(float)
        for own in numeric
        if len(table[own].drop_null().unique()) > 1
    }
    mean, scale = (
        np.array([of(own) for own in columns.values()]) for of in (np.nanmean, np.nanstd)
    )
    return partial(load, columns=list(columns), mean=mean, scale=scale), list(columns), mean, scale


def _beside_peers(
    title: str, folder: Path, k: int, peers: Mapping[str, Peer], table: str | None = None
) -> tuple[dict[str, tuple[float, float]], float]:
    """((seconds, error) by name, the read floor). A public `table` is standardised, and judged on its own rows."""
    loader, options, mean, scale = (
        partial(load),
        dict[str, Any](scale="none"),
        np.zeros(1),
        np.ones(1),
    )
    if table is not None:
        loader, columns, mean, scale = _standardising_loader(table)  # type: ignore[assignment]
        options = {"columns": columns}
    dask_scalable.fit(folder, k=k, **options)
    floors, turns = [], []
    for seed in range(3):
        floors.append(timed(read_floor, folder)[0])
        seconds, model = timed(dask_scalable.fit, folder, k=k, seed=seed, **options)
        turns.append((seconds, (centres_of(model) - mean) / scale))
    results = {
        name: limited(peer, folder, k, loader, seconds=60 if peers is FAST_PEERS else 900)
        for name, peer in peers.items()
    }
    if table is None:
        error = partial(squared_error, load(folder))
    else:
        values = np.column_stack([own.to_numpy() for own in public(table).select(columns).columns])
        error = partial(error_on_known_values, (values - mean) / scale)
    figures = {
        chart.OURS: (
            median(seconds for seconds, _ in turns),
            median(error(centres) for _, centres in turns),
        )
    }
    figures |= {name: (result[0], error(result[1])) for name, result in results.items() if result}
    heading(f"{title}, K={k}", "", "seconds", "read floors", "mean squared error", "over ours")
    for name in (chart.OURS, *peers):
        if name in figures:
            seconds, own = figures[name]
            row(
                name,
                f"{seconds:.2f}",
                f"{seconds / median(floors):.1f}",
                f"{own:.4g}",
                f"{own / figures[chart.OURS][1] - 1:+.1%}",
            )
        else:
            row(name, "past the time limit", "", "", "")
    return figures, median(floors)


def fast_peers(with_blobs: bool = True) -> None:
    found = {
        "flights-10M, its numbers, K=20": _beside_peers(
            "flights-10M", grown("flights"), 20, FAST_PEERS, "flights"
        )
    }
    if with_blobs:
        found["blobs, K=50"] = _beside_peers("blobs", blobs().folder, 50, FAST_PEERS)
        chart.draw(found, workloads.WORK / "speed.png")


def slow_peers() -> None:
    figures = _beside_peers("blobs", blobs().folder, 50, SLOW_PEERS)[0]
    ours, error = figures.pop(chart.OURS)
    for name, (seconds, own) in figures.items():
        least = 20 if name == SCIKIT_LEARN else 40
        print(
            f"\n{least} times faster than {name}, with lower error: {verdict(seconds >= least * ours and error < own)}."
        )


def speed() -> None:
    heading(
        "K=50, 9 seeds",
        "table",
        "read floor, s",
        "seconds",
        "floors",
        "error",
        "that of the true means",
        "",
    )
    for variant, most_floors in (("", 2.5), ("sorted", 4)):
        table, floors, times, found = blobs(variant), [], [], []
        dask_scalable.fit(table.folder, k=50, scale="none")
        for seed in range(9):
            floors.append(timed(read_floor, table.folder)[0])
            seconds, estimator = timed(
                dask_scalable.ScalableKMeans(50, random_state=seed).fit, table.folder
            )
            times.append(seconds)
            found.append(estimator.cluster_centers_)
        values, floor, ours = load(table.folder), median(floors), median(times)
        errors, generating = (
            [squared_error(values, centres) for centres in found],
            squared_error(values, table.means),
        )
        words = f"{most_floors} floors: {verdict(ours <= most_floors * floor)}; error: {verdict(max(errors) <= generating)}"
        figures = (
            f"{floor:.2f}",
            f"{ours:.2f}",
            f"{ours / floor:.1f}",
            span(errors, ".3f"),
            f"{generating:.3f}",
        )
        row(f"blobs {variant}", *figures, words)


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
        peer = squared_error(
            values, KMeans(k, n_init=10, random_state=0).fit(values).cluster_centers_
        )
        for order, arranged in (
            ("file", values),
            ("sorted", values[np.argsort(values[:, -1], kind="stable")]),
        ):
            folder = as_files(f"{name}-{order}", arranged)
            for title, options in settings.items():
                model = dask_scalable.fit(folder, k=k, **options)
                ratios[title].append(squared_error(values, centres_of(model)) / peer)
            row(f"{name}, {k}", order, *(f"{found[-1]:.4f}" for found in ratios.values()))
    row("mean", "", *(f"{fmean(found):.4f}" for found in ratios.values()))
    default = ratios["default"]
    print(
        f"\nAt most 1.01 each: {verdict(max(default) <= 1.01)}. Below 1 on average: {verdict(fmean(default) < 1)}."
    )


def rare() -> None:
    folder, seeds = blobs("rare").folder, range(5)
    values = load(folder)
    ways: dict[str, Callable[[int], Floats]] = {
        "dask-scalable, no options": lambda seed: centres_of(dask_scalable.fit(folder, seed=seed)),
        "dask-scalable, `-k 51`": lambda seed: centres_of(
            dask_scalable.fit(folder, k=51, scale="none", seed=seed)
        ),
        SAMPLE: lambda seed: sampled(folder, 51, lambda _: values, seed)[1],
        FAISS: lambda seed: faiss_default(folder, 51, lambda _, kind: values.astype(kind), seed)[1],
    }
    heading(
        f"{RARE_ROWS} far rows among 10 million",
        "",
        "from their centre to the nearest found, by seed",
        "found",
    )
    for name, way in ways.items():
        distances = np.array(
            [np.linalg.norm(way(seed) - workloads.FAR_CENTRE, axis=1).min() for seed in seeds]
        )
        # A single one of the rows lies about 4 from their centre.
        row(
            name,
            ", ".join(f"{own:.1f}" for own in distances),
            f"{(distances < 10).sum()} of {len(seeds)}",
        )
    print(
        f"\nA sample of 100,000 rows holds none of them {(1 - 1e5 / len(values)) ** RARE_ROWS:.0%} of the time."
    )
