"""What checkpoints, the monitor and labelling cost, how good updates are, and how soon commands answer."""

import io
import os
import re
import subprocess
import sys
import tempfile
import threading
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.harness import centres_of, heading, row, timed, verdict
from benchmarks.workloads import DATA, THREADS, WORK, as_files, blobs, squared_error, standardised
from dask_scalable.api.jobs import run_and_wrap
from dask_scalable.api.model import python_run_context
from dask_scalable.cli.main import commands
from dask_scalable.monitor.server import serving
from dask_scalable.monitor.view import Monitor
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store.checkpoint_file import Job

COMMAND = [sys.executable, "-m", "dask_scalable"]


def _monitored(folder: Path, **settings: Any) -> None:
    """As the command does it, with a client that asks for the status as often as the page."""

    def watch(line: str) -> None:
        def poll(address: str) -> None:
            with suppress(OSError):
                while b'"ended"' not in urllib.request.urlopen(address).read():
                    pass

        threading.Thread(
            target=poll, args=(re.sub(r".* (\S+)/\?", r"\1/status?wait=1&", line),)
        ).start()

    given = python_run_context(None, None)
    with serving(Monitor(given.control, "", [Location.of(folder)], str), 0, watch):
        run_and_wrap(Job("fit", (), Settings.of(settings)), folder, None, given)


def overheads() -> None:
    folder, options = blobs().folder, {"k": 50, "scale": "none"}

    def checkpointed(source: Path, **settings: Any) -> None:
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            dask_scalable.fit(source, checkpoint=f"{scratch}/checkpoint", **settings)

    ways: dict[str, Any] = {
        "plain": dask_scalable.fit,
        "`--checkpoint`": checkpointed,
        "`--monitor`": _monitored,
    }
    runs = np.array(
        [[timed(way, folder, **options)[0] for way in ways.values()] for _ in range(12)][1:]
    )
    heading(
        "Overheads on blobs, K=50, median of 11 turns",
        "",
        "seconds",
        "over the plain fit of its turn",
        "target",
        "",
    )
    for title, seconds, most in zip(ways, runs.T, (None, 1.1, 1.05), strict=True):
        ratio = median(seconds / runs[:, 0])
        row(
            title,
            f"{median(seconds):.2f}",
            *((f"{ratio:.3f}", most, verdict(ratio <= most)) if most else [""] * 3),
        )


def update_and_merge() -> None:
    heading(
        "Error over that of one fit, with the rows in four parts",
        "table, K",
        "order",
        "three updates",
        "merge",
        "",
    )
    for name, k in (
        ("flights", 20),
        ("flights", 100),
        ("kdd99_10pct", 25),
        ("diamonds", 20),
        ("birch1", 100),
    ):
        values = standardised(name)
        for order, arranged in (
            ("file", values),
            ("sorted", values[np.argsort(values[:, -1], kind="stable")]),
        ):
            paths = sorted(as_files(f"{name}-{order}", arranged).iterdir())
            parts = [paths[start : start + 10] for start in range(0, 40, 10)]
            apart = [dask_scalable.fit(part, k=k, scale="none") for part in parts]
            updated = apart[0]
            for part in parts[1:]:
                updated = updated.update(part)
            models = (
                dask_scalable.fit(paths, k=k, scale="none"),
                updated,
                dask_scalable.merge(*apart),
            )
            whole, *others = (squared_error(values, centres_of(model)) for model in models)
            row(
                f"{name}, {k}",
                order,
                *(f"{error / whole:.4f}" for error in others),
                verdict(max(others) <= 1.01 * whole),
            )


def start_up() -> None:
    def seconds(*arguments: Any, **environment: str) -> float:
        command = [*COMMAND, *map(str, arguments)]
        return timed(
            subprocess.run, command, check=True, capture_output=True, env=os.environ | environment
        )[0]

    heading("From the shell", "", "seconds", "target", "")
    with tempfile.TemporaryDirectory() as scratch:
        fit = "fit", next(DATA.glob("*/flights.parquet")), "-o", f"{scratch}/m", "-k", 20
        four = *fit, "--columns", "dep_delay,arr_delay,air_time,distance"
        first = seconds(*four, NUMBA_CACHE_DIR=scratch)
        warm = median(seconds(*four, NUMBA_CACHE_DIR=scratch) for _ in range(5))
        seconds(*fit, NUMBA_CACHE_DIR=scratch)
        every = median(seconds(*fit, NUMBA_CACHE_DIR=scratch) for _ in range(5))
        chosen = *fit[:4], "--columns", four[-1]
        first_chosen = seconds(*chosen, NUMBA_CACHE_DIR=f"{scratch}/other") - seconds(
            *chosen, NUMBA_CACHE_DIR=f"{scratch}/other"
        )
    cases = {
        "`--help`": (median(seconds("--help") for _ in range(9)), 0.3),
        "flights, 4 columns, K=20": (warm, 3),
        "flights, all 19 columns, K=20": (every, 3),
        "compiling, in the first run": (first - warm, 20),
        "the same, if it chooses K": (first_chosen, 20),
    }
    for title, (taken, most) in cases.items():
        row(title, f"{taken:.2f}", most, verdict(taken <= most))


def predict() -> None:
    folder = blobs().folder

    def rewrite(output: str) -> None:
        def copy(path: Path) -> None:
            pq.write_table(
                pq.ParquetFile(path).read(use_threads=False),
                f"{output}/{path.name}",
                use_dictionary=False,
            )

        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(copy, folder.iterdir()))

    def label(model: str, output: str) -> None:
        with redirect_stderr(io.StringIO()):
            commands(["predict", model, str(folder), "-o", output], standalone_mode=False)

    def seconds(way: Callable[[str], None]) -> float:
        with tempfile.TemporaryDirectory(dir=WORK) as output:
            return timed(way, output)[0]

    with tempfile.TemporaryDirectory() as scratch:
        ways: dict[str, Callable[[str], None]] = {"plain read and rewrite": rewrite}
        for title, algorithm in (
            ("`predict`, K-means", "kmeans"),
            ("`predict`, diagonal mixture", "em"),
        ):
            dask_scalable.fit(folder, k=50, algorithm=algorithm).save(f"{scratch}/{algorithm}")
            ways[title] = partial(label, f"{scratch}/{algorithm}")
        runs = np.array([list(map(seconds, ways.values())) for _ in range(6)][1:])
    heading(
        "Labelling blobs, K=50, median of 5 turns",
        "",
        "seconds",
        "over the rewrite of its turn",
        "at most 1.5",
    )
    for position, (title, taken) in enumerate(zip(ways, runs.T, strict=True)):
        ratio = median(taken / runs[:, 0])
        row(
            title,
            f"{median(taken):.2f}",
            *((f"{ratio:.2f}", verdict(ratio <= 1.5)) if position else ("", "")),
        )
