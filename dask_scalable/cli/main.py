"""The program: its group of commands, and its entry point."""

import atexit
import gc

import click

from dask_scalable.cli import apply_commands, fit_commands, job_files
from dask_scalable.cli.command import Commands
from dask_scalable.version import __version__

# click does not rewrap a paragraph that starts with \b.
_HELP = """Cluster a table that is too big for memory, in one scan.

\b
  dask-scalable fit flights.parquet -o flights.model -k 20
  dask-scalable show flights.model
  dask-scalable predict flights.model flights.parquet -o labelled/

Locations are paths or fsspec URLs, such as s3://bucket/table/.
"""
_NEW_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@click.group(
    "scalable",
    cls=Commands,
    help=_HELP,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="dask-scalable")
def commands() -> None:
    """Hold all commands. Dask's own command line also has this group, as `dask scalable`."""


for command in (*fit_commands.COMMANDS, *apply_commands.COMMANDS, job_files.run):
    commands.add_command(command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0 when done, 2 for bad input or usage, and 1 for anything else.

    Without `arguments`, it takes those of the process.
    """
    owns_the_process = arguments is None
    if owns_the_process:
        # Imports make most objects, and these stay. Searching them for garbage would take a tenth
        # of a short run.
        gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    commands(arguments, prog_name="dask-scalable")
