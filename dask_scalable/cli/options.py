"""Command-line options, made from the declared settings."""

import json
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_scalable.errors import InputError, flag, for_shell
from dask_scalable.settings import COMMON, DECLARATIONS, FAMILIES, SETTINGS_OF, Section

if TYPE_CHECKING:
    from dask_scalable.engine.running.executors import ClusterOptions

Decorator = Callable[[Any], Any]


class Option(click.Option):
    def __init__(self, *arguments: Any, section: str, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.section = section


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def setting_options(command: str, show_defaults: bool = True, **helps: str) -> Decorator:
    """An option for each setting that the command takes. Values stay text, and None if not given."""
    options = []
    for declared in DECLARATIONS.values():
        default = declared.default
        if declared.name in SETTINGS_OF[command]:
            shown = ",".join(default) if isinstance(default, tuple) else default
            text = helps.get(declared.name, for_shell(declared.help)) + (
                f"  [default: {shown}]" if show_defaults and shown not in (None, "") else ""
            )
            section: str = (
                Section.CUBE
                if helps and declared.section not in (Section.TABLE, Section.READING, Section.CSV)
                else declared.section
            )
            section = "Common" if declared.name in COMMON else section
            spelling = flag(declared.name), declared.name
            options.append(
                click.option(
                    *spelling,
                    cls=Option,
                    section=section,
                    metavar=declared.metavar,
                    help=text,
                    multiple=declared.name == "measure",
                )
            )
    return _together(*options)


def given_settings(options: dict[str, Any], command: str) -> dict[str, Any]:
    given = {
        name: value
        for name, value in options.items()
        if value not in (None, ()) and name in SETTINGS_OF[command]
    }
    if "init" in given:
        given["init"] = _read_centres(given["init"])
    return given


def _read_centres(path: str) -> Any:
    try:
        # From bytes, json finds the encoding and any byte-order mark by itself.
        document = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as problem:
        raise InputError(
            f'--init: cannot read {path}: {problem}. Give a JSON file such as [{{"x": 1, "y": 2}}, {{"x": 5, "y": 0}}].'
        ) from None
    return document.get("centers", "") if isinstance(document, dict) else document


def output_option(metavar: str, text: str) -> Decorator:
    return click.option("-o", "--output", required=True, metavar=metavar, help=text)


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document instead of tables."
)

monitor_options = _together(
    click.option(
        "--monitor",
        is_flag=True,
        help="Serve a page on this machine that shows and steers the job.",
    ),
    click.option("--monitor-port", type=int, metavar="PORT", help="The same, on this port."),
)
job_options = _together(
    click.option(
        "--checkpoint",
        metavar="LOCATION",
        help="Keep the job's progress here, and take it up if it is there.",
    ),
    monitor_options,
)
_on_a_cluster = partial(click.option, cls=Option, section="Cluster")
cluster_options = _together(
    _on_a_cluster(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask cluster. Also DASK_SCHEDULER_ADDRESS.",
    ),
    _on_a_cluster(
        "--workers", type=int, metavar="N", help="Run on N local processes instead of threads."
    ),
    _on_a_cluster(
        "--n-jobs", type=int, metavar="N", help="Threads, without a cluster. By default one a core."
    ),
    _on_a_cluster(
        "--wait",
        type=click.FloatRange(0),
        metavar="SECONDS",
        help="Longest time without workers.  [default: 300]",
    ),
    _on_a_cluster("--tls-ca-file", metavar="FILE", help="For tls://, the authority's certificate."),
    _on_a_cluster("--tls-cert", metavar="FILE", help="This client's certificate."),
    _on_a_cluster("--tls-key", metavar="FILE", help="This client's key."),
)


def cluster_options_of(options: dict[str, Any]) -> "ClusterOptions":
    from dask_scalable.engine.running.executors import ClusterOptions

    return ClusterOptions(
        **{
            part.name: options[part.name]
            for part in fields(ClusterOptions)
            if options[part.name] is not None
        }
    )


selection_options = _together(
    click.option(
        "--model", type=int, metavar="N", help="Use the model with this number, not the chosen one."
    ),
    click.option("-k", type=int, metavar="K", help="Use the best model with this K."),
    click.option(
        "--algorithm", type=click.Choice(FAMILIES), help="Use the best model of this algorithm."
    ),
)
