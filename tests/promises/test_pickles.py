"""Pickles that users made with a release, through joblib or MLflow, still load and answer."""

import json
import pickle

import pandas as pd
import pytest
from helpers import STORED

PICKLES = STORED / "version-2-pickles"
ANSWERS = json.loads((PICKLES / "answers.json").read_text())
ROWS = pd.DataFrame(ANSWERS["rows"])

# scikit-learn warns of any pickle that another version of it wrote.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def test_a_pickled_model_labels_as_it_did():
    assert unpickled("model").predict(ROWS)["cluster"].to_pylist() == ANSWERS["model"]


def test_a_pickled_cube_answers_as_it_did():
    assert unpickled("cube").estimate("sum", "x").value == pytest.approx(ANSWERS["cube"])


@pytest.mark.parametrize(
    ("name", "rows"), [("kmeans", ROWS), ("mixture", ROWS[["x", "y"]].to_numpy())]
)
def test_a_pickled_estimator_labels_as_it_did_and_takes_more_rows(name, rows):
    estimator = unpickled(name)
    assert estimator.predict(rows).tolist() == ANSWERS[name]
    assert estimator.partial_fit(rows).model_.describe()["rows"] == 93


def test_a_pickled_transformer_still_names_its_outputs():
    assert len(unpickled("kmeans").get_feature_names_out()) == 3
