"""Writing a command line as a job file."""

from collections.abc import Mapping
from typing import Any

import click
from click.core import ParameterSource

from dask_scalable.cli.options import given_settings
from dask_scalable.secret_search import Secret, find_secrets, find_secrets_in_sql
from dask_scalable.settings import SETTINGS_OF, Settings

# In a job file, the argument that names a stored file is "input", whatever the command calls it.
_KEY_OF_ARGUMENT = {"file": "input", "model": "input"}
_VARIABLE_OF_SECRET = {
    "password": "${SOURCE_PASSWORD}",
    "value": "${SOURCE_PASSWORD}",
    "query": "${SOURCE_QUERY}",
}


def save_job(ctx: click.Context, place: str) -> None:
    """Check the command of this context, and write it to `place` as a job file."""
    from dask_scalable.sources.storage.locations import Location
    from dask_scalable.store.files import JOB, replace_file

    check_settings(ctx)
    replace_file(Location.of(place), JOB, job_text(ctx).encode())


def check_settings(ctx: click.Context) -> None:
    """Refuse bad settings of a command that is not run yet."""
    command = str(ctx.command.name)
    if command not in SETTINGS_OF:
        return
    settings = given_settings(ctx.params, command)
    if command == "refit" and "restarts" in settings:
        # Restarts need a K. A refit may take that from its model, which need not exist yet.
        settings.setdefault("k", 1)
    Settings.of(settings)


def parameters_by_key(command: click.Command) -> dict[str, click.Parameter]:
    """Return a command's arguments and options by the keys that they have in a job file."""
    return {
        _key_of(parameter): parameter
        for parameter in command.params
        if parameter.name != "save_job"
    }


def _key_of(parameter: click.Parameter) -> str:
    if isinstance(parameter, click.Argument):
        name = str(parameter.name)
        return _KEY_OF_ARGUMENT.get(name, name)
    longest_flag = max(parameter.opts, key=len)
    return longest_flag.lstrip("-").replace("-", "_")


def job_text(ctx: click.Context, changes: Mapping[str, Any] | None = None) -> str:
    """Return what the user typed for this context's command, as a job file.

    `changes` add or replace keys, and remove those for which they have None.
    """
    import tomli_w

    job: dict[str, Any] = {"command": ctx.command.name}
    for key, parameter in parameters_by_key(ctx.command).items():
        name = str(parameter.name)
        if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            job[key] = _for_job_file(key, ctx.params[name])
    job.update(changes or {})
    entries = {key: value for key, value in job.items() if value is not None}
    return "# dask-scalable job\n" + tomli_w.dumps(entries)


def _for_job_file(key: str, value: Any) -> Any:
    """Return a value with "${" escaped, and with variables in place of its secrets."""
    if isinstance(value, tuple):
        return [_for_job_file(key, item) for item in value]
    if not isinstance(value, str):
        return value
    if key == "where":
        # A URL in a condition is a value of the table.
        return _with_variables(value, [])
    if key == "sql":
        return _with_variables(value, find_secrets_in_sql(value))
    return _with_variables(value, find_secrets(value))


def _with_variables(text: str, secrets: list[Secret]) -> str:
    """Put a variable in place of each secret. Secrets that overlap get one together."""
    parts = []
    position = 0
    for secret in secrets:
        if secret.start >= position:
            parts.append(text[position : secret.start].replace("${", "$${"))
            parts.append(_VARIABLE_OF_SECRET[secret.kind])
        position = max(position, secret.stop)
    parts.append(text[position:].replace("${", "$${"))
    return "".join(parts)
