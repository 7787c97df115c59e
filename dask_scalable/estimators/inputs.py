"""Turning what scikit-learn's users pass, such as arrays and `sample_weight`, into tables."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.settings import items_of
from dask_scalable.sources.formats.npy import is_mapped
from dask_scalable.sources.objects.collections import is_collection
from dask_scalable.sources.objects.memory import is_frame, to_arrow
from dask_scalable.sources.recognition import is_in_memory, is_relation

# scikit-learn's `check_array`, or its `validate_data` bound to an estimator.
CheckArray = Callable[..., Any]

# The column that holds `sample_weight`.
WEIGHT_COLUMN = "sample_weight"
# An array of objects is searched for text in this many first rows.
_ROWS_SEARCHED_FOR_TEXT = 100


class TrainingInput(NamedTuple):
    """The `X` of a fit, made ready for the engine."""

    source: Any
    names: list[str] | None  # of its columns; None if only opening the source tells them
    is_array: bool  # its columns go by position


def training_input(X: Any, check: CheckArray, *, has_sample_weight: bool) -> TrainingInput:
    """Return `X` as a source. A table in memory becomes Arrow's, and anything else stays."""
    is_array = getattr(X, "ndim", 0) == 2 and not is_frame(X)
    if is_mapped(X) and is_array and not has_sample_weight and X.dtype.kind in "fiu":
        # The engine reads a memory-mapped array of numbers where it lies.
        return TrainingInput(X, _positional_names(X), is_array=True)
    if is_in_memory(X):
        table = checked_table(X, check)
        return TrainingInput(table, table.schema.names, is_array=not has_column_names(X))
    if not is_collection(X):
        return TrainingInput(X, names=None, is_array=is_array)
    if is_array:
        return TrainingInput(X, _positional_names(X), is_array=True)
    names = [str(name) for name in getattr(X, "columns", ())]
    return TrainingInput(X, names, is_array=False)


def _positional_names(array: Any) -> list[str]:
    return [f"x{position}" for position in range(array.shape[1])]


def has_column_names(X: Any) -> bool:
    """Return whether `X` is a data frame or a structured array."""
    dtype = getattr(X, "dtype", None)
    return is_frame(X) or bool(getattr(dtype, "names", None))


def has_text_labels(X: Any) -> bool:
    """Return False for a pandas frame with a label that is not text, and else True."""
    is_pandas = hasattr(X, "iloc")
    return not is_pandas or all(isinstance(label, str) for label in X.columns)


def checked_table(X: Any, check: CheckArray) -> pa.Table:
    """Return a table in memory as Arrow's. Only plain numbers go through scikit-learn's `check`."""
    # It would refuse the values of a frame with text.
    if has_column_names(X) or _is_array_with_text(X):
        return to_arrow(X)
    # It would drop a mask.
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    # Kernels convert to float64 a batch at a time, so float32 needs no copy.
    return to_arrow(check(X, dtype=[np.float64, np.float32], ensure_all_finite=False))


def _is_array_with_text(X: Any) -> bool:
    holds_objects = getattr(X, "dtype", None) == np.dtype(object)
    return holds_objects and any(
        isinstance(value, str) for value in X[:_ROWS_SEARCHED_FOR_TEXT].flat
    )


def check_rereadable(X: Any) -> None:
    """Refuse a stream or a database cursor, for methods that fit and then read the rows again."""
    is_stream = isinstance(X, Iterator | pa.RecordBatchReader)
    is_cursor = hasattr(type(X), "fetchmany") and not is_relation(X)
    if is_stream or is_cursor:
        raise InputError(
            "This source can be read only once. Call fit, and then predict or transform on a "
            "fresh one."
        )


def array_column_settings(settings: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the settings that pick an array's columns, with names in place of positions.

    `columns` is always filled in: all of an array is meant, even a column like a row number.
    """
    columns = _names_for_positions(settings["columns"]) or names
    excluded = _names_for_positions(settings["exclude"])
    left_out = (*excluded, settings["weight"])
    return {
        "columns": [name for name in columns if name not in left_out],
        "exclude": excluded,
        "categorical": _names_for_positions(settings["categorical"]),
    }


def _names_for_positions(columns: Any) -> list[str]:
    if columns is None:
        return []
    return [
        f"x{item}" if isinstance(item, numbers.Integral) else item for item in items_of(columns)
    ]


def unused_weight_name(names: Sequence[str] | None) -> str:
    """Return a name for the column of `sample_weight` that is not among `names`."""
    if not names or WEIGHT_COLUMN not in names:
        return WEIGHT_COLUMN
    longest = max(len(name) for name in names)
    return "_" * longest + WEIGHT_COLUMN


def with_weight_column(source: Any, sample_weight: Any, name: str) -> pa.Table:
    """Return the table with the weights as the column `name`, in place of any that it has."""
    if not is_in_memory(source):
        raise InputError(
            "sample_weight needs a table in memory. Otherwise put the weights in a column of the "
            "table, and name it: weight='...'."
        )
    table = to_arrow(source)
    if name in table.schema.names:
        table = table.drop([name])
    return table.append_column(name, pa.array(row_weights(sample_weight, table.num_rows)))


def row_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return weights of shape (n_rows,), from as many numbers or from one for all rows."""
    weights = np.asarray(sample_weight, np.float64)
    if weights.ndim == 0:
        return np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(
            f"sample_weight has shape {weights.shape}. "
            f"Give one weight for each of the {n_rows} rows."
        )
    return weights
