"""The choice of K at default settings, beside a BIC sweep with scikit-learn."""

import time
import warnings
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.mixture import GaussianMixture

import dask_scalable
from benchmarks.generated import Case, cases
from benchmarks.harness import heading, row, timed, verdict
from benchmarks.workloads import LABELS, blobs, public

SIPU = ("s1", "s2", "s3", "a1", "a3", "unbalance", "birch1", "d31", "r15", "dim032")
_SWEEP_ROWS, _SWEEP_REACH = 10_000, 4


def chosen(source: Any, seed: int = 0) -> int:
    return int(dask_scalable.fit(source, seed=seed).describe()["k"])


def bic_sweep(table: pa.Table, truth: int) -> tuple[float, int | None]:
    """(seconds, K). The peer is helped: it only tries K near the truth. It has no model for categories."""
    if any(pa.types.is_string(column.type) for column in table.schema):
        return 0.0, None
    began = time.perf_counter()
    values = np.column_stack([column.to_numpy() for column in table.columns]).astype(np.float64)
    values = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    values = values[np.random.default_rng(0).permutation(len(values))[:_SWEEP_ROWS]]
    covariance = "full" if values.shape[1] <= 8 else "diag"
    with warnings.catch_warnings(action="ignore"):
        scores = {
            k: GaussianMixture(k, covariance_type=covariance, random_state=0)
            .fit(values)
            .bic(values)
            for k in range(max(truth - _SWEEP_REACH, 1), truth + _SWEEP_REACH + 1)
        }
    return time.perf_counter() - began, min(scores, key=scores.__getitem__)


def sipu() -> None:
    heading(
        "Choosing K on the SIPU sets", "set", "true K", "chosen", "seconds", "BIC sweep", "seconds"
    )
    chosen(public("r15").drop(["label"]))
    errors = []
    for name in SIPU:
        table = public(name)
        truth, table = len(table["label"].unique()), table.drop(["label"])
        (seconds, k), (peer_seconds, peer) = timed(chosen, table), bic_sweep(table, truth)
        errors.append(abs(k - truth) / truth)
        row(name, truth, k, f"{seconds:.1f}", peer, f"{peer_seconds:.1f}")
    exact = errors.count(0)
    print(
        f"\nExact on {exact} of 10, and all within 10%: {verdict(exact >= 9 and max(errors) <= 0.1)}."
    )


def generated() -> None:
    heading(
        "Generated mixtures", "kind", "columns", "rows", "true K", "chosen", "seconds", "BIC sweep"
    )
    ours, theirs = [], []
    for case in cases(seed=7):
        seconds, k = timed(chosen, case.folder())
        peer = bic_sweep(case.table(_SWEEP_ROWS), case.k)[1]
        ours.append(k == case.k)
        theirs += [] if peer is None else [peer == case.k]
        row(case.kind, case.columns, f"{case.rows:,}", case.k, k, f"{seconds:.1f}", peer or "")
    print(f"\nExact on {sum(ours)} of {len(ours)}: {verdict(sum(ours) >= 0.9 * len(ours))}.")
    print(f"The BIC sweep is exact on {sum(theirs)} of the {len(theirs)} numeric ones.")


def steady() -> None:
    heading("K by size", "kind", "columns", "true K", "100,000 rows", "10 million", "")
    for small in (
        Case(kind, k, d, 100_000, 70)
        for kind, k, d in (("heavy", 8, 3), ("tilted", 12, 8), ("mixed", 5, 6))
    ):
        few, many = chosen(small.folder()), chosen(replace(small, rows=10_000_000).folder())
        row(small.kind, small.columns, small.k, few, many, verdict(abs(few - many) <= 1))
    heading("K by seed", "table", "seeds 0 to 4", "clear groups")
    for name in ("flights", "adult", "diamonds"):
        table = public(name)
        table = table.drop([label for label in LABELS if label in table.schema.names])
        records = [dask_scalable.fit(table, seed=seed).describe()["selection"] for seed in range(5)]
        row(
            name,
            ", ".join(str(r["k"]) for r in records),
            f"{sum(r['clear'] for r in records)} of 5",
        )


def cost() -> None:
    folder = blobs().folder
    dask_scalable.fit(folder)
    variants: dict[str, dict[str, Any]] = {
        "`-k 50`": {"k": 50},
        "`-k auto`": {},
        "`--confirm 2`": {"confirm": 2},
    }
    runs = [
        [timed(dask_scalable.fit, folder, seed=s, **given) for given in variants.values()]
        for s in range(5)
    ]
    heading(
        "The cost of choosing K on blobs, 5 seeds", "", "seconds", "over K known", "K", "passes"
    )
    times = [median(seconds for seconds, _ in results) for results in zip(*runs, strict=True)]
    for title, seconds, results in zip(variants, times, zip(*runs, strict=True), strict=True):
        found = (
            ", ".join(str(model.describe()[key]) for _, model in results) for key in ("k", "passes")
        )
        row(title, f"{seconds:.2f}", f"{seconds / times[0]:.2f}", *found)
    print(
        f"\nAt most 3 times: {verdict(times[1] <= 3 * times[0])}. The aim of 2: {verdict(times[1] <= 2 * times[0])}."
    )
