"""What --memory really holds."""

from pathlib import Path
from typing import NamedTuple

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import in_fresh_process, peak_memory, timed
from benchmarks.reading import load
from benchmarks.scoring import centres_of, squared_error
from benchmarks.workloads.blobs import blobs, name_of
from dask_scalable.arrays import Floats


class _BoundedFit(NamedTuple):
    growth: float  # megabytes of resident memory
    seconds: float
    centres: Floats  # (k, n_columns)


def peak_by_bound() -> None:
    """Measure the memory, time and error of a fit under each bound, in a fresh process."""
    tiny_folder = blobs(rows=2000).folder
    columns = ["table", "--memory", "peak MB", "seconds", "error", ""]
    heading("Resident memory above an idle process, K=50", columns)
    for variant in ("", "sorted"):
        folder = blobs(variant).folder
        values = load(folder)
        for megabytes in (None, 512, 256, 128):
            bound = None if megabytes is None else f"{megabytes}MB"
            fit = in_fresh_process(_fit_within, bound, folder, tiny_folder)
            row(
                name_of(variant),
                bound or "not given",
                f"{fit.growth:.0f}",
                f"{fit.seconds:.1f}",
                f"{squared_error(values, fit.centres):.3f}",
                "" if megabytes is None else verdict(fit.growth <= megabytes),
            )


def _fit_within(bound: str | None, folder: Path, tiny_folder: Path) -> _BoundedFit:
    """Fit, and measure the growth over a process that has made a tiny fit."""
    dask_scalable.fit(tiny_folder, k=2, cells=64)
    with peak_memory() as memory:
        seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none", memory=bound)
    return _BoundedFit(memory.growth, seconds, centres_of(model))
