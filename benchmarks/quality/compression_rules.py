"""The error and time of the classical compression rules, beside the default."""

from typing import Any

import dask_scalable
from benchmarks.markdown import heading, row
from benchmarks.measuring import timed
from benchmarks.reading import load
from benchmarks.scoring import centres_of, squared_error
from benchmarks.workloads.blobs import blobs

_ALL_CLASSICAL = {"primary": "mahalanobis", "ds_cells": "one", "secondary": "density"}
_RULES: dict[str, dict[str, Any]] = {
    "default": {},
    "`--primary mahalanobis`": {"primary": "mahalanobis"},
    "`--primary confidence`": {"primary": "confidence"},
    "`--primary radius`": {"primary": "radius"},
    "`--ds-cells one`": {"ds_cells": "one"},
    "`--secondary density`": {"secondary": "density"},
    "mahalanobis, one cell, density": _ALL_CLASSICAL,
    "the same, `--sample 0`": {**_ALL_CLASSICAL, "sample": 0},
    "default, `--sample 0`": {"sample": 0},
}


def error_by_rule() -> None:
    """Fit shuffled and sorted blobs under each rule."""
    folders = [blobs().folder, blobs("sorted").folder]
    tables = [load(folder) for folder in folders]
    dask_scalable.fit(folders[0], k=50)
    columns = ["", "seconds", "error", "rows in DS", "sorted: seconds", "error", "rows in DS"]
    heading("Compression rules on blobs, K=50", columns)
    for title, settings in _RULES.items():
        cells = []
        for folder, values in zip(folders, tables, strict=True):
            seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none", **settings)
            error = squared_error(values, centres_of(model))
            share_in_ds = model.describe()["summary"]["DS"]["rows"] / len(values)
            cells += [f"{seconds:.1f}", f"{error:.3f}", f"{share_in_ds:.1%}"]
        row(title, *cells)
