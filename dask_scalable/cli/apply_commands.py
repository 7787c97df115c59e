"""The commands that use a stored model or cube."""

import sys
from typing import TYPE_CHECKING, Any, cast

import click

from dask_scalable.cli.command import Command
from dask_scalable.cli.options import (
    OptionValues,
    cluster_options,
    given_cluster_options,
    given_settings,
    json_option,
    output_option,
    selection_options,
    setting_options,
)
from dask_scalable.cli.results import (
    CURRENT_STEP,
    Document,
    document_of,
    print_csv,
    print_json,
    print_result,
)
from dask_scalable.cli.stderr import note, printable
from dask_scalable.errors import InputError, spell_for_shell, without_secrets

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model
    from dask_scalable.api.queries import QueryEngine


@click.command(
    cls=Command,
    help="Print a model's clusters, a cube's accuracy, or a job's status and best clusters so far.",
    examples=["dask-scalable show flights.model", "dask-scalable show sweep.model -k 8 --json"],
)
@click.argument("file", metavar="MODEL|CUBE|CHECKPOINT")
@json_option
@click.option(
    "--csv", "as_csv", is_flag=True, help="Print the clusters' profiles as CSV, a row for each."
)
@selection_options
def show(file: str, as_json: bool, as_csv: bool, **options: Any) -> None:
    """Print a stored file's document. A checkpoint's also has the job's status."""
    from dask_scalable.api.loading import open_stored

    opened = open_stored(file)
    document: Document = {"kind": "checkpoint", "notes": []}
    if opened.result is not None:
        result = _select(opened.result, file, options, needs_model=as_csv)
        document = document_of(result, is_for_programs=as_json or as_csv)

    if as_csv:
        if opened.result is None or as_json:
            raise InputError(
                "--csv needs a model with clusters, and goes without --json. Leave it out."
            )
        from dask_scalable.describe.profiles import flat_table

        print_csv(flat_table(document))
    else:
        if opened.status is not None:
            document["status"] = opened.status.describe()
        print_result(document, as_json=as_json, with_rows=True)


@click.command(
    cls=Command,
    help="Write one HTML file that explains the clusters, or a cube's accuracy. It works offline.",
    examples=[
        "dask-scalable report flights.model -o flights.html",
        (
            "dask-scalable report flights.model -o shared.html --raw-rows drop "
            "--save-model shared.model"
        ),
    ],
)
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
    """Write the report and, with --save-model, the model that it shows."""
    from dask_scalable.api.loading import load

    result = _select(load(file), file, options, needs_model=save_model is not None)
    # A cube has no such method: its report shows no row anyway.
    if raw_rows == "drop" and hasattr(result, "without_rows"):
        result = result.without_rows()
    file_name = without_secrets(file).rstrip("/").split("/")[-1]
    result.report(output, title=title or file_name)
    if save_model is not None:
        result.save(save_model)
    written = [without_secrets(place) for place in (output, save_model) if place]
    note(f"Wrote {' and '.join(written)}")


@click.command(
    cls=Command,
    help=(
        "Label every row of SOURCE with its cluster.\n\n"
        "Writes Parquet files with the input's columns, `cluster`, `outlier_score`, and `distance` "
        "for K-means or `probability` and `log_density` for a mixture."
    ),
    examples=["dask-scalable predict flights.model flights.parquet -o labelled/"],
)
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
    """Write the labelled rows, and with --json print how many each cluster got."""
    from dask_scalable.cli.progress import control_with_progress
    from dask_scalable.engine.context import RunContext

    model = _load_selected_model(file, options)
    settings = given_settings(options, "predict")
    step = click.get_current_context().meta.get(CURRENT_STEP)
    with control_with_progress() as control:
        context = RunContext(control, placement=given_cluster_options(options))
        written = model._write_labelled(
            source, output, settings, context, partition_by_cluster=partition_by_cluster, step=step
        )
    if options["as_json"]:
        print_json(written)


@click.command(
    cls=Command,
    help="Estimate counts, sums, means, quantiles and more, with 95% intervals, without the data.",
    examples=[
        (
            "dask-scalable query flights.cube "
            '"SELECT count(*) FROM t WHERE distance > 1000 AND dep_delay > 60"'
        ),
        (
            "dask-scalable query flights.cube "
            '"SELECT origin, avg(arr_delay) FROM t GROUP BY origin" --verify flights.parquet'
        ),
        (
            "dask-scalable query flights.model "
            '"SELECT cluster, count(*) FROM t WHERE dep_delay > 60 GROUP BY cluster"'
        ),
    ],
)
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
    """Print a query's answer, and then the notes on it. Only --verify reads data."""
    from dask_scalable.cli.answers import answer_document, print_answer

    engine = _load_query_engine(file, options, clusters_only=clusters_only)
    if verify is None:
        answer = engine.answer(query)
    else:
        from dask_scalable.cli.progress import control_with_progress
        from dask_scalable.engine.running.runner import running

        placement = given_cluster_options(options)
        with control_with_progress() as control, running(placement, control) as runner:
            answer = engine.verified_answer(query, verify, storage_options=None, runner=runner)

    if options["as_json"]:
        print_json(answer_document(answer))
    else:
        print_answer(answer)
    for text in engine.notes(answer):
        note(f"Note: {spell_for_shell(text)}")


@click.command(
    "sql",
    cls=Command,
    help="Print a SQL expression that gives each row's cluster.",
    examples=["dask-scalable sql flights.model --dialect postgres > cluster.sql"],
)
@click.argument("file", metavar="MODEL")
@click.option(
    "--dialect",
    default="duckdb",
    show_default=True,
    help="Any that sqlglot knows, such as postgres.",
)
@selection_options
def export_sql(file: str, dialect: str, **options: Any) -> None:
    """Print what `Model.to_sql` returns."""
    model = _load_selected_model(file, options)
    expression = model.to_sql(dialect)
    if sys.stdout.isatty() and printable(expression) != expression:
        raise InputError(
            "The SQL has control characters, which a terminal would obey, and not show. "
            "Send it to a file or a pipe."
        )
    # From text, click would strip what looks like a colour, and the locale might lack a letter.
    click.echo(expression.encode())


@click.command(
    cls=Command,
    help="Write the centres for other programs, such as a vector index.",
    examples=["dask-scalable centers tokens.model -o centers.npy"],
)
@click.argument("file", metavar="MODEL")
@output_option("FILE", "A new file that ends in .npy or .parquet.")
@selection_options
def centers(file: str, output: str, **options: Any) -> None:
    """Write what `Model.save_centers` writes."""
    model = _load_selected_model(file, options)
    model.save_centers(output)
    note(f"Wrote {without_secrets(output)}")


COMMANDS = (show, report, predict, query, export_sql, centers)


def _select(
    result: "Model | Cube", file: str, options: OptionValues, *, needs_model: bool
) -> "Model | Cube":
    """Apply --model, -k and --algorithm. A cube is refused with those, or if a model is needed."""
    from dask_scalable.api.loading import require_model

    has_selection = any(options[name] is not None for name in ("model", "k", "algorithm"))
    if not (needs_model or has_selection):
        return result
    model = require_model(result, file)
    return model.select(options["model"], k=options["k"], algorithm=options["algorithm"])


def _load_selected_model(file: str, options: OptionValues) -> "Model":
    from dask_scalable.api.loading import load

    return cast("Model", _select(load(file), file, options, needs_model=True))


def _load_query_engine(file: str, options: OptionValues, *, clusters_only: bool) -> "QueryEngine":
    """Return the query engine of a stored cube, or of the selected model."""
    from dask_scalable.api.loading import load

    if clusters_only:
        return _load_selected_model(file, options)._query_engine(clusters_only=True)
    return _select(load(file), file, options, needs_model=False)._query_engine()
