"""What checkpoints and the monitor cost, how near update and merge come to one fit, and how soon commands answer."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.harness import centres_of, heading, row, timed, verdict
from benchmarks.workloads import DATA, as_files, blobs, squared_error, standardised
from dask_scalable.api.jobs import circumstances, result_of
from dask_scalable.settings import Settings
from dask_scalable.sources.locations import Location
from dask_scalable.sources.opening import open_table
from dask_scalable.store.checkpoint_file import Job
from dask_scalable.ui.monitor import Monitor
from dask_scalable.ui.server import serving

COMMAND = [sys.executable, "-m", "dask_scalable"]


def _monitored(folder: Path, **settings: Any) -> None:
    """As the command does it, with a client that asks for the status as often as the page."""

    def watch(line: str) -> None:
        def poll(address: str) -> None:
            with suppress(OSError):
                while b'"ended"' not in urllib.request.urlopen(address).read():
                    pass

        threading.Thread(target=poll, args=(re.sub(r".* (\S+)/\?", r"\1/status?wait=1&", line),)).start()

    given = circumstances(None, None, None)
    with serving(Monitor(given.control, "", [Location.of(folder)], str), 0, watch):
        result_of(Job("fit", (), Settings.of(settings)), folder, None, given)


def overheads() -> None:
    folder, options = blobs().folder, {"k": 50, "scale": "none"}

    def checkpointed(source: Path, **settings: Any) -> None:
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            dask_scalable.fit(source, checkpoint=f"{scratch}/checkpoint", **settings)

    ways: dict[str, Any] = {"plain": dask_scalable.fit, "`--checkpoint`": checkpointed, "`--monitor`": _monitored}
    runs = np.array([[timed(way, folder, **options)[0] for way in ways.values()] for _ in range(12)][1:])
    heading(
        "Overheads on blobs, K=50, median of 11 turns", "", "seconds", "over the plain fit of its turn", "target", ""
    )
    for title, seconds, most in zip(ways, runs.T, (None, 1.1, 1.05), strict=True):
        ratio = median(seconds / runs[:, 0])
        row(title, f"{median(seconds):.2f}", *((f"{ratio:.3f}", most, verdict(ratio <= most)) if most else [""] * 3))


def update_and_merge() -> None:
    heading(
        "Error over that of one fit, with the rows in four parts", "table, K", "order", "three updates", "merge", ""
    )
    for name, k in (("flights", 20), ("flights", 100), ("kdd99_10pct", 25), ("diamonds", 20), ("birch1", 100)):
        values = standardised(name)
        for order, arranged in (("file", values), ("sorted", values[np.argsort(values[:, -1], kind="stable")])):
            paths = sorted(as_files(f"{name}-{order}", arranged).iterdir())
            parts = [paths[start : start + 10] for start in range(0, 40, 10)]
            apart = [dask_scalable.fit(part, k=k, scale="none") for part in parts]
            updated = apart[0]
            for part in parts[1:]:
                updated = updated.update(part)
            models = dask_scalable.fit(paths, k=k, scale="none"), updated, dask_scalable.merge(*apart)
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
        return timed(subprocess.run, command, check=True, capture_output=True, env=os.environ | environment)[0]

    heading("From the shell", "", "seconds", "target", "")
    with tempfile.TemporaryDirectory() as scratch:
        fit = "fit", next(DATA.glob("*/flights.parquet")), "-o", f"{scratch}/m", "-k", 20
        four = *fit, "--columns", "dep_delay,arr_delay,air_time,distance"
        first = seconds(*four, NUMBA_CACHE_DIR=scratch)
        warm = median(seconds(*four, NUMBA_CACHE_DIR=scratch) for _ in range(5))
        every = median(seconds(*fit, NUMBA_CACHE_DIR=scratch) for _ in range(5))
    cases = {
        "`--help`": (median(seconds("--help") for _ in range(9)), 0.3),
        "flights, 4 columns, K=20": (warm, 3),
        "flights, all 19 columns, K=20": (every, 3),
        "compiling, in the first run": (first - warm, 20),
    }
    for title, (taken, most) in cases.items():
        row(title, f"{taken:.2f}", most, verdict(taken <= most))


def tiny_files() -> None:
    """moto's S3 runs in a process of its own, on the same cores."""
    import s3fs

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    options = {"key": "testing", "secret": "testing", "endpoint_url": f"http://127.0.0.1:{port}"}
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while socket.socket().connect_ex(("127.0.0.1", port)):
                time.sleep(0.2)
            store, sink = s3fs.S3FileSystem(**options), pa.BufferOutputStream()
            pq.write_table(pa.table(dict(zip("xy", np.random.default_rng(0).random((2, 100)), strict=True))), sink)
            store.mkdir("bucket")
            paths = [f"bucket/t/{number:04d}.parquet" for number in range(5000)]
            store.pipe(dict.fromkeys(paths, sink.getvalue().to_pybytes()), batch_size=64)
            floor = timed(lambda: store.cat(list(store.find("bucket/t")), batch_size=64))[0]
            planning, table = timed(open_table, "s3://bucket/t", options)
            rest = timed(dask_scalable.fit, table, k=5)[0]
        finally:
            server.kill()
    heading("5,000 files of 100 rows on moto's S3", "", "seconds")
    row("listing them and fetching each once, 64 at a time", f"{floor:.1f}")
    row("planning", f"{planning:.1f}")
    row("the scan and the fit", f"{rest:.1f}")
