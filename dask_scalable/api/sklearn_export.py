"""A model as fitted objects of scikit-learn, which predict without this package."""

from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, OneHotEncoder, StandardScaler

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, join_names
from dask_scalable.features.rulers import AXIS_FACTORS, radius_of
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.schema import Ruler, Schema


def to_sklearn(clustering: Clustering) -> Any:
    """Return the chosen model as an estimator, or as a pipeline if rows must be prepared first."""
    features = clustering.features
    if categories := join_names(column.name for column in features.schema.categorical):
        raise InputError(
            f"scikit-learn's models take no categories, and this one has {categories}. "
            "Fit without them."
        )
    space = features.space
    settings = clustering.settings.model
    steps = []
    if settings.metric == "cosine":
        example_row = np.ones((1, len(space.scale)))
        steps.append(Normalizer().fit(example_row))
    if features.schema.rulers:
        steps.append(_stand_in_step(features.schema))
    if space.log_scale.any():
        steps += _asinh_steps(space.log_scale)
    fit = clustering.fit
    is_scaled = settings.scale != "none" or space.is_scaled
    steps += fit.family.to_sklearn(fit.model, space, is_scaled)

    first_step = steps[0]
    first_step.feature_names_in_ = np.array(features.schema.in_table.names, object)
    return make_pipeline(*steps) if len(steps) > 1 else first_step


def _stand_in_step(schema: Schema) -> Any:
    """Return a step from the table's columns to those of `schema`, which has stand-ins."""
    table_columns = list(schema.in_table.columns)
    example_rows = np.zeros((1, len(table_columns)), object)
    transformers = []
    for number, column in enumerate(schema.columns):
        ruler = column.ruler
        if ruler is None:
            transformers.append((str(number), _as_floats(), [table_columns.index(column)]))
            continue
        positions = [table_columns.index(own) for own in ruler.columns]
        if ruler.kind == "order":
            levels = [column.in_table.to_json_value(level) for level in ruler.levels]
            example_rows[0, positions] = levels[0]
            transformer = _rank_steps(levels)
        else:
            transformer = _axis_steps(ruler, column.axis)
        transformers.append((str(number), transformer, positions))
    return ColumnTransformer(transformers).fit(example_rows)


def _rank_steps(levels: list[Any]) -> Any:
    """Return a pipeline that gives each value's place among the levels."""
    # The encoder takes numbers only in ascending order.
    ascending = sorted(levels)
    ranks = np.array([[levels.index(level)] for level in ascending], np.float64)
    encoder = OneHotEncoder(categories=[ascending], sparse_output=False)
    without_names = FunctionTransformer(np.asarray, kw_args={"dtype": object})
    return make_pipeline(without_names, encoder, FunctionTransformer(np.dot, kw_args={"b": ranks}))


def _axis_steps(ruler: Ruler, axis: int) -> Any:
    """Return a pipeline from the columns of a circle or the globe to one of its axes."""
    radius = radius_of(ruler)
    to_radians = FunctionTransformer(np.dot, kw_args={"b": 1 / radius})
    factors = [
        (str(position), FunctionTransformer(getattr(np, function)), [position])
        for function, position in AXIS_FACTORS[ruler.kind][axis]
    ]
    product = FunctionTransformer(np.prod, kw_args={"axis": 1, "keepdims": True, "initial": radius})
    return make_pipeline(_as_floats(), to_radians, ColumnTransformer(factors), product)


def _as_floats() -> Any:
    return FunctionTransformer(np.asarray, kw_args={"dtype": np.float64})


def _asinh_steps(log_scale: Floats) -> list[Any]:
    """Return steps that turn each skewed column x into asinh(x / scale), where it stands.

    log_scale: (n_columns,), with 0 for a column that stays as it is.
    """
    example_rows = np.ones((2, len(log_scale)))
    divide = StandardScaler(with_mean=False).fit(example_rows)
    divide.scale_ = np.where(log_scale > 0, log_scale, 1.0)
    transformers = []
    for position, scale in enumerate(log_scale):
        transformer = FunctionTransformer(np.arcsinh) if scale else "passthrough"
        transformers.append((str(position), transformer, [position]))
    return [divide, ColumnTransformer(transformers).fit(example_rows)]
