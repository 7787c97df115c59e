"""Turning the steps of a job file into command lines, which click then parses.

A step's keys are its command's own arguments and options, so the two cannot drift apart.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import click

from dask_scalable.cli.command import Command
from dask_scalable.cli.save_job import check_settings, parameters_by_key
from dask_scalable.errors import InputError, did_you_mean, join_names

TomlTable = Mapping[str, Any]

_MAX_STEPS = 100
# These may be written as tables, such as importance = { price = 2 }.
_KEYS_OF_PAIRS = ("importance", "column_weights", "cyclic", "measure")


def parse_steps(job: TomlTable, ctx: click.Context, *, as_json: bool) -> list[click.Context]:
    """Return a checked context for each step, below `ctx`, which is that of `run`.

    A job without `steps` is one step. Keys beside `steps` go to every step that takes them.
    """
    if "steps" in job:
        steps = job["steps"]
        shared = {key: value for key, value in job.items() if key != "steps"}
    else:
        steps = [job]
        shared = {}
    are_tables = isinstance(steps, list) and all(isinstance(step, dict) for step in steps)
    if not (are_tables and 0 < len(steps) <= _MAX_STEPS):
        raise InputError(f"steps must be 1 to {_MAX_STEPS} tables, each under the line [[steps]].")

    contexts = []
    for number, step in enumerate(steps, 1):
        prefix = f"step {number}: " if len(steps) > 1 else ""
        try:
            contexts.append(_parse_step(step, shared, ctx, as_json=as_json))
        except click.UsageError as problem:
            raise InputError(prefix + problem.format_message()) from None
        except InputError as problem:
            raise InputError(prefix + problem.template) from None
    _check_all_used(shared, contexts)
    return contexts


def _parse_step(
    step: TomlTable, shared: TomlTable, ctx: click.Context, *, as_json: bool
) -> click.Context:
    """Return the context of one step's command, with its arguments parsed and checked."""
    command = _command_named(step.get("command"), ctx)
    parameters = parameters_by_key(command)
    values = {key: value for key, value in _with_underscores(shared).items() if key in parameters}
    values |= _with_underscores(step)
    del values["command"]
    if as_json and "json" in parameters:
        values["json"] = True
    context = command.make_context(command.name, _command_line(command, values), ctx)
    check_settings(context)
    return context


def _command_named(name: Any, ctx: click.Context) -> Command:
    """Return the command of this name, among those that a job file can hold."""
    assert ctx.parent is not None
    group = cast(click.Group, ctx.parent.command)
    commands = {
        key: command for key, command in group.commands.items() if isinstance(command, Command)
    }
    if not isinstance(name, str) or name not in commands:
        raise InputError(f"it needs a command. {did_you_mean(str(name), commands)}")
    return commands[name]


def _with_underscores(table: TomlTable) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _check_all_used(shared: TomlTable, steps: Sequence[click.Context]) -> None:
    """Refuse a shared key that no step takes."""
    known = {key for step in steps for key in parameters_by_key(step.command)}
    if unused := [key for key in shared if key.replace("-", "_") not in known]:
        raise InputError(
            f"no step takes {join_names(repr(key) for key in unused)}. "
            f"{did_you_mean(unused[0], known)}"
        )


def _command_line(command: click.Command, values: TomlTable) -> list[str]:
    """Return the words that a user would type after the command's name."""
    parameters = parameters_by_key(command)
    for key in values:
        if key not in parameters:
            raise InputError(f"{command.name} has no key {key!r}. {did_you_mean(key, parameters)}")
    option_words = []
    argument_words = []
    for key, parameter in parameters.items():
        if key not in values:
            if parameter.required:
                raise InputError(f"{command.name} needs the key {key!r}. Add it.")
        elif isinstance(parameter, click.Option):
            option_words += _option_words(parameter, key, values[key])
        else:
            argument_words += _argument_words(parameter, key, values[key])
    # After "--", an argument that starts with a dash is not taken for an option.
    return [*option_words, "--", *argument_words]


def _option_words(option: click.Option, key: str, value: Any) -> list[str]:
    """Return an option's flag and its value. A list is joined by commas, or repeats the flag."""
    flag = option.opts[-1]
    if option.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false.")
        return [flag] if value else []
    items = _items_as_text(key, value)
    if not option.multiple:
        return [flag, ",".join(items)]
    words = []
    for item in items:
        words += [flag, item]
    return words


def _argument_words(argument: click.Parameter, key: str, value: Any) -> list[str]:
    items = _items_as_text(key, value)
    if len(items) > 1 and argument.nargs == 1:
        raise InputError(f"{key} takes one value, not a list.")
    return items


def _items_as_text(key: str, value: Any) -> list[str]:
    """Return a TOML value as one or more pieces of text."""
    if isinstance(value, dict) and key in _KEYS_OF_PAIRS:
        items = [f"{name}={item}" for name, item in value.items()]
    elif isinstance(value, bool):
        items = ["yes" if value else "no"]
    elif isinstance(value, list):
        items = value
    else:
        items = [value]
    if not items or not all(isinstance(item, str | int | float) for item in items):
        raise InputError(f"{key} must be text, a number, or a list of those.")
    return [str(item) for item in items]
