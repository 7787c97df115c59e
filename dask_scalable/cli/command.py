"""What all commands share: help by section, --save-job, and ending without a traceback."""

import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from dask_scalable.cli.options import CLUSTER_SECTION, COMMON_SECTION
from dask_scalable.cli.save_job import save_job
from dask_scalable.cli.stderr import note
from dask_scalable.errors import Failure, InputError, spell_for_shell, without_secrets
from dask_scalable.escaping import printable

_DEFAULT_SECTION = "Options"
_DEBUG_VARIABLE = "DASK_SCALABLE_DEBUG"
_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2


class BaseCommand(click.Command):
    """A command whose help has examples and sections, and whose errors take one line."""

    def __init__(self, *arguments: Any, examples: Sequence[str], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        example_lines = "\n".join(f"  {example}" for example in examples)
        # click does not rewrap a paragraph that starts with \b.
        self.help = f"{self.help}\n\n\b\n{example_lines}"

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the options by section: the general and common ones first, the cluster's last."""
        sections: dict[str, list[Any]] = {_DEFAULT_SECTION: [], COMMON_SECTION: []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                section = getattr(parameter, "section", _DEFAULT_SECTION)
                sections.setdefault(section, []).append(record)
        sections[CLUSTER_SECTION] = sections.pop(CLUSTER_SECTION, [])
        for section, records in sections.items():
            if records:
                with formatter.section(section):
                    formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments, and complain of them in harmless words."""
        with _harmless_complaints():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Perform the command, and turn an error or a signal into a message and an exit status."""
        with _harmless_complaints(), _ending_cleanly():
            return self.perform(ctx)

    def perform(self, ctx: click.Context) -> Any:
        """Call the command's function."""
        return super().invoke(ctx)


class Command(BaseCommand):
    """A command that a job file can hold, and that --save-job writes as one."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        help_text = "Write this command as a job file for `run`, instead of running it."
        self.params.append(click.Option(["--save-job"], metavar="JOB.toml", help=help_text))

    def perform(self, ctx: click.Context) -> Any:
        """Call the command's function or, with --save-job, only write the job file."""
        place = ctx.params.pop("save_job")
        if place is None:
            return super().perform(ctx)
        save_job(ctx, place)
        shown_place = without_secrets(place)
        note(f"Wrote {shown_place}. Start it with: dask-scalable run {shown_place}")
        return None


class Commands(click.Group):
    """The group of all commands."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        """Find the command, or complain in harmless words of what stands in its place."""
        with _harmless_complaints():
            return super().resolve_command(ctx, args)


@contextmanager
def _harmless_complaints() -> Iterator[None]:
    """Mask and escape click's own messages, which repeat what the user typed."""
    try:
        yield
    except click.UsageError as problem:
        message = printable(without_secrets(problem.format_message()))
        raise click.UsageError(message, problem.ctx) from None


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """End the program with a short message if the block fails, unless the user is debugging."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    is_debugging = bool(os.environ.get(_DEBUG_VARIABLE))
    if not is_debugging:
        # Dask and the stores' clients log tracebacks of failures that are told here in one line.
        logging.disable()
    with _signals_as_interrupts():
        try:
            yield
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            # click deals with these itself.
            raise
        except (Exception, KeyboardInterrupt) as problem:
            if is_debugging:
                raise
            for line in [*_explain(problem), *getattr(problem, "__notes__", ())]:
                note(without_secrets(line))
            is_bad_input = isinstance(problem, InputError) and not isinstance(problem, Failure)
            sys.exit(_EXIT_BAD_INPUT if is_bad_input else _EXIT_FAILURE)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Raise KeyboardInterrupt on SIGINT and SIGTERM, so that a job can leave its checkpoint."""

    def interrupt(*_: Any) -> None:
        raise KeyboardInterrupt

    earlier_handlers = {}
    # Python lets only the main thread set handlers.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier_handlers[number] = signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def _explain(problem: BaseException) -> list[str]:
    """Return the lines that the user is told in place of a traceback."""
    if isinstance(problem, KeyboardInterrupt):
        return ["Interrupted."]
    if isinstance(problem, InputError | Failure):
        return [f"Error: {spell_for_shell(problem.template)}"]
    if isinstance(problem, MemoryError):
        return ["Error: out of memory. Give --memory, or fewer columns, clusters or --cells."]
    return [
        f"Failed: {type(problem).__name__}: {problem}",
        f"Set {_DEBUG_VARIABLE}=1 to see where.",
    ]
