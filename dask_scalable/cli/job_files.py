"""The `run` command, which reads a job file and runs its steps."""

import codecs
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import click

from dask_scalable.cli.command import BaseCommand
from dask_scalable.cli.job_steps import parse_steps
from dask_scalable.cli.options import json_option
from dask_scalable.cli.results import CURRENT_STEP, GATHERED_DOCUMENTS, Document, print_json
from dask_scalable.cli.stderr import note
from dask_scalable.errors import Failure, InputError, without_secrets
from dask_scalable.secret_search import SECRET_NAME

# ${NAME}, ${NAME:-default}, or $${, which stands for a plain ${.
_VARIABLE = re.compile(r"\$\$\{|\$\{(?P<name>\w+)(?::-(?P<default>[^}]*))?\}")
# A variable, or a word that only names a way of signing in.
_NO_SECRET = re.compile(r"\$\{\w+\}|anon|cloud|google_default")
_MAX_BYTES = 10**7
_MAX_PROBLEM_LENGTH = 200


class ParsedJobFile(NamedTuple):
    """A job file that is checked, and has its variables filled in."""

    steps: list[click.Context]  # each is a command with its parsed arguments
    storage: dict[str, dict[str, Any]]  # fsspec's options, by protocol


@click.command(
    cls=BaseCommand,
    help=(
        "Run the steps of a job file. Started again after a break, it goes on from their "
        "checkpoints."
    ),
    examples=[
        (
            "dask-scalable fit s3://bucket/table/ -o s3://bucket/m --checkpoint s3://bucket/c "
            "--save-job job.toml"
        ),
        "dask-scalable run job.toml",
    ],
)
@click.argument("file", metavar="JOB.toml")
@click.option("--check", is_flag=True, help="Only check the file.")
@json_option
def run(file: str, check: bool, as_json: bool) -> None:
    """Check all steps, and only then run them. With --json, print their documents as one."""
    from dask_scalable.sources.storage.locations import storage_defaults

    ctx = click.get_current_context()
    try:
        job = _parse(_read_toml(file), ctx, as_json=as_json)
    except Failure:
        raise
    except InputError as problem:
        raise InputError(f"Job file {file}: {problem.template}", file=file) from None
    if check:
        command_names = ", ".join(str(step.info_name) for step in job.steps)
        note(f"{without_secrets(file)} is valid: {command_names}.")
        return

    documents: list[Document] = []
    ctx.meta[GATHERED_DOCUMENTS] = documents if as_json else None
    with storage_defaults(job.storage):
        _run_steps(job.steps, ctx)
    ctx.meta[GATHERED_DOCUMENTS] = None
    if as_json:
        is_single = len(job.steps) == len(documents) == 1
        print_json(documents[0] if is_single else {"steps": documents})


def _run_steps(steps: Sequence[click.Context], ctx: click.Context) -> None:
    """Invoke each step's command in turn. One that fails ends the program."""
    for number, step in enumerate(steps, 1):
        if len(steps) > 1:
            note(f"Step {number} of {len(steps)}: {step.info_name}")
        # By this, a predict step that is run again knows the output as its own.
        identity = [step.params.get(name) for name in ("file", "source", "output")]
        ctx.meta[CURRENT_STEP] = without_secrets(repr(identity))
        with step:
            step.command.invoke(step)


def _read_toml(place: str) -> dict[str, Any]:
    """Read a local or remote TOML file, in UTF-8 or in UTF-16 with a byte-order mark."""
    import tomllib

    from dask_scalable.sources.storage.locations import Location, storage_errors

    location = Location.of(place)
    file_system, path = location.open()
    with storage_errors("read", location, "Check the path."):
        content = file_system.cat_file(path, start=0, end=_MAX_BYTES + 1)
    try:
        if len(content) > _MAX_BYTES:
            raise ValueError(f"it has over {_MAX_BYTES:,} bytes")
        is_utf16 = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except (ValueError, RecursionError) as problem:
        raise InputError(
            f"it is not TOML in UTF-8: {str(problem)[:_MAX_PROBLEM_LENGTH]}. "
            "Correct it, or write one with --save-job."
        ) from None


def _parse(content: dict[str, Any], ctx: click.Context, *, as_json: bool) -> ParsedJobFile:
    """Split a job file's content into its steps and its storage options, and check both."""
    storage = content.get("storage", {})
    is_by_protocol = isinstance(storage, dict) and all(
        isinstance(options, dict) for options in storage.values()
    )
    if not is_by_protocol:
        raise InputError("storage options go under their protocol, as in [storage.s3].")
    _check_no_secrets(storage)
    job = {key: value for key, value in content.items() if key != "storage"}
    steps = parse_steps(_expand_variables(job), ctx, as_json=as_json)
    return ParsedJobFile(steps, _expand_variables(storage))


def _check_no_secrets(options: dict[str, Any]) -> None:
    """Refuse a secret that is written out, at any depth of the storage options."""
    for name, value in options.items():
        if isinstance(value, dict):
            _check_no_secrets(value)
        elif SECRET_NAME.search(name) and not _NO_SECRET.fullmatch(str(value)):
            raise InputError(
                f"{name} is a secret, and must not stand in a file. "
                f'Write {name} = "${{SOME_VARIABLE}}".'
            )


def _expand_variables(value: Any, key: str = "") -> Any:
    """Return the value with environment variables filled in, at any depth. Errors name `key`."""
    if isinstance(value, dict):
        return {name: _expand_variables(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_expand_variables(item, key) for item in value]
    if isinstance(value, str):
        return _VARIABLE.sub(lambda match: _value_of_variable(match, key), value)
    return value


def _value_of_variable(match: re.Match[str], key: str) -> str:
    name = match["name"]
    if name is None:
        return "${"
    value = os.environ.get(name, match["default"])
    if value is None:
        raise InputError(f"{key} needs the environment variable {name}. Set it.")
    return value
