"""What all commands share: help by section, --save-job, and ending without a traceback."""

import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import click

from dask_scalable.cli.save_job import save_job
from dask_scalable.cli.stderr import note
from dask_scalable.errors import Failure, InputError, for_shell, without_secrets


class BaseCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = [
            (getattr(p, "section", "Options"), p.get_help_record(ctx)) for p in self.get_params(ctx)
        ]
        order = list(
            dict.fromkeys(
                [
                    "Options",
                    "Common",
                    *(section for section, _ in shown if section != "Cluster"),
                    "Cluster",
                ]
            )
        )
        shown.sort(key=lambda entry: order.index(entry[0]))
        for section, entries in groupby(shown, key=lambda entry: entry[0]):
            with formatter.section(section):
                formatter.write_dl([record for _, record in entries if record])

    def invoke(self, ctx: click.Context) -> Any:
        with _ending_cleanly():
            return self.perform(ctx)

    def perform(self, ctx: click.Context) -> Any:
        return super().invoke(ctx)


class Command(BaseCommand):
    """One that a job file can hold."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        text = "Write this command as a job file for `run`, instead of running it."
        self.params.append(click.Option(["--save-job"], metavar="JOB.toml", help=text))

    def perform(self, ctx: click.Context) -> Any:
        if (location := ctx.params.pop("save_job")) is None:
            return super().perform(ctx)

        save_job(ctx, location)
        return note(
            f"Wrote {without_secrets(location)}. Start it with: dask-scalable run {without_secrets(location)}"
        )


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, _interrupt)
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main
    }
    # Dask and the stores' clients log tracebacks of failures that are told here in one line.
    if not os.environ.get("DASK_SCALABLE_DEBUG"):
        logging.disable()
    try:
        yield
    except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
        raise
    except (Exception, KeyboardInterrupt) as problem:
        if os.environ.get("DASK_SCALABLE_DEBUG"):
            raise
        note(without_secrets("\n".join([_told(problem), *getattr(problem, "__notes__", ())])))
        sys.exit(2 if isinstance(problem, InputError) and not isinstance(problem, Failure) else 1)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _told(problem: BaseException) -> str:
    if isinstance(problem, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(problem, InputError | Failure):
        return f"Error: {for_shell(problem.template)}"
    if isinstance(problem, MemoryError):
        return "Error: out of memory. Give --memory, or fewer columns, clusters or --cells."
    return f"Failed: {type(problem).__name__}: {problem}\nSet DASK_SCALABLE_DEBUG=1 to see where."
