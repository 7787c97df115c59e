"""Job files: command lines as TOML. Keys are the commands' own arguments and options, so the two cannot drift apart."""

import os
import re
from typing import Any

import click

from dask_scalable.cli.command import BaseCommand, Command
from dask_scalable.cli.options import json_option
from dask_scalable.cli.results import print_json
from dask_scalable.cli.save_job import check_settings, keys_of
from dask_scalable.cli.stderr import note
from dask_scalable.errors import InputError, listed, suggestion, without_secrets

_VARIABLE = re.compile(r"\$\$\{|\$\{(\w+)(?::-([^}]*))?\}")
_SECRET_NAME = re.compile(
    r"secret|password|token|credential|connection_string|(^|_)key(_id)?$", re.IGNORECASE
)
_MOST_BYTES, _MOST_STEPS = 10**7, 100


def _read(place: str) -> dict[str, Any]:
    import tomllib

    from dask_scalable.sources.storage.locations import Location, storage_errors

    location = Location.of(place)
    system, path = location.open()
    with storage_errors("read", location, "Check the path."):
        content = system.cat_file(path, start=0, end=_MOST_BYTES + 1)
    try:
        if len(content) > _MOST_BYTES:
            raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        return tomllib.loads(text)
    except (ValueError, RecursionError) as problem:
        raise InputError(
            f"it is not TOML in UTF-8: {str(problem)[:200]}. Correct it, or write one with --save-job."
        ) from None


def _expanded(value: Any, key: str) -> Any:
    def variable(found: re.Match[str]) -> str:
        if found[1] is None:
            return "${"
        if found[1] not in os.environ and found[2] is None:
            raise InputError(f"{key} needs the environment variable {found[1]}. Set it.")
        return os.environ.get(found[1], found[2])

    if isinstance(value, dict):
        return {name: _expanded(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, key) for item in value]
    return _VARIABLE.sub(variable, value) if isinstance(value, str) else value


def _check_no_secrets(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if isinstance(value, dict):
            _check_no_secrets(value)
        elif _SECRET_NAME.search(name) and not re.fullmatch(
            r"\$\{\w+\}|anon|cloud|google_default", str(value)
        ):
            raise InputError(
                f'{name} is a secret, and must not stand in a file. Write {name} = "${{SOME_VARIABLE}}".'
            )


def _arguments(command: click.Command, step: dict[str, Any]) -> list[str]:
    keys, options, positional = keys_of(command), list[str](), list[str]()
    for key in step.keys() - keys.keys():
        raise InputError(f"{command.name} has no key {key!r}. {suggestion(key, keys)}")
    for key, parameter in keys.items():
        if key not in step:
            if parameter.required:
                raise InputError(f"{command.name} needs the key {key!r}. Add it.")
            continue
        value = step[key]
        if getattr(parameter, "is_flag", False):
            if not isinstance(value, bool):
                raise InputError(f"{key} must be true or false.")
            options += [parameter.opts[-1]] * value
            continue
        items = (
            [f"{name}={claim}" for name, claim in value.items()]
            if isinstance(value, dict) and key in ("importance", "column_weights", "measure")
            else value
        )
        items = (
            [{True: "yes", False: "no"}[items]]
            if isinstance(items, bool)
            else items
            if isinstance(items, list)
            else [items]
        )
        if not items or not all(isinstance(item, str | int | float) for item in items):
            raise InputError(f"{key} must be text, a number, or a list of those.")
        if isinstance(parameter, click.Argument):
            if len(items) > 1 and parameter.nargs == 1:
                raise InputError(f"{key} takes one value, not a list.")
            positional += map(str, items)
        elif parameter.multiple:
            options += [part for item in items for part in (parameter.opts[-1], str(item))]
        else:
            options += [parameter.opts[-1], ",".join(map(str, items))]
    return [*options, "--", *positional]


def _steps(job: dict[str, Any], ctx: click.Context, as_json: bool) -> list[click.Context]:
    """Keys beside `steps` go to every step that takes them."""
    group: Any = ctx.parent and ctx.parent.command
    known = {
        name: command for name, command in group.commands.items() if isinstance(command, Command)
    }
    shared, steps = (job, job.pop("steps")) if "steps" in job else ({}, [job])
    if (
        not isinstance(steps, list)
        or not 0 < len(steps) <= _MOST_STEPS
        or not all(isinstance(s, dict) for s in steps)
    ):
        raise InputError(f"steps must be 1 to {_MOST_STEPS} tables, each under the line [[steps]].")
    contexts, usable = [], set[str]()
    for number, step in enumerate(steps, 1):
        try:
            name = step.get("command")
            if not isinstance(name, str) or name not in known:
                raise InputError(f"it needs a command. {suggestion(str(name), known)}")
            keys = keys_of(known[name])
            own = {
                key.replace("-", "_"): value
                for key, value in [*shared.items(), *step.items()]
                if key in step or key.replace("-", "_") in keys
            }
            own.pop("command")
            usable |= keys.keys()
            arguments = _arguments(
                known[name], own | ({"json": True} if as_json and "json" in keys else {})
            )
            contexts.append(known[name].make_context(name, arguments, ctx))
            check_settings(contexts[-1])
        except (InputError, click.UsageError) as problem:
            message = (
                problem.format_message()
                if isinstance(problem, click.UsageError)
                else problem.template
            )
            raise InputError(
                f"step {number}: {message}" if len(steps) > 1 else str(message)
            ) from None
    if unused := [key for key in shared if key.replace("-", "_") not in usable]:
        raise InputError(
            f"no step takes {listed(map(repr, unused))}. {suggestion(unused[0], usable)}"
        )
    return contexts


@click.command(cls=BaseCommand)
@click.argument("file", metavar="JOB.toml")
@click.option("--check", is_flag=True, help="Only check the file.")
@json_option
def run(file: str, check: bool, as_json: bool) -> None:
    """Run the steps of a job file. Started again after a break, it goes on from their checkpoints.

    \b
      dask-scalable fit s3://bucket/table/ -o s3://bucket/m --checkpoint s3://bucket/c --save-job job.toml
      dask-scalable run job.toml
    """
    from dask_scalable.sources.storage.locations import storage_defaults

    ctx = click.get_current_context()
    try:
        job = _read(file)
        storage = job.pop("storage", {})
        if not isinstance(storage, dict) or not all(
            isinstance(options, dict) for options in storage.values()
        ):
            raise InputError("storage options go under their protocol, as in [storage.s3].")
        _check_no_secrets(storage)
        steps, storage = _steps(_expanded(job, ""), ctx, as_json), _expanded(storage, "")
    except InputError as problem:
        raise InputError(f"Job file {file}: {problem.template}", file=file) from None
    if check:
        return note(
            f"{without_secrets(file)} is valid: {', '.join(str(step.info_name) for step in steps)}."
        )
    documents = ctx.meta["documents"] = [] if as_json else None
    with storage_defaults(storage):
        for number, step in enumerate(steps, 1):
            if len(steps) > 1:
                note(f"Step {number} of {len(steps)}: {step.info_name}")
            ctx.meta["step"] = without_secrets(
                repr([step.params.get(name) for name in ("file", "source", "output")])
            )
            with step:
                step.command.invoke(step)
    if documents is not None:
        ctx.meta["documents"] = None
        print_json(documents[0] if len(steps) == len(documents) == 1 else {"steps": documents})
    return None
