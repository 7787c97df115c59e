"""K-means on real embeddings, beside SuperKMeans and faiss."""

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.harness import heading, limited, peak_memory, row, timed, verdict
from benchmarks.peers import faiss_default, super_kmeans
from benchmarks.shapes import numeric_table
from benchmarks.workloads import THREADS, WORK, load, read_floor, squared_error, write_tables
from dask_scalable.arrays import Floats

_MODEL, _FILES, _TURNS = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", 16, 3


def _as_table(vectors: Floats) -> pa.Table:
    unit = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)
    return pa.table({"embedding": pa.FixedSizeListArray.from_arrays(unit.ravel(), unit.shape[1])})


def tokens_folder(rows: int | None = None) -> Path:
    """The model's word embeddings at unit length; or so many `rows` drawn from them, with a third as much noise."""

    def tables() -> Iterator[pa.Table]:
        if rows is None:
            from huggingface_hub import hf_hub_download
            from safetensors import safe_open

            with safe_open(hf_hub_download(_MODEL, "model.safetensors"), "np") as weights:
                yield from map(
                    _as_table,
                    np.array_split(weights.get_tensor("embeddings.word_embeddings.weight"), _FILES),
                )
            return
        real, random = load_vectors(tokens_folder()), np.random.default_rng(0)
        for _ in range(rows // 15_625):
            noise = random.standard_normal((15_625, real.shape[1]), np.float32) / (
                3 * real.shape[1] ** 0.5
            )
            yield _as_table(real[random.integers(len(real), size=len(noise))] + noise)

    return write_tables(tables(), WORK / f"tokens-{rows or 'real'}")


def load_vectors(folder: Path, dtype: object = None) -> Floats:
    """The peers' loader: every core decodes straight into one array."""
    paths = sorted(folder.iterdir())
    starts = np.cumsum([0, *(pq.read_metadata(path).num_rows for path in paths)])
    values: Floats = np.empty((starts[-1], pq.read_schema(paths[0]).types[0].list_size), np.float32)

    def fill(path: Path, start: int) -> None:
        for batch in pq.ParquetFile(path).iter_batches(2048, use_threads=False):
            values[start : start + len(batch)] = (
                batch[0].flatten().to_numpy().reshape(len(batch), -1)
            )
            start += len(batch)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill, paths, starts))
    return values


def _ours(folder: Path, k: int, refine: int = 0) -> tuple[float, Floats, float]:
    """(seconds, centres, MB of the model file)."""
    began = time.perf_counter()
    model = dask_scalable.fit(folder, k=k, scale="none", refine=refine)
    centres, seconds = model.centers(), time.perf_counter() - began
    with tempfile.TemporaryDirectory() as place:
        model.save(path := Path(place, "tokens.model"))
        return seconds, centres.astype(np.float32), path.stat().st_size / 1e6


def _error(values: Floats, centres: Floats) -> float:
    half = (centres**2).sum(axis=1) / 2
    parts = np.array_split(values, len(values) // 1024)
    return sum(
        float((part**2).sum() - 2 * (part @ centres.T - half).max(axis=1).sum()) for part in parts
    ) / len(values)


def _recall_curve(
    values: Floats, queries: Floats, truth: Floats, centres: Floats
) -> tuple[list[float], list[float]]:
    """(vectors scanned a query, recall@10) of an IVF index, for ever more lists probed."""
    import faiss

    quantizer = faiss.IndexFlatL2(values.shape[1])
    quantizer.add(centres)
    index, scanned, recall = faiss.IndexIVFFlat(quantizer, values.shape[1], len(centres)), [], []
    index.add(values)
    counted = cast(Any, faiss.cvar).indexIVF_stats
    for index.nprobe in (1, 2, 4, 8, 16, 32, 64, 128):
        counted.reset()
        found = index.search(queries, 10)[1]
        scanned.append(counted.ndis / len(queries))
        recall.append(float((found[:, :, None] == truth[:, None]).any(axis=2).mean()))
    return scanned, recall


def tokens() -> None:
    values = load_vectors(folder := tokens_folder())
    _ours(folder, 200), super_kmeans(folder, 200, load_vectors)
    heading(
        "tokens: seconds and mean squared error",
        "K",
        "dask-scalable",
        "SuperKMeans",
        "no slower",
        "lower error",
        "model file, MB",
    )
    for k in (100, 1000, 8000):
        ours, theirs = zip(
            *((_ours(folder, k), super_kmeans(folder, k, load_vectors)) for _ in range(_TURNS)),
            strict=True,
        )
        own, peer = (
            (median(turn[0] for turn in turns), _error(values, turns[0][1]))
            for turns in (ours, theirs)
        )
        size = f"{ours[0][2]:.0f}, {verdict(ours[0][2] <= (30 if k <= 1000 else 80))}"
        row(
            f"{k:,}",
            *(f"{s:.2f} s, {e:.4f}" for s, e in (own, peer)),
            verdict(own[0] <= peer[0]),
            verdict(own[1] < peer[1]),
            size,
        )


def refined() -> None:
    import faiss

    values = load_vectors(folder := tokens_folder())
    is_query = np.arange(len(values)) % 250 == 0
    queries, stored = values[is_query], values[~is_query]
    truth, places = faiss.knn(queries, stored, 10)[1], [1000, 4000, 16000]
    _ours(folder, 200, 1)
    results = {
        "faiss": faiss_default(folder, 1000, load_vectors),
        "`--refine 1`": _ours(folder, 1000, 1)[:2],
        "defaults": _ours(folder, 1000)[:2],
    }
    heading(
        "tokens at K=1,000", "", "seconds", "error", *(f"recall@10, {n:,} scanned" for n in places)
    )
    figures = []
    for name, (seconds, centres) in results.items():
        scanned, recall = _recall_curve(stored, queries, truth, centres)
        figures.append(
            (seconds, _error(values, centres), np.interp(np.log(places), np.log(scanned), recall))
        )
        row(
            name,
            f"{seconds:.1f}",
            f"{figures[-1][1]:.4f}",
            *(f"{own:.3f}" for own in figures[-1][2]),
        )
    peer, own = figures[:2]
    print(
        f"\nWithin 1% of the error: {verdict(own[1] <= 1.01 * peer[1])}. In a quarter of the time: "
        f"{verdict(4 * own[0] <= peer[0])}."
    )
    print(f"Recall within 0.01: {verdict((own[2] >= peer[2] - 0.01).all())}.")


def _cost(folder: Path, k: int) -> tuple[float, float]:
    """(seconds, peak MB) of a fresh process, once it has loaded the compiled kernels."""
    dask_scalable.fit(min(folder.iterdir()), k=10_001, scale="none")
    with peak_memory(every=0.01) as memory:
        seconds = timed(dask_scalable.fit, folder, k=k, scale="none")[0]
    return seconds, memory[1]


def at_scale() -> None:
    heading("tokens at scale", "rows", "K", "seconds", "peak MB", "")
    for k in (1000, 8000):
        small, large = (limited(_cost, tokens_folder(rows), k) for rows in (None, 2_500_000))
        row(
            "250,037",
            f"{k:,}",
            f"{small[0]:.1f}",
            f"{small[1]:,.0f}",
            f"1.5 GB: {verdict(small[1] <= 1500)}",
        )
        words = f"11 times the time: {verdict(large[0] <= 11 * small[0])}; "
        words += f"15% more memory: {verdict(large[1] <= 1.15 * small[1])}"
        row("2,500,000", f"{k:,}", f"{large[0]:.1f}", f"{large[1]:,.0f}", words)
    seconds, peak = limited(_cost, tokens_folder(2_000_000), 65_536)
    row(
        "2,000,000",
        "65,536",
        f"{seconds:.0f}",
        f"{peak:,.0f}",
        f"5 minutes: {verdict(seconds <= 300)}; 3 GB: {verdict(peak <= 3000)}",
    )


def narrow() -> None:
    heading(
        "K=1,000 on few columns: seconds and mean squared error",
        "columns",
        "dask-scalable",
        "faiss",
        "no slower",
        "lower error",
    )
    for columns in (2, 16):
        read_floor(folder := numeric_table(columns, 1000, "float32"))
        values = load(folder, np.float64)
        ours, theirs = zip(
            *((_ours(folder, 1000), faiss_default(folder, 1000)) for _ in range(_TURNS)),
            strict=True,
        )
        own, peer = (
            (median(turn[0] for turn in turns), squared_error(values, turns[0][1]))
            for turns in (ours, theirs)
        )
        row(
            columns,
            *(f"{s:.2f} s, {e:.5g}" for s, e in (own, peer)),
            verdict(own[0] <= peer[0]),
            verdict(own[1] < peer[1]),
        )
