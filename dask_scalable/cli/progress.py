"""Progress, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from dask_scalable.cli.notes import note
from dask_scalable.engine.control import Control
from dask_scalable.history import Pace
from dask_scalable.kernels.compile import on_first_compile

_SECONDS_BETWEEN_LINES = 10


class Display:
    """A bar on a terminal; elsewhere, a line now and then for the log."""

    def __init__(self, bar: bars.Progress) -> None:
        self._bar, self._stage, self._last_line = bar, "", 0.0
        self._task: bars.TaskID | None = None

    def show(self, pace: Pace) -> None:
        if self._task is None or pace.stage != self._stage:
            if self._task is not None:
                self._bar.remove_task(self._task)
            self._stage, self._last_line = pace.stage, pace.seconds
            self._task = self._bar.add_task(pace.stage, total=pace.total_rows, status="")
        self._bar.update(self._task, completed=pace.rows, status=pace.in_words())
        is_due = pace.rows == pace.total_rows or pace.seconds - self._last_line > _SECONDS_BETWEEN_LINES
        if self._bar.disable and pace.rows_a_second and is_due:
            self._last_line = pace.seconds
            note(f"{pace.stage}: {pace.in_words()}")


@contextmanager
def shown_control() -> Iterator[Control]:
    on_first_compile(_say_compiling)
    console = Console(stderr=True)
    columns = "{task.description}", bars.BarColumn(bar_width=None), "{task.fields[status]}"
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        yield Control(Display(bar), note)


def _say_compiling() -> None:
    note("Compiling kernels for this machine. Later runs reuse them.")
