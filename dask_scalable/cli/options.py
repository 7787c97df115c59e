"""Command-line options, made from the declared settings."""

import json
from collections.abc import Callable, Collection
from dataclasses import fields
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from dask_scalable.errors import InputError
from dask_scalable.settings import CUBE, TABLE, Settings, flag

Decorator = Callable[[Any], Any]


class Option(click.Option):
    def __init__(self, *arguments: Any, section: str, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.section = section


class Command(click.Command):
    """Lists its options by section."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = [(getattr(p, "section", "Options"), p.get_help_record(ctx)) for p in self.get_params(ctx)]
        order = list(dict.fromkeys(["Options", *(section for section, _ in shown)]))
        shown.sort(key=lambda entry: order.index(entry[0]))
        for section, entries in groupby(shown, key=lambda entry: entry[0]):
            with formatter.section(section):
                formatter.write_dl([record for _, record in entries if record])


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def setting_options(names: Collection[str], show_defaults: bool = True, **helps: str) -> Decorator:
    """An option for each of these settings. Values stay text, and None if not given."""
    options = []
    for declared in fields(Settings):
        facts, default = declared.metadata, declared.default
        if declared.name in names:
            shown = ",".join(default) if isinstance(default, tuple) else default
            text = helps.get(declared.name, facts["help"]) + (
                f"  [default: {shown}]" if show_defaults and shown not in (None, "") else ""
            )
            section = CUBE if helps and facts["group"] != TABLE else facts["group"]
            spelling = flag(declared.name), declared.name
            options.append(click.option(*spelling, cls=Option, section=section, metavar=facts["metavar"], help=text))
    return _together(*options)


def given_settings(options: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    if "init" in given:
        given["init"] = _read_centres(given["init"])
    return given


def _read_centres(path: str) -> Any:
    try:
        # From bytes, json finds the encoding and any byte-order mark by itself.
        document = json.loads(Path(path).read_bytes())
    except (OSError, ValueError) as problem:
        raise InputError(
            f'--init: cannot read {path}: {problem}. Give a JSON file such as [{{"x": 1, "y": 2}}, {{"x": 5, "y": 0}}].'
        ) from None
    return document.get("centers", "") if isinstance(document, dict) else document


def output_option(metavar: str, text: str) -> Decorator:
    return click.option("-o", "--output", required=True, metavar=metavar, help=text)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document instead of tables.")

cluster_options = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster. Also DASK_SCHEDULER_ADDRESS."),
    click.option("--workers", type=int, metavar="N", help="Run on N local processes instead of threads."),
)

selection_options = _together(
    click.option(
        "--model", "number", type=int, metavar="N", help="Use the model with this number, not the chosen one."
    ),
    click.option("-k", type=int, metavar="K", help="Use the best model with this K."),
    click.option("--algorithm", type=click.Choice(["kmeans", "em"]), help="Use the best model of this algorithm."),
)
