"""A model as fitted objects of scikit-learn, which predict without this package."""

from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError, join_names
from dask_scalable.models.results.clustering import Clustering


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
    if space.log_scale.any():
        steps += _asinh_steps(space.log_scale)
    fit = clustering.fit
    is_scaled = settings.scale != "none" or space.is_scaled
    steps += fit.family.to_sklearn(fit.model, space, is_scaled)

    first_step = steps[0]
    first_step.feature_names_in_ = np.array(features.schema.names, object)
    return make_pipeline(*steps) if len(steps) > 1 else first_step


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
