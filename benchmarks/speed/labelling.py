"""The time of the `predict` command on blobs, beside a plain read and rewrite."""

import io
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of
from benchmarks.reading import for_each_file
from benchmarks.workloads.blobs import blobs
from benchmarks.workloads.folders import WORK
from dask_scalable.cli.main import commands

_ALGORITHMS = {"`predict`, K-means": "kmeans", "`predict`, diagonal mixture": "em"}


def predict_time() -> None:
    """Time labelling with each family, beside the rewrite of the same turn."""
    folder = blobs().folder
    with tempfile.TemporaryDirectory() as scratch:
        writers = [partial(_rewrite, folder)]
        for algorithm in _ALGORITHMS.values():
            model_path = f"{scratch}/{algorithm}"
            dask_scalable.fit(folder, k=50, algorithm=algorithm).save(model_path)
            writers.append(partial(_label, model_path, folder))
        turns = [[_writing_seconds(writer) for writer in writers] for _ in range(6)]
    # The first turn only warms up.
    rewrite, *labellings = np.array(turns[1:]).T

    columns = ["", "seconds", "over the rewrite of its turn", "at most 1.5"]
    heading("Labelling blobs, K=50, median of 5 turns", columns)
    row("plain read and rewrite", f"{median(rewrite):.2f}", "", "")
    for title, times in zip(_ALGORITHMS, labellings, strict=True):
        ratio = median(times / rewrite)
        row(title, f"{median(times):.2f}", f"{ratio:.2f}", verdict(ratio <= 1.5))


def _writing_seconds(writer: Callable[[str], None]) -> float:
    """Time a writer on an empty folder, without the removal of what it wrote."""
    with tempfile.TemporaryDirectory(dir=WORK) as output:
        return seconds_of(writer, output)


def _rewrite(folder: Path, output: str) -> None:
    def copy(path: Path) -> None:
        table = pq.ParquetFile(path).read(use_threads=False)
        pq.write_table(table, f"{output}/{path.name}", use_dictionary=False)

    for_each_file(copy, folder)


def _label(model_path: str, folder: Path, output: str) -> None:
    with redirect_stderr(io.StringIO()):
        commands(["predict", model_path, str(folder), "-o", output], standalone_mode=False)
