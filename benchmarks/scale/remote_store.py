"""Time and traffic for tables on an S3 server that answers late."""

import json
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import dask_scalable
from benchmarks.markdown import heading, row
from benchmarks.measuring import seconds_of
from benchmarks.servers import cluster_or_threads, store
from benchmarks.workloads.blobs import blob_files, blobs
from benchmarks.workloads.folders import as_csv
from benchmarks.workloads.public import grown
from dask_scalable.engine.running.runner import running
from dask_scalable.sources.opening import open_table

_DELAY_SECONDS = 0.03
_WORKERS = {"threads": 0, "2 worker processes": 2}


class _Traffic(NamedTuple):
    n_requests: int
    n_bytes: int


def slowdown_of_parquet() -> None:
    """Time blobs from disk, from a prompt store and from a late one."""
    _measure_slowdown("blobs from S3, K=50", blobs().folder, n_turns=5, k=50, scale="none")


def slowdown_of_csv() -> None:
    """Time flights as CSV from disk, from a prompt store and from a late one."""
    with as_csv(grown("flights")) as folder:
        _measure_slowdown("flights-10M as CSV from S3, K=20", folder, n_turns=3, k=20)


def time_of_tiny_files() -> None:
    """Time the plan and the whole fit of thousands of tiny files on a late store."""
    url = f"s3://{blob_files(5000, rows=100).name}"
    plan_columns = ["planning, s", "its requests", "those one at a time, s"]
    fit_columns = ["whole fit, s", "its requests"]
    heading("5,000 files of 100 rows from S3 + 30 ms", ["", *plan_columns, *fit_columns])
    with store(_DELAY_SECONDS) as options:
        for title, n_workers in _WORKERS.items():
            with cluster_or_threads(n_workers):
                dask_scalable.fit(f"{url}/part-00*", k=5, storage_options=options)
                _take_traffic(options)
                with running() as runner:
                    plan_seconds = seconds_of(open_table, url, options, spread=runner.spread)
                    plan_requests = _take_traffic(options).n_requests
                fit_seconds = seconds_of(dask_scalable.fit, url, k=5, storage_options=options)
            row(
                title,
                f"{plan_seconds:.1f}",
                f"{plan_requests:,}",
                f"{plan_requests * _DELAY_SECONDS:.0f}",
                f"{fit_seconds:.1f}",
                f"{_take_traffic(options).n_requests:,}",
            )


def _measure_slowdown(title: str, folder: Path, n_turns: int, **settings: Any) -> None:
    """Print the times from each place, and the traffic of the last fit from the late store."""
    file_bytes = sum(path.stat().st_size for path in folder.iterdir())
    url = f"s3://{folder.name}"
    fit: Callable[..., Any] = partial(dask_scalable.fit, **settings)
    time_columns = ["disk, s", "S3, s", "S3 + 30 ms, s", "slowdown"]
    columns = ["", *time_columns, "requests", "bytes over the files'"]
    heading(f"{title}, median of {n_turns} turns", columns)
    with store(0) as prompt_store, store(_DELAY_SECONDS) as late_store:
        for place, n_workers in _WORKERS.items():
            from_disk = []
            from_prompt = []
            from_late = []
            with cluster_or_threads(n_workers):
                fit(url, storage_options=late_store)
                for _ in range(n_turns):
                    _take_traffic(late_store)
                    from_disk.append(seconds_of(fit, folder))
                    from_prompt.append(seconds_of(fit, url, storage_options=prompt_store))
                    from_late.append(seconds_of(fit, url, storage_options=late_store))
            traffic = _take_traffic(late_store)
            row(
                place,
                *(f"{median(times):.2f}" for times in (from_disk, from_prompt, from_late)),
                f"{median(np.divide(from_late, from_prompt)):.2f}",
                traffic.n_requests,
                f"{traffic.n_bytes / file_bytes:.4f}",
            )


def _take_traffic(storage_options: dict[str, Any]) -> _Traffic:
    """Return the store's traffic since it was last asked, which starts its count again."""
    with urllib.request.urlopen(storage_options["endpoint_url"]) as reply:
        counts = json.load(reply)
    return _Traffic(counts["requests"], counts["bytes"])
