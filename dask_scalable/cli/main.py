"""The commands."""

import json
import os
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from dask_scalable import __version__
from dask_scalable.cli.notes import note
from dask_scalable.cli.options import (
    Command,
    cluster_options,
    given_settings,
    json_option,
    output_option,
    selection_options,
    setting_options,
)
from dask_scalable.errors import InputError, without_secrets
from dask_scalable.settings import CHOICE, COMPRESSION, CUBE_SETTINGS, MODELS, RESOURCES, TABLE, Settings, names_in

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dask-scalable")
def commands() -> None:
    """Cluster a Parquet table that is too big for memory, in one scan.

    \b
      dask-scalable fit flights.parquet -o flights.model -k 20
      dask-scalable show flights.model
      dask-scalable predict flights.model flights.parquet -o labelled/

    Locations are paths or fsspec URLs, such as s3://bucket/table/.
    """


@commands.command(cls=Command)
@click.argument("source", nargs=-1, required=True)
@output_option("MODEL", "Where to write the model.")
@json_option
@cluster_options
@setting_options(names_in(MODELS, TABLE, CHOICE, RESOURCES, COMPRESSION))
def fit(
    source: tuple[str, ...], output: str, as_json: bool, scheduler: str | None, workers: int | None, **options: Any
) -> None:
    """Cluster SOURCE, in one scan if K is given. SOURCE is a Parquet file, a folder or a glob.

    \b
      dask-scalable fit flights.parquet -o flights.model
      dask-scalable fit flights.parquet -o flights.model -k 20 --columns dep_delay,arr_delay,distance
      dask-scalable fit s3://bucket/table/ -o s3://bucket/m -k 2..30 --algorithm kmeans,em
    """
    settings = Settings.of(given_settings(options))
    from dask_scalable.api.model import Model
    from dask_scalable.cli.progress import progress_display
    from dask_scalable.engine.fit import fit_table
    from dask_scalable.engine.passes import running
    from dask_scalable.sources.memory import open_table

    began = time.perf_counter()
    _check_output(output)
    table = open_table(source)
    with progress_display() as progress, running(scheduler, workers, progress) as runner:
        model = Model(fit_table(table, settings, runner))
    _save_and_print(model, output, as_json, began)


@commands.command(cls=Command)
@click.argument("model")
@output_option("MODEL2", "Where to write the new model.")
@json_option
@setting_options(names_in(MODELS, CHOICE), show_defaults=False)
def refit(model: str, output: str, as_json: bool, **options: Any) -> None:
    """Fit other models on MODEL's summary. Reads no data; options not given stay as they were.

    \b
      dask-scalable refit flights.model -o eight.model -k 8
      dask-scalable refit flights.model -o mixture.model --algorithm em
    """
    from dask_scalable.api.loading import load_model
    from dask_scalable.cli.progress import progress_display

    began = time.perf_counter()
    _check_output(output)
    with progress_display() as progress:
        progress.begin("Fitting", None)
        refitted = load_model(model).refit(**given_settings(options))
    _save_and_print(refitted, output, as_json, began)


@commands.command(cls=Command)
@click.argument("model")
@json_option
@selection_options
def show(model: str, as_json: bool, number: int | None, k: int | None, algorithm: str | None) -> None:
    """Print a model's clusters and the comparison of its models, or a cube's accuracy.

    \b
      dask-scalable show flights.model
      dask-scalable show sweep.model -k 8 --json
    """
    _print(_selected(model, number, k, algorithm), as_json)


@commands.command(cls=Command)
@click.argument("model")
@click.argument("source", nargs=-1, required=True)
@output_option("FOLDER", "A new or empty folder for the labelled rows.")
@json_option
@selection_options
@cluster_options
def predict(
    model: str,
    source: tuple[str, ...],
    output: str,
    as_json: bool,
    number: int | None,
    k: int | None,
    algorithm: str | None,
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Label every row of SOURCE with its cluster.

    Writes Parquet files with the input's columns and `cluster`, and `distance` for K-means or `probability`
    and `log_density` for a mixture.

    \b
      dask-scalable predict flights.model flights.parquet -o labelled/
    """
    from dask_scalable.api.loading import load_model
    from dask_scalable.cli.progress import progress_display
    from dask_scalable.engine.passes import running
    from dask_scalable.engine.predict import Predictor, added_names, write_predictions
    from dask_scalable.sources.locations import Location
    from dask_scalable.sources.memory import open_table

    predictor = Predictor.of(load_model(model).select(number, k=k, algorithm=algorithm)._clustering)
    table, folder = open_table(source), Location.of(output)
    with progress_display() as progress, running(scheduler, workers, progress) as runner:
        counts, notes = write_predictions(table, predictor, folder, runner)
    for text in notes:
        note(f"Note: {text}")
    added = ", ".join(added_names(predictor, table.schema).values())
    note(f"Wrote {counts.sum():,} rows with {added} to {without_secrets(output)}")
    if as_json:
        click.echo(
            json.dumps({"rows": int(counts.sum()), "counts": counts.tolist(), "output": str(folder), "notes": notes})
        )


@commands.command(cls=Command)
@click.argument("source", nargs=-1, required=True)
@output_option("CUBE", "Where to write the cube.")
@json_option
@cluster_options
@setting_options(
    CUBE_SETTINGS,
    importance="Columns' claims on resolution; 1 if not given.",
    sample="Rows that the mixture is grown on. By default up to 500,000.",
    refine="EM passes over the table, beyond the usual two passes.",
)
def cube(
    source: tuple[str, ...], output: str, as_json: bool, scheduler: str | None, workers: int | None, **options: Any
) -> None:
    """Build a small model of SOURCE that answers COUNT, SUM and AVG queries.

    \b
      dask-scalable cube flights.parquet -o flights.cube --size 100kB
      dask-scalable cube flights.parquet -o delays.cube --columns origin,month,arr_delay --importance arr_delay=3
    """
    settings = Settings.for_cube(given_settings(options))
    from dask_scalable.api.cube import Cube
    from dask_scalable.cli.progress import progress_display
    from dask_scalable.engine.cube import cube_of
    from dask_scalable.engine.passes import running
    from dask_scalable.sources.memory import open_table

    began = time.perf_counter()
    _check_output(output, is_cube=True)
    table = open_table(source)
    with progress_display() as progress, running(scheduler, workers, progress) as runner:
        built = Cube(cube_of(table, settings, runner))
    _save_and_print(built, output, as_json, began)


@commands.command(cls=Command)
@click.argument("model", metavar="CUBE|MODEL")
@click.argument("sql")
@click.option("--verify", metavar="SOURCE", help="Read this table too, and print the true answers.")
@click.option("--clusters-only", is_flag=True, help="Answer from a model's K clusters, not from its summary.")
@json_option
@selection_options
@cluster_options
def query(
    model: str,
    sql: str,
    verify: str | None,
    clusters_only: bool,
    as_json: bool,
    number: int | None,
    k: int | None,
    algorithm: str | None,
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Estimate COUNT, SUM and AVG, with 95% intervals, without the data.

    \b
      dask-scalable query flights.cube "SELECT count(*) FROM t WHERE distance > 1000 AND dep_delay > 60"
      dask-scalable query flights.cube "SELECT origin, avg(arr_delay) FROM t GROUP BY origin" --verify flights.parquet
      dask-scalable query flights.model "SELECT cluster, count(*) FROM t WHERE dep_delay > 60 GROUP BY cluster"
    """
    from dask_scalable.cli.answers import answer_document, print_answer

    stored: Any = _selected(model, number, k, algorithm, clusters_only)
    answerer = stored._answerer(True) if clusters_only else stored._answerer()
    if verify is None:
        found = answerer.answer(sql)
    else:
        from dask_scalable.cli.progress import progress_display
        from dask_scalable.engine.passes import running

        with progress_display() as progress, running(scheduler, workers, progress) as runner:
            found = answerer.verified(sql, verify, None, runner)
    if as_json:
        click.echo(json.dumps(answer_document(found), indent=1, allow_nan=False))
    else:
        print_answer(found)
    for text in answerer.notes():
        note(f"Note: {text}")


def _selected(
    location: str, number: int | None, k: int | None, algorithm: str | None, needs_clusters: bool = False
) -> "Model | Cube":
    from dask_scalable.api.loading import load, load_model

    if needs_clusters or (number, k, algorithm) != (None, None, None):
        return load_model(location).select(number, k=k, algorithm=algorithm)
    return load(location)


def _check_output(output: str, is_cube: bool = False) -> None:
    from dask_scalable.sources.locations import Location
    from dask_scalable.store.files import CUBE, MODEL, check_replaceable

    check_replaceable(Location.of(output), CUBE if is_cube else MODEL)


def _save_and_print(result: "Model | Cube", output: str, as_json: bool, began: float) -> None:
    result.save(output)
    _print(result, as_json)
    note(f"Wrote {without_secrets(output)} in {time.perf_counter() - began:.1f} s")


def _print(result: "Model | Cube", as_json: bool) -> None:
    from dask_scalable.cli.answers import print_cube
    from dask_scalable.cli.tables import print_model

    document = result.describe()
    if as_json:
        click.echo(json.dumps(document, indent=1, allow_nan=False))
    else:
        (print_cube if document["kind"] == "cube" else print_model)(document)
    for text in document["notes"]:
        note(f"Note: {text}")


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    try:
        commands(arguments, prog_name="dask-scalable")
    except Exception as problem:
        if os.environ.get("DASK_SCALABLE_DEBUG"):
            raise
        if isinstance(problem, InputError):
            note(f"Error: {problem}")
            sys.exit(2)
        cause = without_secrets(f"{type(problem).__name__}: {problem}")
        note(f"Failed: {cause}\nSet DASK_SCALABLE_DEBUG=1 to see where.")
        sys.exit(1)
