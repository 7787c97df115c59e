"""Progress, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as rich_progress
from rich.console import Console

from dask_scalable.cli.stderr import note
from dask_scalable.engine.running.control import Control
from dask_scalable.history import Progress
from dask_scalable.kernels.compile import on_first_compile

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def control_with_progress() -> Iterator[Control]:
    """Yield a job's `Control`, which shows its progress and prints its notes."""
    on_first_compile(_say_compiling)
    console = Console(stderr=True)
    bar = rich_progress.Progress(
        "{task.description}",
        rich_progress.BarColumn(bar_width=None),
        "{task.fields[status]}",
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    )
    with bar:
        yield Control(ProgressBar(bar), log=note)


class ProgressBar:
    """Shows a bar on a terminal; elsewhere, a line now and then for the log."""

    def __init__(self, bar: rich_progress.Progress) -> None:
        self._bar = bar
        self._task: rich_progress.TaskID | None = None
        self._stage = ""
        self._seconds_at_last_line = 0.0

    def show(self, progress: Progress) -> None:
        """Move the bar, or print a line if one is due. Each stage gets a new bar."""
        if self._task is None or progress.stage != self._stage:
            self._task = self._begin_stage(progress)
        self._bar.update(self._task, completed=progress.rows, status=progress.in_words())
        if self._bar.disable and self._is_line_due(progress):
            self._seconds_at_last_line = progress.seconds
            note(f"{progress.stage}: {progress.in_words()}")

    def _begin_stage(self, progress: Progress) -> rich_progress.TaskID:
        if self._task is not None:
            self._bar.remove_task(self._task)
        self._stage = progress.stage
        self._seconds_at_last_line = progress.seconds
        return self._bar.add_task(progress.stage, total=progress.total_rows, status="")

    def _is_line_due(self, progress: Progress) -> bool:
        if not progress.rows_a_second:
            return False
        is_stage_done = progress.rows == progress.total_rows
        silent_seconds = progress.seconds - self._seconds_at_last_line
        return is_stage_done or silent_seconds > _SECONDS_BETWEEN_LINES


def _say_compiling() -> None:
    note("Compiling kernels for this machine. Later runs reuse them.")
