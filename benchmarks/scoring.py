"""The error of centres, in plain NumPy, so that one yardstick measures every tool."""

from typing import NamedTuple

import numpy as np

import dask_scalable
from dask_scalable.arrays import Floats


class TimeAndError(NamedTuple):
    """How long a tool took to give centres, and their mean squared error."""

    seconds: float
    error: float


def centres_of(model: dask_scalable.Model) -> Floats:
    """Return the centres as the model describes them: (k, n_columns), in the table's units."""
    return np.array([list(centre.values()) for centre in model.describe()["centers"]])


def squared_error(values: Floats, centres: Floats) -> float:
    """Return the mean squared distance from a row to its nearest centre.

    values: (n_rows, n_columns). centres: (k, n_columns).
    """
    centres = centres.astype(np.float64)
    half_norms = (centres**2).sum(axis=1) / 2
    block_rows = min(2**18 // len(centres) + 1, 4096)
    total = 0.0
    for start in range(0, len(values), block_rows):
        block = values[start : start + block_rows]
        closeness = block @ centres.T
        closeness -= half_norms
        nearest = closeness.argmax(axis=1)
        total += ((block - centres[nearest]) ** 2).sum()
    return total / len(values)


def error_on_known_values(values: Floats, centres: Floats) -> float:
    """Return the same as `squared_error`, over the columns in which each row is not NaN."""
    centres = centres.astype(np.float64)
    total = 0.0
    for block in np.array_split(values, len(values) // 512 + 1):
        is_known = ~np.isnan(block)
        filled = np.nan_to_num(block)
        centre_terms = is_known @ centres.T**2 - 2 * filled @ centres.T
        total += (filled**2).sum() + centre_terms.min(axis=1).sum()
    return total / len(values)


def error_of_vectors(values: Floats, centres: Floats) -> float:
    """Return the same as `squared_error` from products alone, in the arrays' own precision."""
    half_norms = (centres**2).sum(axis=1) / 2
    errors = []
    for block in np.array_split(values, len(values) // 1024):
        closeness = (block @ centres.T - half_norms).max(axis=1)
        errors.append(float((block**2).sum() - 2 * closeness.sum()))
    return sum(errors) / len(values)
