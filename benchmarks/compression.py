"""The classical compression rules beside the default, and what --memory really holds."""

from pathlib import Path
from typing import Any

import dask_scalable
from benchmarks.harness import centres_of, heading, limited, peak_memory, row, timed, verdict
from benchmarks.workloads import blobs, load, squared_error

METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "`--primary mahalanobis`": {"primary": "mahalanobis"},
    "`--primary confidence`": {"primary": "confidence"},
    "`--primary radius`": {"primary": "radius"},
    "`--ds-cells one`": {"ds_cells": "one"},
    "`--secondary density`": {"secondary": "density"},
    "mahalanobis, one cell, density": {
        "primary": "mahalanobis",
        "ds_cells": "one",
        "secondary": "density",
    },
    "the same, `--sample 0`": {
        "primary": "mahalanobis",
        "ds_cells": "one",
        "secondary": "density",
        "sample": 0,
    },
    "default, `--sample 0`": {"sample": 0},
}


def methods() -> None:
    folders = [blobs(variant).folder for variant in ("", "sorted")]
    tables = [load(folder) for folder in folders]
    dask_scalable.fit(folders[0], k=50)
    heading(
        "Compression rules on blobs, K=50",
        "",
        "seconds",
        "error",
        "rows in DS",
        "sorted: seconds",
        "error",
        "rows in DS",
    )
    for title, options in METHODS.items():
        cells = []
        for folder, values in zip(folders, tables, strict=True):
            seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none", **options)
            share = model.describe()["summary"]["DS"]["rows"] / len(values)
            cells += [
                f"{seconds:.1f}",
                f"{squared_error(values, centres_of(model)):.3f}",
                f"{share:.1%}",
            ]
        row(title, *cells)


def _peak_growth(folder: Path, small: Path, memory: str | None) -> tuple[float, float, Any]:
    """(MB of resident memory above a process that has made a tiny fit, seconds, centres)."""
    dask_scalable.fit(small, k=2, cells=64)
    with peak_memory() as resident:
        seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none", memory=memory)
    return resident[1] - resident[0], seconds, centres_of(model)


def memory() -> None:
    small = blobs(rows=2000).folder
    heading(
        "Resident memory above an idle process, K=50",
        "table",
        "--memory",
        "peak MB",
        "seconds",
        "error",
        "",
    )
    for variant in ("", "sorted"):
        folder = blobs(variant).folder
        values = load(folder)
        for megabytes in (None, 512, 256, 128):
            peak, seconds, centres = limited(
                _peak_growth, folder, small, megabytes and f"{megabytes}MB"
            )
            cells = f"{peak:.0f}", f"{seconds:.1f}", f"{squared_error(values, centres):.3f}"
            title = "-".join(filter(None, ["blobs", variant]))
            row(
                title,
                f"{megabytes}MB" if megabytes else "not given",
                *cells,
                verdict(peak <= megabytes) if megabytes else "",
            )
