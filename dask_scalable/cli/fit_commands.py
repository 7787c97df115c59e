"""The commands that make a model or a cube.

Each one checks its output first, so that a bad one costs no scan. It saves the result while the
progress bar and the monitor are still up, and prints it when they are gone.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from dask_scalable.cli.command import Command
from dask_scalable.cli.options import (
    OptionValues,
    cluster_options,
    given_cluster_options,
    given_settings,
    job_options,
    json_option,
    monitor_options,
    output_option,
    setting_options,
)
from dask_scalable.cli.results import document_of, print_result
from dask_scalable.cli.save_job import job_text
from dask_scalable.cli.stderr import note
from dask_scalable.errors import InputError, without_secrets
from dask_scalable.settings import Settings

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model
    from dask_scalable.engine.context import RunContext
    from dask_scalable.engine.running.control import Control
    from dask_scalable.sources.storage.locations import Location

source_argument = click.argument("source", nargs=-1, required=True)


@click.command(
    cls=Command,
    help=(
        "Cluster SOURCE, in one scan if K is given. SOURCE is Parquet or CSV: a file, a folder or "
        "a glob."
    ),
    examples=[
        "dask-scalable fit flights.parquet -o flights.model",
        (
            "dask-scalable fit flights.parquet -o flights.model -k 20 "
            "--columns dep_delay,arr_delay,distance"
        ),
        (
            "dask-scalable fit s3://bucket/table/ -o s3://bucket/m -k 2..30 "
            "--checkpoint s3://bucket/m.checkpoint"
        ),
        (
            "dask-scalable fit postgresql://analyst@db/shop "
            '--sql "SELECT * FROM orders" -o orders.model'
        ),
    ],
)
@source_argument
@output_option("MODEL", "Where to write the model.")
@json_option
@job_options
@cluster_options
@setting_options("fit")
def fit(source: tuple[str, ...], **options: Any) -> None:
    """Do what `dask_scalable.fit` does, and save and print the model."""
    _run_new_job("fit", source, options)


@click.command(
    cls=Command,
    help="Build a small model of SOURCE that answers aggregate queries in SQL.",
    examples=[
        "dask-scalable cube flights.parquet -o flights.cube --size 100kB",
        (
            "dask-scalable cube flights.parquet -o delays.cube --columns origin,month,arr_delay "
            "--importance arr_delay=3"
        ),
        'dask-scalable cube retail.parquet -o retail.cube --measure revenue="Quantity * UnitPrice"',
    ],
)
@source_argument
@output_option("CUBE", "Where to write the cube.")
@json_option
@job_options
@cluster_options
@setting_options(
    "cube",
    importance="Columns' claims on resolution and on exact totals; 1 if not given.",
    sample="Rows that the mixture is grown on. By default up to 500,000.",
    refine="EM passes over the table, beyond the usual two passes.",
)
def cube(source: tuple[str, ...], **options: Any) -> None:
    """Do what `dask_scalable.build_cube` does, and save and print the cube."""
    _run_new_job("cube", source, options)


def _run_new_job(command: str, source: tuple[str, ...], options: OptionValues) -> None:
    """Run a "fit" or "cube" job on the source, and save and print its result."""
    # Bad settings are refused before the slow imports.
    settings = Settings.of(given_settings(options, command))
    from dask_scalable.api.jobs import run_and_wrap
    from dask_scalable.store.checkpoint_file import Job

    output = _ResultOutput(options, is_cube=command == "cube")
    with _job_context(options) as context:
        result = run_and_wrap(Job(command, (), settings), source, base=None, context=context)
        output.save(result)
    output.announce(result)


@click.command(
    cls=Command,
    help=(
        "Take into MODEL, or a cube, the files of SOURCE that it has not seen. Clusters keep their "
        "numbers."
    ),
    examples=[
        "dask-scalable update shop.model s3://bucket/orders/ -o shop.model",
        "dask-scalable update shop.model today.parquet -o shop.model --decay 0.98",
    ],
)
@click.argument("model")
@source_argument
@output_option("MODEL2", "Where to write the new model. It may be MODEL itself.")
@json_option
@job_options
@cluster_options
@setting_options("update")
def update(model: str, source: tuple[str, ...], **options: Any) -> None:
    """Do what `Model.update` or `Cube.update` does, and save and print the result."""
    from dask_scalable.api.jobs import run_and_wrap, unwrap
    from dask_scalable.api.loading import load
    from dask_scalable.engine.jobs import update_job
    from dask_scalable.sources.storage.locations import Location

    output = _ResultOutput(options, is_cube=_is_cube(model))
    base = load(model)
    job = update_job(unwrap(base), given_settings(options, "update"), str(Location.of(model)))
    with _job_context(options) as context:
        result = run_and_wrap(job, source, base, context)
        output.save(result)
    output.announce(result)


@click.command(
    cls=Command,
    help="Finish the job of CHECKPOINT, on any cluster. The result is that of an unbroken run.",
    examples=["dask-scalable resume s3://bucket/m.checkpoint -o s3://bucket/m"],
)
@click.argument("checkpoint")
@output_option("MODEL", "Where to write the model, or the cube.")
@json_option
@monitor_options
@cluster_options
def resume(**options: Any) -> None:
    """Do what `dask_scalable.resume` does, and save and print the result."""
    from dask_scalable.api.jobs import resume_job
    from dask_scalable.engine.resuming import read_checkpoint
    from dask_scalable.sources.storage.locations import Location

    job = read_checkpoint(Location.of(options["checkpoint"])).job
    updates_cube = job.base is not None and _is_cube(job.base)
    output = _ResultOutput(options, is_cube=job.command == "cube" or updates_cube)
    with _job_context(options) as context:
        result = resume_job(context)
        output.save(result)
    output.announce(result)


@click.command(
    cls=Command,
    help="Fit other models on MODEL's summary. Reads no data; options not given stay as they were.",
    examples=[
        "dask-scalable refit flights.model -o eight.model -k 8",
        "dask-scalable refit flights.model -o mixture.model --algorithm em",
    ],
)
@click.argument("model")
@output_option("MODEL2", "Where to write the new model.")
@json_option
@setting_options("refit", show_defaults=False)
def refit(model: str, **options: Any) -> None:
    """Do what `Model.refit` does, and save and print the new model."""
    from dask_scalable.api.loading import load_model
    from dask_scalable.engine.fitting.refit import refit as refit_clustering

    output = _ResultOutput(options, is_cube=False)
    with _showing_that_it_fits():
        base = load_model(model)
        clustering = refit_clustering(base._clustering, given_settings(options, "refit"))
        result = base._successor(clustering)
        output.save(result)
    output.announce(result)


@click.command(
    cls=Command,
    help=(
        "Join MODELS, or cubes, of different files. Reads no data; the first gives settings and "
        "cluster numbers."
    ),
    examples=["dask-scalable merge europe.model asia.model -o world.model"],
)
@click.argument("models", nargs=-1, required=True)
@output_option("MODEL2", "Where to write the joint model.")
@json_option
def merge(models: tuple[str, ...], **options: Any) -> None:
    """Do what `dask_scalable.merge` does, and save and print the result."""
    from dask_scalable.api.jobs import merge_all

    output = _ResultOutput(options, is_cube=_is_cube(models[0]))
    with _showing_that_it_fits():
        result = merge_all(models)
        output.save(result)
    output.announce(result)


COMMANDS = (fit, cube, update, resume, refit, merge)


def _is_cube(place: str) -> bool:
    """Return whether a stored file is a cube, reading only its start."""
    from dask_scalable.sources.storage.locations import Location
    from dask_scalable.store.files import CHECKPOINT, CUBE, MODEL, read_file

    kind, _start = read_file(Location.of(place), MODEL, CUBE, CHECKPOINT, is_whole=False)
    return kind is CUBE


class _ResultOutput:
    """The file named by -o. Making this checks that the result may be written there."""

    def __init__(self, options: OptionValues, *, is_cube: bool) -> None:
        from dask_scalable.sources.storage.locations import Location
        from dask_scalable.store.files import CUBE, MODEL, check_replaceable

        self._start_time = time.perf_counter()
        self._place = options["output"]
        self._as_json = options["as_json"]
        check_replaceable(Location.of(self._place), CUBE if is_cube else MODEL)

    def save(self, result: "Model | Cube") -> None:
        """Write the result. If a remote store fails, or another job came first, keep it aside."""
        from dask_scalable.store.lineage import Overtaken

        try:
            result.save(self._place)
        except (InputError, Overtaken) as problem:
            if isinstance(problem, Overtaken) or "://" in self._place:
                problem.add_note(self._keep_aside(result))
            raise

    def _keep_aside(self, result: "Model | Cube") -> str:
        """Write the result to the working folder, and return what to tell the user."""
        from dask_scalable.sources.storage.locations import Location
        from dask_scalable.store.files import rescue_path

        rescue = rescue_path(Location.of(self._place))
        try:
            result.save(rescue.url)
        except InputError:
            # The first error decides the exit status.
            return f"Nor could the result be kept in {rescue}."
        return f"The result is kept in {rescue}."

    def announce(self, result: "Model | Cube") -> None:
        """Print the saved result, where it is, and how long the command took."""
        document = document_of(result, is_for_programs=self._as_json)
        print_result(document, as_json=self._as_json)
        seconds = time.perf_counter() - self._start_time
        note(f"Wrote {without_secrets(self._place)} in {seconds:.1f} s")


@contextmanager
def _showing_that_it_fits() -> Iterator[None]:
    """Show the stage "Fitting" during work that reads no data, and so has no rows to count."""
    from dask_scalable.cli.progress import control_with_progress

    with control_with_progress() as control:
        control.begin("Fitting")
        yield


@contextmanager
def _job_context(options: OptionValues) -> Iterator["RunContext"]:
    """Yield the context of a job that reads data, with a progress bar and perhaps the monitor."""
    from dask_scalable.cli.progress import control_with_progress
    from dask_scalable.engine.context import RunContext
    from dask_scalable.sources.storage.locations import Location

    output = Location.of(options["output"])
    checkpoint = None if options["checkpoint"] is None else Location.of(options["checkpoint"])
    port = options["monitor_port"]
    with ExitStack() as stack:
        control = stack.enter_context(control_with_progress())
        if options["monitor"] or port is not None:
            stack.enter_context(_monitoring(control, port or 0, output, checkpoint))
        placement = given_cluster_options(options)
        yield RunContext(control, placement=placement, checkpoint=checkpoint, output=output)


@contextmanager
def _monitoring(
    control: "Control", port: int, output: "Location", checkpoint: "Location | None"
) -> Iterator[None]:
    """Serve the monitor of the current command while the block runs."""
    from dask_scalable.monitor.server import serving
    from dask_scalable.monitor.view import Monitor

    ctx = click.get_current_context()

    def job_file(changed_settings: Mapping[str, Any]) -> str:
        """Return the command as a job file that runs without the monitor."""
        without_monitor = {"monitor": None, "monitor_port": None}
        if ctx.info_name == "resume":
            # This command takes no settings.
            return job_text(ctx, without_monitor)
        return job_text(ctx, {**changed_settings, **without_monitor})

    file_name = str(output).split("/")[-1]
    places = [output] if checkpoint is None else [output, checkpoint]
    monitor = Monitor(control, f"{ctx.info_name} {file_name}", places, job_file)
    with serving(monitor, port, note):
        yield
