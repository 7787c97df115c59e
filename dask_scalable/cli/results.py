"""Printing a result's document."""

import json
from typing import Any

import click

from dask_scalable.cli.notes import note


def print_json(document: dict[str, Any]) -> None:
    """A job file's steps leave theirs for `run` to print together."""
    gathered = click.get_current_context().meta.get("documents")
    if gathered is None:
        click.echo(json.dumps(document, indent=1, allow_nan=False))
    else:
        gathered.append(document)


def print_result(document: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(document)
    else:
        from dask_scalable.cli.answers import print_cube
        from dask_scalable.cli.tables import print_model, print_status

        if "status" in document:
            print_status(document["status"])
        if document["kind"] != "checkpoint":
            (print_cube if document["kind"] == "cube" else print_model)(document)
    for text in document["notes"]:
        note(f"Note: {text}")
