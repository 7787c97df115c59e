"""The public surface only grows, and only on purpose: stored/surface.txt lists what releases have promised."""

import inspect
import re
from pathlib import Path

import dask_scalable
from dask_scalable.cli.main import commands

# Users get these from functions, and never call the classes.
MADE_FOR_USERS = ("Cube", "DataWarning", "Failure", "InputError", "Model", "Status")


def with_parameters(name, function):
    return " ".join([name, *(parameter for parameter in inspect.signature(function).parameters if parameter != "self")])


def surface():
    for name in dask_scalable.__all__:
        public = getattr(dask_scalable, name)
        yield name if name in MADE_FOR_USERS else with_parameters(name, public)
        for member, function in inspect.getmembers(public, inspect.isfunction):
            if not member.startswith("_") and function.__module__.startswith("dask_scalable"):
                yield with_parameters(f"{name}.{member}", function)
    for name, command in sorted(commands.commands.items()):
        yield " ".join([f"dask-scalable:{name}", *(flag for option in command.params for flag in option.opts)])


def test_the_public_surface_is_the_promised_one():
    """Add new names to the file. Never take one out."""
    promised = (Path(__file__).parent / "stored" / "surface.txt").read_text().splitlines()
    assert list(surface()) == promised


def test_no_two_classes_share_a_name():
    sources = Path(dask_scalable.__file__).parent.rglob("*.py")
    names = [name for path in sources for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)]
    assert len(names) > 100
    assert [name for name in set(names) if names.count(name) > 1] == []
