"""Progress and notes, on standard error."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

from dask_scalable.cli.notes import note

_SECONDS_BETWEEN_LINES = 10


class Display:
    """A bar on a terminal; elsewhere, a line now and then for the log."""

    def __init__(self, bar: bars.Progress) -> None:
        self._bar, self._lock = bar, threading.Lock()
        self._task: bars.TaskID | None = None
        self._stage, self._total, self._done, self._began, self._last_line = "", 0, 0, 0.0, 0.0

    def begin(self, stage: str, rows: int | None) -> None:
        with self._lock:
            self._stage, self._total, self._done = stage, rows or 0, 0
            self._began = self._last_line = time.monotonic()
            if self._task is not None:
                self._bar.remove_task(self._task)
            self._task = self._bar.add_task(stage, total=rows, status=f"0 of {rows:,} rows" if rows else "")

    def advance(self, rows: int) -> None:
        with self._lock:
            if self._task is None or not self._total:
                return
            self._done += rows
            now = time.monotonic()
            speed = self._done / max(now - self._began, 1e-3)
            left = timedelta(seconds=round((self._total - self._done) / speed))
            status = f"{self._done:,} of {self._total:,} rows, {speed:,.0f} rows/s, {left} left"
            self._bar.update(self._task, completed=self._done, status=status)
            if self._bar.disable and (self._done == self._total or now - self._last_line > _SECONDS_BETWEEN_LINES):
                self._last_line = now
                note(f"{self._stage}: {status}")


@contextmanager
def progress_display() -> Iterator[Display]:
    from dask_scalable.kernels.compile import on_first_compile

    on_first_compile(lambda: note("Compiling kernels for this machine. Later runs reuse them."))
    console = Console(stderr=True)
    columns = "{task.description}", bars.BarColumn(bar_width=None), "{task.fields[status]}"
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        yield Display(bar)
