"""The time that checkpoints and the monitor add to a fit."""

import re
import tempfile
import threading
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of
from benchmarks.workloads.blobs import blobs
from dask_scalable.api.jobs import run_and_wrap
from dask_scalable.api.model import python_run_context
from dask_scalable.monitor.server import serving
from dask_scalable.monitor.view import Monitor
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store.checkpoint_file import Job


def checkpoint_and_monitor_time() -> None:
    """Time a fit with each, beside the plain fit of the same turn."""
    folder = blobs().folder
    fits: list[Callable[..., Any]] = [dask_scalable.fit, _fit_with_checkpoint, _fit_with_monitor]
    turns = [[seconds_of(fit, folder, k=50, scale="none") for fit in fits] for _ in range(12)]
    # The first turn only warms up.
    plain, checkpointed, monitored = np.array(turns[1:]).T

    columns = ["", "seconds", "over the plain fit of its turn", "target", ""]
    heading("Overheads on blobs, K=50, median of 11 turns", columns)
    row("plain", f"{median(plain):.2f}", "", "", "")
    for title, times, target in (
        ("`--checkpoint`", checkpointed, 1.1),
        ("`--monitor`", monitored, 1.05),
    ):
        ratio = median(times / plain)
        row(title, f"{median(times):.2f}", f"{ratio:.3f}", target, verdict(ratio <= target))


def _fit_with_checkpoint(folder: Path, **settings: Any) -> None:
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        dask_scalable.fit(folder, checkpoint=f"{scratch}/checkpoint", **settings)


def _fit_with_monitor(folder: Path, **settings: Any) -> None:
    """Fit as the command does, with a client that asks for the status as often as the page."""
    context = python_run_context(n_jobs=None, storage_options=None)
    monitor = Monitor(context.control, title="", places=[Location.of(folder)], job_text=str)
    with serving(monitor, port=0, log=_start_polling):
        job = Job("fit", sources=(), settings=Settings.of(settings))
        run_and_wrap(job, folder, base=None, context=context)


def _start_polling(logged_line: str) -> None:
    """Ask for the status, at the address that the monitor has logged, until the job ends."""
    address = re.sub(r".* (\S+)/\?", r"\1/status?wait=1&", logged_line)

    def poll() -> None:
        with suppress(OSError):
            while b'"ended"' not in urllib.request.urlopen(address).read():
                pass

    threading.Thread(target=poll).start()
