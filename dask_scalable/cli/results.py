"""Printing a result's document."""

import csv
import json
import sys
from typing import Any

import click

from dask_scalable.cli.stderr import note, printable


def print_json(document: dict[str, Any]) -> None:
    """A job file's steps leave theirs for `run` to print together."""
    gathered = click.get_current_context().meta.get("documents")
    if gathered is None:
        click.echo(json.dumps(document, indent=1, allow_nan=False))
    else:
        gathered.append(document)


def print_csv(columns: dict[str, list[Any]]) -> None:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return printable("'" * is_formula + value) if isinstance(value, str) else value

    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(sys.stdout, lineterminator="\n").writerows(map(inert, row) for row in rows)


def document_of(result: Any, is_for_programs: bool) -> dict[str, Any]:
    """People are spared the positions of vectors."""
    return dict(getattr(result, "describe" if is_for_programs else "_overview", result.describe)())


def print_result(document: dict[str, Any], as_json: bool, with_rows: bool = False) -> None:
    if as_json:
        print_json(document)
    else:
        from dask_scalable.cli.answers import print_cube
        from dask_scalable.cli.tables import print_model, print_status

        if "status" in document:
            print_status(document["status"])
        if document["kind"] == "cube":
            print_cube(document)
        elif document["kind"] == "model":
            print_model(document, with_rows)
    for text in document["notes"]:
        note(f"Note: {text}")
