"""The choice of K at default settings, beside a BIC sweep with scikit-learn."""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.mixture import GaussianMixture

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import timed
from benchmarks.workloads.known_k import Case, cases
from benchmarks.workloads.public import public, without_labels

_SIPU = ("s1", "s2", "s3", "a1", "a3", "unbalance", "birch1", "d31", "r15", "dim032")
_SWEEP_ROWS = 10_000
_SWEEP_REACH = 4


class _Sweep(NamedTuple):
    seconds: float
    k: int | None  # None for a table with categories, for which the peer has no model


def k_on_sipu_sets() -> None:
    """Set the chosen K beside the true one, on ten public sets."""
    columns = ["set", "true K", "chosen", "seconds", "BIC sweep", "seconds"]
    heading("Choosing K on the SIPU sets", columns)
    _chosen_k(public("r15").drop(["label"]))
    errors = []
    for name in _SIPU:
        labelled = public(name)
        true_k = len(labelled["label"].unique())
        table = labelled.drop(["label"])
        seconds, k = timed(_chosen_k, table)
        sweep = _bic_sweep(table, true_k)
        errors.append(abs(k - true_k) / true_k)
        row(name, true_k, k, f"{seconds:.1f}", sweep.k, f"{sweep.seconds:.1f}")
    n_exact = errors.count(0)
    is_met = n_exact >= 9 and max(errors) <= 0.1
    print(f"\nExact on {n_exact} of 10, and all within 10%: {verdict(is_met)}.")


def k_on_generated_mixtures() -> None:
    """Set the chosen K beside the true one, on mixtures of many kinds and sizes."""
    columns = ["kind", "columns", "rows", "true K", "chosen", "seconds", "BIC sweep"]
    heading("Generated mixtures", columns)
    hits = []
    peer_hits = []
    for case in cases(seed=7):
        seconds, k = timed(_chosen_k, case.folder())
        peer_k = _bic_sweep(case.table(_SWEEP_ROWS), case.k).k
        hits.append(k == case.k)
        if peer_k is not None:
            peer_hits.append(peer_k == case.k)
        row(case.kind, case.columns, f"{case.rows:,}", case.k, k, f"{seconds:.1f}", peer_k or "")
    print(f"\nExact on {sum(hits)} of {len(hits)}: {verdict(sum(hits) >= 0.9 * len(hits))}.")
    print(f"The BIC sweep is exact on {sum(peer_hits)} of the {len(peer_hits)} numeric ones.")


def k_by_size_and_seed() -> None:
    """Show how much K changes with a hundred times the rows, and with the seed."""
    heading("K by size", ["kind", "columns", "true K", "100,000 rows", "10 million", ""])
    for kind, true_k, n_columns in (("heavy", 8, 3), ("tilted", 12, 8), ("mixed", 5, 6)):
        small = Case(kind, true_k, n_columns, rows=100_000, seed=70)
        k_if_small = _chosen_k(small.folder())
        k_if_large = _chosen_k(replace(small, rows=10_000_000).folder())
        is_steady = abs(k_if_small - k_if_large) <= 1
        row(kind, n_columns, true_k, k_if_small, k_if_large, verdict(is_steady))

    heading("K by seed", ["table", "seeds 0 to 4", "clear groups"])
    for name in ("flights", "adult", "diamonds"):
        table = without_labels(public(name))
        records = [dask_scalable.fit(table, seed=seed).describe()["selection"] for seed in range(5)]
        ks = ", ".join(str(record["k"]) for record in records)
        n_clear = sum(record["clear"] for record in records)
        row(name, ks, f"{n_clear} of 5")


def _chosen_k(source: Any) -> int:
    return int(dask_scalable.fit(source, seed=0).describe()["k"])


def _bic_sweep(table: pa.Table, true_k: int) -> _Sweep:
    """Choose K by BIC on a sample. The peer is helped: it only tries K near the truth."""
    if any(pa.types.is_string(column.type) for column in table.schema):
        return _Sweep(0.0, None)
    began = time.perf_counter()
    values = np.column_stack([column.to_numpy() for column in table.columns]).astype(np.float64)
    values = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    sample = values[np.random.default_rng(0).permutation(len(values))[:_SWEEP_ROWS]]
    covariance = "full" if sample.shape[1] <= 8 else "diag"
    bics = {}
    with warnings.catch_warnings(action="ignore"):
        for k in range(max(true_k - _SWEEP_REACH, 1), true_k + _SWEEP_REACH + 1):
            mixture = GaussianMixture(k, covariance_type=covariance, random_state=0)
            bics[k] = mixture.fit(sample).bic(sample)
    return _Sweep(time.perf_counter() - began, min(bics, key=bics.__getitem__))
