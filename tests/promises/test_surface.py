"""The public surface only grows, and on purpose: stored/surface.txt lists what was promised."""

import inspect
import re
from pathlib import Path

import fsspec
import numpy as np
import pytest
from helpers import STORED

import dask_scalable
from dask_scalable.cli.main import commands

# Users get these from functions, and never call the classes.
MADE_FOR_USERS = ("Cube", "DataWarning", "Failure", "InputError", "Model", "Status")


def with_parameters(name, function):
    parameters = inspect.signature(function).parameters
    return " ".join([name, *(parameter for parameter in parameters if parameter != "self")])


def attributes():
    rows = np.random.default_rng(0).normal(size=(30, 2))
    for kind in (dask_scalable.ScalableKMeans, dask_scalable.ScalableGaussianMixture):
        fitted = kind(1).fit(rows)
        yield from (
            f"{kind.__name__}.{name}"
            for name in dir(fitted)
            if re.fullmatch(r"[a-z]\w*_", name) and hasattr(fitted, name)
        )
    for kind in (dask_scalable.InputError, dask_scalable.Failure):
        yield from (f"{kind.__name__}.{name}" for name in vars(kind("")) if name != "template")
    yield " ".join(["Cube.estimate:", *dask_scalable.build_cube(rows).estimate("count")._fields])


def surface():
    for name in dask_scalable.__all__:
        public = getattr(dask_scalable, name)
        yield name if name in MADE_FOR_USERS else with_parameters(name, public)
        for member, function in inspect.getmembers(public, inspect.isfunction):
            if not member.startswith("_") and function.__module__.startswith("dask_scalable"):
                yield with_parameters(f"{name}.{member}", function)
    yield from sorted(attributes())
    for name, command in sorted(commands.commands.items()):
        flags = [flag for option in command.params for flag in option.opts]
        yield " ".join([f"dask-scalable:{name}", *flags])


def test_the_public_surface_is_the_promised_one():
    """Add new names to the file. Never take one out."""
    promised = (STORED / "surface.txt").read_text().splitlines()
    assert list(surface()) == promised


def test_no_two_classes_share_a_name():
    sources = Path(dask_scalable.__file__).parent.rglob("*.py")
    names = [
        name
        for path in sources
        for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)
    ]
    assert len(names) > 100
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_a_stored_job_file_still_runs(run, tmp_path, monkeypatch):
    monkeypatch.setenv("TABLE", str(STORED / "version-1-job"))
    monkeypatch.setenv("S3_KEY", "unused")
    monkeypatch.chdir(tmp_path)
    assert run("run", STORED / "version-1-job.toml")[0] == 0
    assert dask_scalable.load("refitted.model").describe()["counts"] == [200, 200, 200]
    assert len(list(Path("labelled").glob("*.parquet"))) == 1


@pytest.mark.parametrize("command", ["update", "cube"])
def test_stored_checkpoints_of_other_commands_still_resume(command):
    files = fsspec.filesystem("memory")
    for path in (
        *(STORED / "version-1-job").glob("*.parquet"),
        *(STORED / "version-2-jobs").iterdir(),
    ):
        files.pipe_file(f"/version-2-jobs/{path.name}", path.read_bytes())
    result = dask_scalable.resume(f"memory://version-2-jobs/{command}.checkpoint")
    assert result.describe()["rows"] == 600
