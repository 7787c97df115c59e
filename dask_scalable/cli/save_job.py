"""Writing a command line as a job file."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import click
from click.core import ParameterSource

from dask_scalable.cli.options import given_settings
from dask_scalable.errors import without_secrets
from dask_scalable.settings import SETTINGS_OF, Settings

# The arguments that name a stored file are called after it.
_STORED = {"file": "input", "model": "input"}
# A whole value, or one inside SQL, which ends with its quote.
_URL = re.compile(r"^[\w+]+://.*|[\w+]+://[^\s'\"]*")


def keys_of(command: click.Command) -> dict[str, click.Parameter]:
    def key(parameter: click.Parameter) -> str:
        if isinstance(parameter, click.Argument):
            return _STORED.get(str(parameter.name), str(parameter.name))
        return max(parameter.opts, key=len).lstrip("-").replace("-", "_")

    return {
        key(parameter): parameter for parameter in command.params if parameter.name != "save_job"
    }


def job_text(ctx: click.Context, changes: Mapping[str, Any] | None = None) -> str:
    """The command of this context as a job file. Secrets in URLs give way to variables."""
    import tomli_w

    def safe(key: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return [safe(key, own) for own in value]
        if not isinstance(value, str):
            return value
        value = value.replace("${", "$${")
        # A URL in a condition is a value of the table.
        return value if key == "where" else _URL.sub(lambda found: _with_variables(found[0]), value)

    job = {"command": ctx.command.name}
    for key, parameter in keys_of(ctx.command).items():
        if ctx.get_parameter_source(str(parameter.name)) is ParameterSource.COMMANDLINE:
            job[key] = safe(key, ctx.params[str(parameter.name)])
    return "# dask-scalable job\n" + tomli_w.dumps(
        {key: v for key, v in {**job, **(changes or {})}.items() if v is not None}
    )


def _with_variables(url: str) -> str:
    if without_secrets(url) == url:
        return url
    parts = urlsplit(url)
    url = url.replace(f":{parts.password}@", ":${SOURCE_PASSWORD}@") if parts.password else url
    return url.replace(f"?{parts.query}", "?${SOURCE_QUERY}") if parts.query else url


def save_job(ctx: click.Context, place: str) -> None:
    from dask_scalable.sources.storage.locations import Location
    from dask_scalable.store.files import JOB, replace_file

    check_settings(ctx)
    replace_file(Location.of(place), JOB, job_text(ctx).encode())


def check_settings(ctx: click.Context) -> None:
    if (command := str(ctx.command.name)) in SETTINGS_OF:
        given = given_settings(ctx.params, command)
        # A refit may take K from its model, which need not exist yet.
        Settings.of(({"k": 1} if command == "refit" and "restarts" in given else {}) | given)
