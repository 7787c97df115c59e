"""Signatures and docstrings list every setting, and their examples run."""

import doctest
import inspect

import pytest

import dask_scalable
from dask_scalable import (
    Model,
    ScalableGaussianMixture,
    ScalableKMeans,
    build_cube,
    fit,
)
from dask_scalable.settings import SETTINGS_OF

FUNCTIONS = {
    "fit": fit,
    "cube": build_cube,
    "refit": Model.refit,
    "update": Model.update,
    "predict": Model.predict,
}


@pytest.mark.parametrize("command", FUNCTIONS)
def test_every_option_is_in_the_signature_and_the_docstring(command):
    function = FUNCTIONS[command]
    names = set(inspect.signature(function).parameters) - {"self", "settings"}
    assert names >= set(SETTINGS_OF[command])
    assert [name for name in names if f"\n{name} : " not in function.__doc__] == []


def test_common_options_come_first(run):
    assert list(inspect.signature(fit).parameters)[:3] == ["source", "k", "columns"]
    text = run("fit", "--help")[1]
    assert (
        text.index("Common:")
        < text.index("--columns A,B")
        < text.index("Models:")
        < text.index("Cluster:")
    )


@pytest.mark.parametrize(
    "documented", [*FUNCTIONS.values(), ScalableKMeans, ScalableGaussianMixture]
)
def test_the_examples_run(documented):
    names = {name: getattr(dask_scalable, name) for name in dask_scalable.__all__}
    examples = doctest.DocTestParser().get_doctest(documented.__doc__, names, "", None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted
    assert not result.failed
