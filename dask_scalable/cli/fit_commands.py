"""The commands that make a model or a cube."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from dask_scalable.cli.command import Command
from dask_scalable.cli.options import (
    cluster_options,
    cluster_options_of,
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
    from dask_scalable.engine.jobs import RunContext

sources = click.argument("source", nargs=-1, required=True)


@click.command(cls=Command)
@sources
@output_option("MODEL", "Where to write the model.")
@json_option
@job_options
@cluster_options
@setting_options("fit")
def fit(source: tuple[str, ...], **options: Any) -> None:
    """Cluster SOURCE, in one scan if K is given. SOURCE is Parquet or CSV: a file, a folder or a glob.

    \b
      dask-scalable fit flights.parquet -o flights.model
      dask-scalable fit flights.parquet -o flights.model -k 20 --columns dep_delay,arr_delay,distance
      dask-scalable fit s3://bucket/table/ -o s3://bucket/m -k 2..30 --checkpoint s3://bucket/m.checkpoint
      dask-scalable fit postgresql://analyst@db/shop --sql "SELECT * FROM orders" -o orders.model
    """
    _read("fit", source, options)


@click.command(cls=Command)
@sources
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
    """Build a small model of SOURCE that answers aggregate queries in SQL.

    \b
      dask-scalable cube flights.parquet -o flights.cube --size 100kB
      dask-scalable cube flights.parquet -o delays.cube --columns origin,month,arr_delay --importance arr_delay=3
      dask-scalable cube retail.parquet -o retail.cube --measure revenue="Quantity * UnitPrice"
    """
    _read("cube", source, options)


@click.command(cls=Command)
@click.argument("model")
@sources
@output_option("MODEL2", "Where to write the new model. It may be MODEL itself.")
@json_option
@job_options
@cluster_options
@setting_options("update")
def update(model: str, source: tuple[str, ...], **options: Any) -> None:
    """Take into MODEL, or a cube, the files of SOURCE that it has not seen. Clusters keep their numbers.

    \b
      dask-scalable update shop.model s3://bucket/orders/ -o shop.model
      dask-scalable update shop.model today.parquet -o shop.model --decay 0.98
    """
    from dask_scalable.api.jobs import base_of, result_of
    from dask_scalable.api.loading import load
    from dask_scalable.engine.jobs import update_job
    from dask_scalable.sources.storage.locations import Location

    with _saving(options, _is_cube(model)) as save:
        base = base_of(load(model))
        job = update_job(base, given_settings(options, "update"), str(Location.of(model)))
        with _run_context(options) as given:
            save(result_of(job, source, base, given))


@click.command(cls=Command)
@click.argument("checkpoint")
@output_option("MODEL", "Where to write the model, or the cube.")
@json_option
@monitor_options
@cluster_options
def resume(**options: Any) -> None:
    """Finish the job of CHECKPOINT, on any cluster. The result is that of an unbroken run.

    \b
      dask-scalable resume s3://bucket/m.checkpoint -o s3://bucket/m
    """
    from dask_scalable.api.jobs import resumed
    from dask_scalable.engine.jobs import read_checkpoint
    from dask_scalable.sources.storage.locations import Location

    job = read_checkpoint(Location.of(options["checkpoint"])).job
    is_cube = job.command == "cube" or (job.base is not None and _is_cube(job.base))
    with _saving(options, is_cube) as save, _run_context(options) as given:
        save(resumed(given))


@click.command(cls=Command)
@click.argument("model")
@output_option("MODEL2", "Where to write the new model.")
@json_option
@setting_options("refit", show_defaults=False)
def refit(model: str, **options: Any) -> None:
    """Fit other models on MODEL's summary. Reads no data; options not given stay as they were.

    \b
      dask-scalable refit flights.model -o eight.model -k 8
      dask-scalable refit flights.model -o mixture.model --algorithm em
    """
    from dask_scalable.api.loading import load_model
    from dask_scalable.engine.fitting import fit as fitting

    with _saving(options) as save, _fitting():
        base = load_model(model)
        save(type(base)(fitting.refit(base._clustering, given_settings(options, "refit"))))


@click.command(cls=Command)
@click.argument("models", nargs=-1, required=True)
@output_option("MODEL2", "Where to write the joint model.")
@json_option
def merge(models: tuple[str, ...], **options: Any) -> None:
    """Join MODELS, or cubes, of different files. Reads no data; the first gives settings and cluster numbers.

    \b
      dask-scalable merge europe.model asia.model -o world.model
    """
    from dask_scalable.api import jobs

    with _saving(options, _is_cube(models[0])) as save, _fitting():
        save(jobs.merge_all(models))


def _is_cube(place: str) -> bool:
    from dask_scalable.sources.storage.locations import Location
    from dask_scalable.store.files import CHECKPOINT, CUBE, MODEL, read_file

    return read_file(Location.of(place), MODEL, CUBE, CHECKPOINT, is_whole=False)[0] is CUBE


def _read(command: str, source: tuple[str, ...], options: dict[str, Any]) -> None:
    settings = Settings.of(given_settings(options, command))
    from dask_scalable.api.jobs import result_of
    from dask_scalable.store.checkpoint_file import Job

    with _saving(options, command == "cube") as save, _run_context(options) as given:
        save(result_of(Job(command, (), settings), source, None, given))


@contextmanager
def _saving(
    options: dict[str, Any], is_cube: bool = False
) -> Iterator[Callable[["Model | Cube"], None]]:
    """Checks the output first, and prints the result last."""
    from dask_scalable.sources.storage.locations import Location
    from dask_scalable.store.files import CUBE, MODEL, check_replaceable, rescue_path

    began, output, saved = time.perf_counter(), options["output"], []
    check_replaceable(Location.of(output), CUBE if is_cube else MODEL)

    def save(result: "Model | Cube") -> None:
        try:
            result.save(output)
        except InputError as problem:
            if "://" in output:
                result.save((kept := rescue_path(Location.of(output))).url)
                problem.add_note(f"The result is kept in {kept}.")
            raise
        saved.append(result)

    yield save
    print_result(document_of(saved[0], options["as_json"]), options["as_json"])
    note(f"Wrote {without_secrets(output)} in {time.perf_counter() - began:.1f} s")


@contextmanager
def _fitting() -> Iterator[None]:
    from dask_scalable.cli.progress import shown_control

    with shown_control() as control:
        control.begin("Fitting")
        yield


@contextmanager
def _run_context(options: dict[str, Any]) -> Iterator["RunContext"]:
    from dask_scalable.cli.progress import shown_control
    from dask_scalable.engine.jobs import RunContext
    from dask_scalable.sources.storage.locations import Location

    checkpoint = None if options["checkpoint"] is None else Location.of(options["checkpoint"])
    with ExitStack() as stack:
        control, output = stack.enter_context(shown_control()), Location.of(options["output"])
        if options["monitor"] or options["monitor_port"] is not None:
            from dask_scalable.monitor.server import serving
            from dask_scalable.monitor.view import Monitor

            ctx, unwatched = click.get_current_context(), {"monitor": None, "monitor_port": None}
            monitor = Monitor(
                control,
                f"{ctx.info_name} {str(output).rpartition('/')[2]}",
                [output, *filter(None, [checkpoint])],
                lambda changes: job_text(
                    ctx, {**({} if ctx.info_name == "resume" else changes), **unwatched}
                ),
            )
            stack.enter_context(serving(monitor, options["monitor_port"] or 0, note))
        yield RunContext(control, None, cluster_options_of(options), checkpoint, output)


COMMANDS = (fit, cube, update, resume, refit, merge)
