"""Passing a default that `help()` shows is the same as leaving the keyword out."""

import inspect
import pickle
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from helpers import blobs

import dask_scalable
from dask_scalable import (
    Cube,
    InputError,
    Model,
    ScalableGaussianMixture,
    ScalableKMeans,
    build_cube,
    fit,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FRAME = pd.DataFrame(blobs(300, 3, 2)[0], columns=["x", "y"])
NEW_ROWS = pd.DataFrame({"x": [-500.0, -1.0, 1.0, 2.0], "y": [0.0, 1.0, 2.0, 3.0]})
SQL = "SELECT count(*), avg(x) FROM t"


def shown_defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.default is not parameter.empty
    }


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A model and a cube with settings that a stray None could undo, and their files."""
    folder = tmp_path_factory.mktemp("defaults")
    table = folder / "table.csv"
    FRAME.to_csv(table, index=False)
    new_rows = folder / "new.csv"
    NEW_ROWS.to_csv(new_rows, index=False)
    reading = {"where": "x > -100", "missing_values": "-1"}
    model = fit(table, k=2, scale="none", seed=5, checkpoint=folder / "checkpoint", **reading)
    model.save(folder / "model")
    cube = build_cube(table, **reading)
    return SimpleNamespace(folder=folder, new_rows=new_rows, model=model, cube=cube)


# Each takes the fixture `stored` and a new path, and gives the arguments that are required.
ARGUMENTS = {
    "fit": lambda stored, path: [FRAME],
    "build_cube": lambda stored, path: [FRAME],
    "load": lambda stored, path: [stored.folder / "model"],
    "merge": lambda stored, path: [stored.model, fit(NEW_ROWS, k=2)],
    "resume": lambda stored, path: [stored.folder / "checkpoint"],
    "Cube.estimate": lambda stored, path: [stored.cube, "count"],
    "Cube.query": lambda stored, path: [stored.cube, SQL],
    "Cube.report": lambda stored, path: [stored.cube, path],
    "Cube.save": lambda stored, path: [stored.cube, path],
    "Cube.update": lambda stored, path: [stored.cube, stored.new_rows],
    "Model.estimate": lambda stored, path: [stored.model, "count"],
    "Model.predict": lambda stored, path: [stored.model, stored.new_rows],
    "Model.query": lambda stored, path: [stored.model, SQL],
    "Model.refit": lambda stored, path: [stored.model],
    "Model.report": lambda stored, path: [stored.model, path],
    "Model.save": lambda stored, path: [stored.model, path],
    "Model.save_centers": lambda stored, path: [stored.model, path],
    "Model.select": lambda stored, path: [stored.model],
    "Model.to_sql": lambda stored, path: [stored.model],
    "Model.update": lambda stored, path: [stored.model, stored.new_rows],
}


def public_functions_with_defaults():
    functions = dict(inspect.getmembers(dask_scalable, inspect.isfunction))
    for kind in (Cube, Model, dask_scalable.Status):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                functions[f"{kind.__name__}.{name}"] = method
    return {name: function for name, function in functions.items() if shown_defaults(function)}


FUNCTIONS = public_functions_with_defaults()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_shown_defaults_change_nothing(name, stored, tmp_path):
    function = FUNCTIONS[name]

    def outcome(path, keywords):
        result = function(*ARGUMENTS[name](stored, path), **keywords)
        if isinstance(result, Model | Cube):
            result.save(path)
        return path.read_bytes() if path.exists() else result

    plain = outcome(tmp_path / "plain.npy", {})
    assert outcome(tmp_path / "spelled.npy", shown_defaults(function)) == plain


def test_none_keeps_the_filter_and_k(stored):
    assert stored.model.update(stored.new_rows, where=None).describe()["rows"] == 302
    assert stored.model.refit(k=None).describe()["k"] == 2


def test_predict_stays_lazy_with_its_shown_defaults(stored):
    frame = dd.from_pandas(FRAME, npartitions=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        labelled = stored.model.predict(frame, **shown_defaults(Model.predict))
    assert labelled.compute().equals(stored.model.predict(frame).compute())


@pytest.mark.parametrize("kind", [ScalableKMeans, ScalableGaussianMixture])
def test_none_in_an_estimators_settings_leaves_its_parameters_in_force(kind):
    frame = FRAME.assign(w=FRAME.index % 3 + 1.0)
    names = {*shown_defaults(fit), *shown_defaults(Model.update)}
    names -= {"n_jobs", "storage_options", "checkpoint", "on_round"}

    def pickled_model(settings):
        estimator = kind(2, random_state=5, weight="w", settings=settings)
        return pickle.dumps(estimator.fit(frame).partial_fit(frame + 1).model_)

    assert pickled_model(dict.fromkeys(names)) == pickled_model(None)


@pytest.mark.parametrize(
    "call",
    [
        lambda stored: fit(FRAME, wher=None),
        lambda stored: build_cube(FRAME, wher=None),
        lambda stored: stored.model.refit(wher=None),
        lambda stored: stored.model.update(NEW_ROWS, wher=None),
        lambda stored: stored.model.predict(NEW_ROWS, wher=None),
        lambda stored: stored.cube.update(NEW_ROWS, wher=None),
        lambda stored: ScalableKMeans(2, settings={"wher": None}).fit(FRAME),
    ],
)
def test_an_unknown_name_is_refused_even_with_none(call, stored):
    with pytest.raises(InputError, match="wher"):
        call(stored)
