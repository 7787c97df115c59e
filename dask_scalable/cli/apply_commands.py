"""The commands that use a stored model or cube."""

from typing import TYPE_CHECKING, Any

import click

from dask_scalable.cli.command import Command
from dask_scalable.cli.options import (
    cluster_options,
    cluster_options_of,
    given_settings,
    json_option,
    output_option,
    selection_options,
    setting_options,
)
from dask_scalable.cli.results import document_of, print_csv, print_json, print_result
from dask_scalable.cli.stderr import note
from dask_scalable.errors import InputError, for_shell, without_secrets

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model


@click.command(cls=Command)
@click.argument("file", metavar="MODEL|CUBE|CHECKPOINT")
@json_option
@click.option(
    "--csv", "as_csv", is_flag=True, help="Print the clusters' profiles as CSV, a row for each."
)
@selection_options
def show(file: str, as_csv: bool, **options: Any) -> None:
    """Print a model's clusters, a cube's accuracy, or a job's status and best clusters so far.

    \b
      dask-scalable show flights.model
      dask-scalable show sweep.model -k 8 --json
    """
    from dask_scalable.api.loading import opened

    stored, status = opened(file)
    document: dict[str, Any] = {"kind": "checkpoint", "notes": []}
    if stored is not None:
        document = document_of(
            _selected(stored, file, options, as_csv), options["as_json"] or as_csv
        )
    if not as_csv:
        print_result(
            document | ({} if status is None else {"status": status.describe()}),
            options["as_json"],
            True,
        )
    elif stored is None or options["as_json"]:
        raise InputError(
            "--csv needs a model with clusters, and goes without --json. Leave it out."
        )
    else:
        from dask_scalable.describe.profiles import as_columns

        print_csv(as_columns(document))


@click.command(cls=Command)
@click.argument("file", metavar="MODEL|CUBE|CHECKPOINT")
@output_option("REPORT.html", "Where to write the report.")
@click.option("--title", help="By default, the model's file name.")
@click.option(
    "--raw-rows", type=click.Choice(["keep", "drop"]), help="drop shows no single row, for sharing."
)
@click.option("--save-model", metavar="MODEL2", help="Also write the model as it is reported.")
@selection_options
def report(
    file: str,
    output: str,
    title: str | None,
    raw_rows: str | None,
    save_model: str | None,
    **options: Any,
) -> None:
    """Write one HTML file that explains the clusters, or a cube's accuracy. It works offline.

    \b
      dask-scalable report flights.model -o flights.html
      dask-scalable report flights.model -o shared.html --raw-rows drop --save-model shared.model
    """
    from dask_scalable.api.loading import load

    stored: Any = _selected(load(file), file, options, needs_clusters=save_model is not None)
    if raw_rows == "drop" and hasattr(stored, "without_rows"):
        stored = stored.without_rows()
    stored.report(output, title=title or without_secrets(file).rstrip("/").rpartition("/")[2])
    if save_model is not None:
        stored.save(save_model)
    note(f"Wrote {' and '.join(without_secrets(place) for place in (output, save_model) if place)}")


@click.command(cls=Command)
@click.argument("file", metavar="MODEL")
@click.argument("source", nargs=-1, required=True)
@output_option("FOLDER", "A new or empty folder for the labelled rows.")
@click.option(
    "--partition-by-cluster", is_flag=True, help="Write each cluster's rows to a folder cluster=N."
)
@json_option
@selection_options
@cluster_options
@setting_options("predict")
def predict(
    file: str, source: tuple[str, ...], output: str, partition_by_cluster: bool, **options: Any
) -> None:
    """Label every row of SOURCE with its cluster.

    Writes Parquet files with the input's columns, `cluster`, `outlier_score`, and `distance` for K-means or
    `probability` and `log_density` for a mixture.

    \b
      dask-scalable predict flights.model flights.parquet -o labelled/
    """
    from dask_scalable.api.loading import load
    from dask_scalable.cli.progress import shown_control
    from dask_scalable.engine.jobs import RunContext

    model: Any = _selected(load(file), file, options, needs_clusters=True)
    given, step = given_settings(options, "predict"), click.get_current_context().meta.get("step")
    with shown_control() as control:
        context = RunContext(control, None, cluster_options_of(options))
        written = model._write(source, output, partition_by_cluster, given, context, step)
    if options["as_json"]:
        print_json(written)


@click.command(cls=Command)
@click.argument("file", metavar="CUBE|MODEL")
@click.argument("query", metavar="SQL")
@click.option("--verify", metavar="SOURCE", help="Read this table too, and print the true answers.")
@click.option(
    "--clusters-only", is_flag=True, help="Answer from a model's K clusters, not from its summary."
)
@json_option
@selection_options
@cluster_options
def query(file: str, query: str, verify: str | None, clusters_only: bool, **options: Any) -> None:
    """Estimate counts, sums, means, quantiles and more, with 95% intervals, without the data.

    \b
      dask-scalable query flights.cube "SELECT count(*) FROM t WHERE distance > 1000 AND dep_delay > 60"
      dask-scalable query flights.cube "SELECT origin, avg(arr_delay) FROM t GROUP BY origin" --verify flights.parquet
      dask-scalable query flights.model "SELECT cluster, count(*) FROM t WHERE dep_delay > 60 GROUP BY cluster"
    """
    from dask_scalable.api.loading import load
    from dask_scalable.cli.answers import answer_document, print_answer

    stored: Any = _selected(load(file), file, options, clusters_only)
    engine = stored._query_engine(True) if clusters_only else stored._query_engine()
    if verify is None:
        found = engine.answer(query)
    else:
        from dask_scalable.cli.progress import shown_control
        from dask_scalable.engine.running.passes import running

        with shown_control() as control, running(cluster_options_of(options), control) as runner:
            found = engine.verified(query, verify, None, runner)
    if options["as_json"]:
        print_json(answer_document(found))
    else:
        print_answer(found)
    for text in engine.notes(found):
        note(f"Note: {for_shell(text)}")


@click.command("sql", cls=Command)
@click.argument("file", metavar="MODEL")
@click.option(
    "--dialect",
    default="duckdb",
    show_default=True,
    help="Any that sqlglot knows, such as postgres.",
)
@selection_options
def export_sql(file: str, dialect: str, **options: Any) -> None:
    """Print a SQL expression that gives each row's cluster.

    \b
      dask-scalable sql flights.model --dialect postgres > cluster.sql
    """
    from dask_scalable.api.loading import load

    model: Any = _selected(load(file), file, options, needs_clusters=True)
    click.echo(model.to_sql(dialect))


@click.command(cls=Command)
@click.argument("file", metavar="MODEL")
@output_option("FILE", "A new file that ends in .npy or .parquet.")
@selection_options
def centers(file: str, output: str, **options: Any) -> None:
    """Write the centres for other programs, such as a vector index.

    \b
      dask-scalable centers tokens.model -o centers.npy
    """
    from dask_scalable.api.loading import load

    model: Any = _selected(load(file), file, options, needs_clusters=True)
    model.save_centers(output)
    note(f"Wrote {without_secrets(output)}")


def _selected(
    stored: "Model | Cube", file: str, options: dict[str, Any], needs_clusters: bool = False
) -> "Model | Cube":
    from dask_scalable.api.loading import as_model

    number, k, algorithm = (options[name] for name in ("model", "k", "algorithm"))
    if needs_clusters or (number, k, algorithm) != (None, None, None):
        return as_model(stored, file).select(number, k=k, algorithm=algorithm)
    return stored


COMMANDS = (show, report, predict, query, export_sql, centers)
