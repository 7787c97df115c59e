"""Command-line options: those made from the declared settings, and those that commands share."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_scalable.errors import InputError, flag_of_setting, spell_for_shell
from dask_scalable.settings import COMMON, DECLARATIONS, FAMILIES, SETTINGS_OF, Declaration, Section

if TYPE_CHECKING:
    from dask_scalable.engine.running.executors import ClusterOptions

Decorator = Callable[[Any], Any]
# The values of a command's options by name, as click hands them to its function.
OptionValues = Mapping[str, Any]

COMMON_SECTION = "Common"
CLUSTER_SECTION = "Cluster"
_SECTIONS_ON_THE_SOURCE = (Section.TABLE, Section.READING, Section.CSV)


class SectionOption(click.Option):
    """An option that `--help` lists under the heading `section`."""

    def __init__(self, *arguments: Any, section: str, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.section = section


def _together(*options: Decorator) -> Decorator:
    """Return one decorator that adds all these options, in this order."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def setting_options(command: str, *, show_defaults: bool = True, **help_texts: str) -> Decorator:
    """Return a decorator that adds an option for each setting that the command takes.

    Values stay text, and are None if not given. `help_texts` replace the declared ones.
    """
    options = []
    for name, declaration in DECLARATIONS.items():
        if name not in SETTINGS_OF[command]:
            continue
        help_text = help_texts.get(name, spell_for_shell(declaration.help))
        if show_defaults:
            help_text += _default_remark(declaration.default)
        option = click.option(
            flag_of_setting(name),
            name,
            cls=SectionOption,
            section=_section_of(declaration, command),
            metavar=declaration.metavar,
            help=help_text,
            multiple=name == "measure",
        )
        options.append(option)
    return _together(*options)


def _default_remark(default: Any) -> str:
    shown = ",".join(default) if isinstance(default, tuple) else default
    return "" if shown in (None, "") else f"  [default: {shown}]"


def _section_of(declaration: Declaration, command: str) -> str:
    """Return the heading under which a command's help lists this setting."""
    if declaration.name in COMMON:
        return COMMON_SECTION
    if command == "cube" and declaration.section not in _SECTIONS_ON_THE_SOURCE:
        return Section.CUBE
    return declaration.section


def given_settings(options: OptionValues, command: str) -> dict[str, Any]:
    """Return the settings that the user gave, with the centres of --init read from their file."""
    given = {
        name: value
        for name, value in options.items()
        if name in SETTINGS_OF[command] and value not in (None, ())
    }
    if "init" in given:
        given["init"] = _read_centres(given["init"])
    return given


def _read_centres(path: str) -> Any:
    """Return the centres in a JSON file, which holds a list of them or a model's document."""
    try:
        # From bytes, json finds the encoding and any byte-order mark by itself.
        document = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as problem:
        # An OSError's whole text repeats the path, in a form in which no URL would be masked.
        cause = problem.strerror if isinstance(problem, OSError) else problem
        raise InputError(
            f"--init: cannot read {path}: {cause}. "
            'Give a JSON file such as [{"x": 1, "y": 2}, {"x": 5, "y": 0}].'
        ) from None
    if isinstance(document, dict):
        # The setting's parser refuses "", while None would mean that no centres were given.
        return document.get("centers", "")
    return document


def output_option(metavar: str, help_text: str) -> Decorator:
    """Return a decorator that adds the required option -o."""
    return click.option("-o", "--output", required=True, metavar=metavar, help=help_text)


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document instead of tables."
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

_cluster_option = partial(click.option, cls=SectionOption, section=CLUSTER_SECTION)

# One for each field of `ClusterOptions`.
cluster_options = _together(
    _cluster_option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask cluster. Also DASK_SCHEDULER_ADDRESS.",
    ),
    _cluster_option(
        "--workers", type=int, metavar="N", help="Run on N local processes instead of threads."
    ),
    _cluster_option(
        "--n-jobs", type=int, metavar="N", help="Threads, without a cluster. By default one a core."
    ),
    _cluster_option(
        "--wait",
        type=click.FloatRange(0),
        metavar="SECONDS",
        help="Longest wait for the scheduler, or for workers.  [default: 300]",
    ),
    _cluster_option(
        "--tls-ca-file", metavar="FILE", help="For tls://, the authority's certificate."
    ),
    _cluster_option("--tls-cert", metavar="FILE", help="This client's certificate."),
    _cluster_option("--tls-key", metavar="FILE", help="This client's key."),
)


def given_cluster_options(options: OptionValues) -> "ClusterOptions":
    """Return where the job is to run, with the defaults for whatever the user left out."""
    from dask_scalable.engine.running.executors import ClusterOptions

    names = [field.name for field in fields(ClusterOptions)]
    given = {name: options[name] for name in names if options[name] is not None}
    return ClusterOptions(**given)
