"""Progress, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from dask_scalable.cli.stderr import note
from dask_scalable.engine.running.control import Control
from dask_scalable.history import Progress
from dask_scalable.kernels.compile import on_first_compile

_SECONDS_BETWEEN_LINES = 10


class ProgressBar:
    """A bar on a terminal; elsewhere, a line now and then for the log."""

    def __init__(self, bar: bars.Progress) -> None:
        self._bar, self._stage, self._last_line = bar, "", 0.0
        self._task: bars.TaskID | None = None

    def show(self, progress: Progress) -> None:
        if self._task is None or progress.stage != self._stage:
            if self._task is not None:
                self._bar.remove_task(self._task)
            self._stage, self._last_line = progress.stage, progress.seconds
            self._task = self._bar.add_task(progress.stage, total=progress.total_rows, status="")
        self._bar.update(self._task, completed=progress.rows, status=progress.in_words())
        is_due = (
            progress.rows == progress.total_rows
            or progress.seconds - self._last_line > _SECONDS_BETWEEN_LINES
        )
        if self._bar.disable and progress.rows_a_second and is_due:
            self._last_line = progress.seconds
            note(f"{progress.stage}: {progress.in_words()}")


@contextmanager
def shown_control() -> Iterator[Control]:
    on_first_compile(_say_compiling)
    console = Console(stderr=True)
    columns = "{task.description}", bars.BarColumn(bar_width=None), "{task.fields[status]}"
    with bars.Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        yield Control(ProgressBar(bar), note)


def _say_compiling() -> None:
    note("Compiling kernels for this machine. Later runs reuse them.")
