"""Printing a result's document: as tables, as JSON or as CSV."""

import csv
import io
import json
import sys
from typing import TYPE_CHECKING, Any

import click

from dask_scalable.cli.stderr import note
from dask_scalable.escaping import printable

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model

Document = dict[str, Any]

# The keys under which `run` leaves values for its steps, in click's `Context.meta`.
GATHERED_DOCUMENTS = "documents"
CURRENT_STEP = "step"

_FORMULA_STARTS = ("=", "+", "-", "@")


def document_of(result: "Model | Cube", *, is_for_programs: bool) -> Document:
    """Return the result's document. People are spared the positions of a model's vectors."""
    # Asking for the class would import the models' code, which a cube does without.
    if not is_for_programs and hasattr(result, "_overview"):
        return result._overview()
    return result.describe()


def print_result(document: Document, *, as_json: bool, with_rows: bool = False) -> None:
    """Print the document of a model, a cube or a checkpoint, and its notes on standard error.

    `with_rows` adds typical and unusual rows to a model's tables.
    """
    if as_json:
        print_json(document)
    else:
        from dask_scalable.cli.tables import print_cube, print_model, print_status

        if "status" in document:
            print_status(document["status"])
        if document["kind"] == "cube":
            print_cube(document)
        elif document["kind"] == "model":
            print_model(document, with_rows=with_rows)
    for text in document["notes"]:
        note(f"Note: {text}")


def print_json(document: Document) -> None:
    """Print a document. A step of a job file leaves it for `run`, which prints all together."""
    gathered = click.get_current_context().meta.get(GATHERED_DOCUMENTS)
    if gathered is None:
        click.echo(json.dumps(document, indent=1, allow_nan=False))
    else:
        gathered.append(document)


def print_csv(columns: dict[str, list[Any]]) -> None:
    """Print columns of equal length, under a header of their names."""
    header = list(columns)
    rows = zip(*columns.values(), strict=True)
    for row in [header, *rows]:
        # The writer quotes a carriage return only if its own lines end with one.
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow([_harmless(value) for value in row])
        print(line.getvalue().removesuffix("\r\n"))


def _harmless(value: Any) -> Any:
    """Return a value that is safe to open: a spreadsheet would run text that is like a formula."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(_FORMULA_STARTS):
        value = "'" + value
    if sys.stdout.isatty():
        return printable(value)
    return value
