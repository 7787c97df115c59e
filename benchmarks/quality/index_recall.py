"""How good a faiss index is with our centres as its lists, beside faiss's own."""

from typing import Any, NamedTuple, cast

import numpy as np

from benchmarks.markdown import heading, row, verdict
from benchmarks.peers import TimedCentres, faiss_default
from benchmarks.reading import load_vectors
from benchmarks.scoring import error_of_vectors
from benchmarks.speed.large_k import SavedFit, fit_and_save
from benchmarks.workloads.tokens import tokens_folder
from dask_scalable.arrays import Floats, Ints

# Recall is compared where a query scans this many vectors.
_SCANNED = [1000, 4000, 16000]


class _IndexQuality(NamedTuple):
    seconds: float
    error: float
    recall: Floats  # for each of _SCANNED


def recall_after_refining() -> None:
    """Judge centres from one scan, and from one more pass, on real word vectors."""
    import faiss

    folder = tokens_folder()
    values = load_vectors(folder)
    is_query = np.arange(len(values)) % 250 == 0
    queries = values[is_query]
    stored = values[~is_query]
    _, true_neighbours = faiss.knn(queries, stored, 10)
    fit_and_save(folder, 200, refine=1)
    runs: dict[str, TimedCentres | SavedFit] = {
        "faiss": faiss_default(folder, 1000, load_vectors),
        "`--refine 1`": fit_and_save(folder, 1000, refine=1),
        "defaults": fit_and_save(folder, 1000),
    }

    recall_columns = [f"recall@10, {n_scanned:,} scanned" for n_scanned in _SCANNED]
    heading("tokens at K=1,000", ["", "seconds", "error", *recall_columns])
    qualities = {}
    for name, run in runs.items():
        recall = _recall(run.centres, stored, queries, true_neighbours)
        error = error_of_vectors(values, run.centres)
        qualities[name] = _IndexQuality(run.seconds, error, recall)
        row(name, f"{run.seconds:.1f}", f"{error:.4f}", *(f"{share:.3f}" for share in recall))
    peer = qualities["faiss"]
    refined = qualities["`--refine 1`"]
    print(
        f"\nWithin 1% of the error: {verdict(refined.error <= 1.01 * peer.error)}. "
        f"In a quarter of the time: {verdict(4 * refined.seconds <= peer.seconds)}."
    )
    print(f"Recall within 0.01: {verdict((refined.recall >= peer.recall - 0.01).all())}.")


def _recall(centres: Floats, stored: Floats, queries: Floats, true_neighbours: Ints) -> Floats:
    """Return an IVF index's recall@10 at each of _SCANNED, from probes of ever more lists.

    centres: (k, width). stored: (n_stored, width). queries: (n_queries, width).
    true_neighbours: (n_queries, 10).
    """
    import faiss

    width = stored.shape[1]
    quantizer = faiss.IndexFlatL2(width)
    quantizer.add(centres)
    index = faiss.IndexIVFFlat(quantizer, width, len(centres))
    index.add(stored)
    counters = cast(Any, faiss.cvar).indexIVF_stats
    scanned = []
    recall = []
    for n_lists in (1, 2, 4, 8, 16, 32, 64, 128):
        index.nprobe = n_lists
        counters.reset()
        _, neighbours = index.search(queries, 10)
        scanned.append(counters.ndis / len(queries))
        is_true = (neighbours[:, :, None] == true_neighbours[:, None]).any(axis=2)
        recall.append(float(is_true.mean()))
    return np.interp(np.log(_SCANNED), np.log(scanned), recall)
