import numpy as np
import pytest

from dask_scalable import InputError, fit

GAPPY = {
    "x": [1.0, None, np.nan, np.inf, -np.inf, 3.0],
    "y": [1.0, 2, 3, 4, 5, 9],
    "c": ["a", "a", "a", "a", "b", None],
}


def test_gaps_and_infinities_are_marginalised_and_counted():
    document = fit(GAPPY, k=1).describe()
    assert document["centers"][0] == pytest.approx({"x": 2, "y": 4, "c": "a"})
    assert document["rows"] == 6
    assert document["gaps"] == {"x": 4, "c": 1}
    assert document["infinities"] == {"x": 2}


def test_rows_with_gaps_can_be_dropped_or_refused():
    model = fit(GAPPY, k=1, missing="drop", refine=1)
    document = model.describe()
    assert (document["rows"], document["rows_dropped"], document["centers"][0]["y"]) == (1, 5, 1)
    assert model.predict(GAPPY).num_rows == 6
    with pytest.raises(InputError, match=r"'x'.*missing='drop'"):
        fit(GAPPY, k=1, missing="refuse")


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf, None])
def test_bad_weights_are_refused(weight):
    with pytest.raises(InputError, match="'w'"):
        fit({"x": [1.0, 2.0], "w": [1.0, weight]}, k=1, weight="w")


def test_the_input_is_never_changed():
    values = np.array([[1.0], [np.inf], [3.0]])
    fit(values, k=1)
    assert values[1, 0] == np.inf
