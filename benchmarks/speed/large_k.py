"""The time and error of K-means at a large K, beside SuperKMeans and faiss."""

import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.peers import TimedCentres, faiss_default, super_kmeans
from benchmarks.reading import load, load_vectors, read_floor
from benchmarks.scoring import TimeAndError, error_of_vectors, squared_error
from benchmarks.workloads.shapes import numeric_table
from benchmarks.workloads.tokens import tokens_folder
from dask_scalable.arrays import Floats

_TURNS = 3


class SavedFit(NamedTuple):
    """Our centres, how long it took to find them, and the size of the model's file."""

    seconds: float
    centres: Floats  # (k, n_columns), in float32 as the peers' are
    megabytes: float


def fit_and_save(folder: Path, k: int, refine: int = 0) -> SavedFit:
    """Fit unscaled K-means. The time runs from the path to the centres, and omits the saving."""
    began = time.perf_counter()
    model = dask_scalable.fit(folder, k=k, scale="none", refine=refine)
    centres = model.centers()
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as place:
        path = Path(place, "tokens.model")
        model.save(path)
        return SavedFit(seconds, centres.astype(np.float32), path.stat().st_size / 1e6)


def time_on_embeddings() -> None:
    """Compare with SuperKMeans on real word vectors."""
    folder = tokens_folder()
    error = partial(error_of_vectors, load_vectors(folder))
    fit_and_save(folder, 200)
    super_kmeans(folder, 200, load_vectors)
    columns = ["K", "dask-scalable", "SuperKMeans", "no slower", "lower error", "model file, MB"]
    heading("tokens: seconds and mean squared error", columns)
    for k in (100, 1000, 8000):
        our_runs = []
        peer_runs = []
        for _ in range(_TURNS):
            our_runs.append(fit_and_save(folder, k))
            peer_runs.append(super_kmeans(folder, k, load_vectors))
        cells = _side_by_side(_judge(our_runs, error), _judge(peer_runs, error), ".4f")
        megabytes = our_runs[0].megabytes
        max_megabytes = 30 if k <= 1000 else 80
        row(f"{k:,}", *cells, f"{megabytes:.0f}, {verdict(megabytes <= max_megabytes)}")


def time_on_few_columns() -> None:
    """Compare with faiss on narrow tables."""
    columns = ["columns", "dask-scalable", "faiss", "no slower", "lower error"]
    heading("K=1,000 on few columns: seconds and mean squared error", columns)
    for n_columns in (2, 16):
        folder = numeric_table(n_columns, 1000, "float32")
        read_floor(folder)
        error = partial(squared_error, load(folder, np.float64))
        our_runs = []
        peer_runs = []
        for _ in range(_TURNS):
            our_runs.append(fit_and_save(folder, 1000))
            peer_runs.append(faiss_default(folder, 1000))
        row(n_columns, *_side_by_side(_judge(our_runs, error), _judge(peer_runs, error), ".5g"))


def _judge(
    runs: Sequence[SavedFit | TimedCentres], error: Callable[[Floats], float]
) -> TimeAndError:
    """Return the median time of the runs, and the error of the first."""
    return TimeAndError(median(run.seconds for run in runs), error(runs[0].centres))


def _side_by_side(scalable: TimeAndError, peer: TimeAndError, error_style: str) -> list[str]:
    """Return the cells for both tools, and for whether ours is no slower and has a lower error."""
    return [
        f"{scalable.seconds:.2f} s, {scalable.error:{error_style}}",
        f"{peer.seconds:.2f} s, {peer.error:{error_style}}",
        verdict(scalable.seconds <= peer.seconds),
        verdict(scalable.error < peer.error),
    ]
