"""Tables on an S3 server that answers late."""

import json
import urllib.request
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from typing import Any

import dask_scalable
from benchmarks.harness import heading, row, timed
from benchmarks.servers import cluster, store
from benchmarks.workloads import as_csv, blobs, grown, more_blobs
from dask_scalable.engine.running.runner import running
from dask_scalable.sources.opening import open_table

DELAY = 0.03
_PLACES = {"threads": 0, "2 worker processes": 2}


def _traffic(options: dict[str, Any]) -> tuple[int, int]:
    """(requests, bytes) since it was last asked."""
    with urllib.request.urlopen(options["endpoint_url"]) as reply:
        counts = json.load(reply)
    return counts["requests"], counts["bytes"]


def latency() -> None:
    _from_a_late_store("blobs from S3, K=50", blobs().folder, 5, k=50, scale="none")


def latency_of_csv() -> None:
    with as_csv(grown("flights")) as folder:
        _from_a_late_store("flights-10M as CSV from S3, K=20", folder, 3, k=20)


def _from_a_late_store(title: str, folder: Path, count: int, **settings: Any) -> None:
    size, url = sum(path.stat().st_size for path in folder.iterdir()), f"s3://{folder.name}"
    columns = "disk, s", "S3, s", "S3 + 30 ms, s", "slowdown", "requests", "bytes over the files'"
    heading(f"{title}, median of {count} turns", "", *columns)
    with store(0) as prompt, store(DELAY) as late:
        for place, workers in _PLACES.items():
            with cluster(workers) if workers else nullcontext():
                sources, turns = ((folder, None), (url, prompt), (url, late)), []
                dask_scalable.fit(url, storage_options=late, **settings)
                for _ in range(count):
                    _traffic(late)
                    turns.append(
                        [
                            timed(dask_scalable.fit, s, storage_options=o, **settings)[0]
                            for s, o in sources
                        ]
                    )
            seconds, (requests, served) = (
                [median(times) for times in zip(*turns, strict=True)],
                _traffic(late),
            )
            slowdown = median(turn[2] / turn[1] for turn in turns)
            row(
                place,
                *(f"{taken:.2f}" for taken in seconds),
                f"{slowdown:.2f}",
                requests,
                f"{served / size:.4f}",
            )


def tiny_files() -> None:
    url = f"s3://{more_blobs(5000, 100).name}"
    columns = (
        "planning, s",
        "its requests",
        "those one at a time, s",
        "whole fit, s",
        "its requests",
    )
    heading("5,000 files of 100 rows from S3 + 30 ms", "", *columns)
    with store(DELAY) as options:
        for title, workers in _PLACES.items():
            with cluster(workers) if workers else nullcontext():
                dask_scalable.fit(f"{url}/part-00*", k=5, storage_options=options)
                _traffic(options)
                with running() as runner:
                    planning, planned = (
                        timed(open_table, url, options, spread=runner.spread)[0],
                        _traffic(options)[0],
                    )
                whole = timed(dask_scalable.fit, url, k=5, storage_options=options)[0]
            row(
                title,
                f"{planning:.1f}",
                f"{planned:,}",
                f"{planned * DELAY:.0f}",
                f"{whole:.1f}",
                f"{_traffic(options)[0]:,}",
            )
