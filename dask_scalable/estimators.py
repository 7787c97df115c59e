"""Estimators in scikit-learn's manner, over the same engine as the command line."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, DensityMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_scalable.api.model import Model, fit
from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.predict import Predictor
from dask_scalable.errors import InputError
from dask_scalable.models.mixture import Mixture
from dask_scalable.sources.memory import is_location, open_table, to_arrow

_WEIGHT = "sample_weight"
_SHARED = ("columns", "exclude", "categorical", "weight", "scale", "missing", "refine", "memory")
# Kernels convert to float64 a batch at a time, so these need no copy.
_ARRAY_CHECKS: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__")


class _Estimator(BaseEstimator):
    model_: Model
    random_state: Any
    settings: Mapping[str, Any] | None
    storage_options: Mapping[str, Any] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit(self, data: Any, sample_weight: Any, own: dict[str, Any]) -> Any:
        """Sets what all estimators have. Returns the table if it is in memory."""
        seed = self.random_state
        seed = seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)
        settings: dict[str, Any] = {name: getattr(self, name) for name in _SHARED}
        settings |= own | {"seed": seed} | dict(self.settings or {})
        self.__dict__.pop("feature_names_in_", None)
        if is_location(data):
            if sample_weight is not None:
                raise InputError("sample_weight needs a table in memory. For files, name a column: weight='...'.")
            table, names = None, None
            source = open_table(data, self.storage_options)
        else:
            table = to_arrow(data if _is_frame(data) else validate_data(self, data, **_ARRAY_CHECKS))
            names, source = table.schema.names, table
            if not _is_frame(data):
                settings |= _by_position(settings, names)
            if sample_weight is not None:
                settings["weight"] = "_" * max(map(len, names)) + _WEIGHT if _WEIGHT in names else _WEIGHT
                source = table.append_column(settings["weight"], pa.array(_weights(sample_weight, table.num_rows)))
        self.model_ = fit(source, **settings)
        document = self.model_.describe()
        for note in document["notes"]:
            if not note.startswith("Rows with gaps"):
                warnings.warn(note, UserWarning, stacklevel=3)
        self._names = names or document["columns"]
        self.n_features_in_, self.n_iter_ = len(self._names), self.model_._clustering.fit.steps
        if names is None or (_is_frame(data) and all(isinstance(name, str) for name in _labels(data, names))):
            self.feature_names_in_ = np.array(self._names, object)
        self.numeric_columns_ = [column.name for column in self.model_._clustering.scan.schema.numeric]
        return table

    def _apply(self, data: Any, compute: Any) -> dict[str, Floats]:
        check_is_fitted(self)
        if not is_location(data) and not (_is_frame(data) and hasattr(self, "feature_names_in_")):
            if not _is_frame(data):
                data = check_array(data, **_ARRAY_CHECKS)
            data = to_arrow(data)
            if data.num_columns != self.n_features_in_:
                raise InputError(
                    f"X has {data.num_columns} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            data = data.rename_columns(self._names)
        return self.model_._apply(data, compute, self.storage_options)

    def _total(self, data: Any, sample_weight: Any) -> tuple[float, float]:
        """(weight, weighted sum of squared distances or of log-densities)."""
        if sample_weight is None:
            sums = self._apply(data, Predictor.totals)
            return float(sums["rows"].sum()), float(sums["total"].sum())
        each = Predictor.row_scores(self._apply(data, Predictor.labels))
        weight = _weights(sample_weight, len(each))
        return float(weight.sum()), float((weight * each).sum())

    def _means(self) -> Floats:
        clustering = self.model_._clustering
        return clustering.space.to_table(clustering.fit.model.means)

    def predict(self, X: Any) -> Ints:
        """Each row's cluster."""
        return self._apply(X, Predictor.labels)["cluster"]


def _labels(frame: Any, names: list[str]) -> Sequence[Any]:
    return list(frame.columns) if hasattr(frame, "iloc") else names


def _by_position(settings: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """An array's columns are named by position, and all are meant, even one that looks like a row number."""

    def named(given: Any) -> list[str]:
        return [f"x{item}" if isinstance(item, numbers.Integral) else item for item in (() if given is None else given)]

    lists = {option: named(settings[option]) for option in ("columns", "exclude", "categorical")}
    wanted = [name for name in lists["columns"] or names if name not in (*lists["exclude"], settings["weight"])]
    return lists | {"columns": wanted}


def _weights(sample_weight: Any, rows: int) -> Floats:
    weight = np.asarray(sample_weight, np.float64)
    weight = np.full(rows, weight) if weight.ndim == 0 else weight
    if weight.shape != (rows,):
        raise InputError(f"sample_weight has shape {weight.shape}. Give one weight for each of the {rows} rows.")
    return weight


class ScalableKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, _Estimator):
    """K-means in one scan of Parquet files, a data frame or an array.

    `n_clusters` may be "auto", a list or a range, and `init` an array of centres. `settings` takes any other option of
    `dask-scalable fit`. The remaining parameters are those options too, but nothing is scaled by default.

    After `fit`: `cluster_centers_` (clusters, `numeric_columns_`) in the table's units; `model_`, the whole
    `Model`; `inertia_`; and for a table in memory `labels_`, with which `inertia_` is exact.
    """

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        random_state: Any = None,
        columns: Sequence[Any] | None = None,
        exclude: Sequence[Any] | None = None,
        categorical: Sequence[Any] | None = None,
        weight: str | None = None,
        scale: str = "none",
        missing: str = "marginalise",
        refine: int = 0,
        memory: int | str | None = None,
        settings: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.n_clusters, self.init, self.n_init, self.random_state = n_clusters, init, n_init, random_state
        self.columns, self.exclude, self.categorical, self.weight = columns, exclude, categorical, weight
        self.scale, self.missing, self.refine, self.memory = scale, missing, refine, memory
        self.settings, self.storage_options = settings, storage_options

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        init = None if isinstance(self.init, str) and self.init == "k-means++" else self.init
        restarts = 1 if self.n_init == "auto" or init is not None else self.n_init
        table = self._fit(X, sample_weight, {"k": self.n_clusters, "init": init, "restarts": restarts})
        found = self.model_._clustering.fit
        self.cluster_centers_, self._n_features_out = self._means(), len(found.model)
        self.inertia_ = found.score * float(found.weight.sum())
        self.__dict__.pop("labels_", None)
        if table is not None:
            labelled = self.model_._apply(table, Predictor.labels, None)
            weight = table[self.weight].to_numpy() if sample_weight is None and self.weight else sample_weight
            self.labels_ = labelled["cluster"]
            self.inertia_ = float((labelled["distance"] ** 2 * (1 if weight is None else np.asarray(weight))).sum())
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        self.fit(X, sample_weight=sample_weight)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def transform(self, X: Any) -> Floats:
        """(rows, clusters): the distance to every centre."""
        return self._apply(X, Predictor.to_every_cluster)["all"]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the sum of squared distances to the nearest centre."""
        return -self._total(X, sample_weight)[1]


class ScalableGaussianMixture(DensityMixin, _Estimator):
    """A mixture of Gaussians, with multinomials for categories, fitted by EM in one scan.

    `n_components` may be "auto", or a list or range of which the lowest BIC wins. `reg_covar` is added to every
    variance; by default each column gets a millionth of its own. Other parameters are as for `ScalableKMeans`.

    After `fit`: `weights_`, and over `numeric_columns_` in the table's units `means_`, `covariances_` and
    `precisions_`; `lower_bound_`, the mean log-likelihood; and `model_`, the whole `Model`.
    """

    def __init__(
        self,
        n_components: Any = 1,
        *,
        covariance_type: str = "full",
        reg_covar: float | None = None,
        means_init: Any = None,
        n_init: int = 1,
        random_state: Any = None,
        columns: Sequence[Any] | None = None,
        exclude: Sequence[Any] | None = None,
        categorical: Sequence[Any] | None = None,
        weight: str | None = None,
        scale: str = "none",
        missing: str = "marginalise",
        refine: int = 0,
        memory: int | str | None = None,
        settings: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.n_components, self.covariance_type, self.reg_covar = n_components, covariance_type, reg_covar
        self.means_init, self.n_init, self.random_state = means_init, n_init, random_state
        self.columns, self.exclude, self.categorical, self.weight = columns, exclude, categorical, weight
        self.scale, self.missing, self.refine, self.memory = scale, missing, refine, memory
        self.settings, self.storage_options = settings, storage_options

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self)
        mixture = self.model_._clustering.fit.model
        assert isinstance(mixture, Mixture)
        return mixture

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        own = {
            "algorithm": "em",
            "k": self.n_components,
            "covariance": self.covariance_type,
            "reg_covar": self.reg_covar,
        }
        self._fit(
            X, sample_weight, own | {"init": self.means_init, "restarts": self.n_init if self.means_init is None else 1}
        )
        mixture, scale = self._mixture, self.model_._clustering.space.scale
        units = np.outer(scale, scale) if mixture.is_full else scale**2
        self.weights_, self.means_ = mixture.weights, self._means()
        self.covariances_, self.precisions_ = mixture.covariances * units, mixture.precisions / units
        if self.covariance_type == "spherical" and self.scale == "none" and len(scale):
            self.covariances_, self.precisions_ = self.covariances_[:, 0], self.precisions_[:, 0]
        self.lower_bound_ = self.model_.describe()["log_likelihood"]
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict_proba(self, X: Any) -> Floats:
        """(rows, components): each component's probability."""
        return self._apply(X, Predictor.to_every_cluster)["all"]

    def score_samples(self, X: Any) -> Floats:
        """Each row's log-density, over the columns that it has."""
        return self._apply(X, Predictor.labels)["log_density"]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density."""
        weight, total = self._total(X, sample_weight)
        return total / weight

    def bic(self, X: Any) -> float:
        rows, total = self._total(X, None)
        return -2 * total + self._mixture.parameter_count * math.log(rows)

    def aic(self, X: Any) -> float:
        return -2 * self._total(X, None)[1] + 2 * self._mixture.parameter_count

    def sample(self, n_samples: int = 1) -> tuple[Any, Ints]:
        """(rows, their components). The rows are an array, or an Arrow table if there are categories."""
        mixture, clustering = self._mixture, self.model_._clustering
        if n_samples < 1:
            raise InputError(f"n_samples={n_samples} will not do: it must be at least 1.")
        random = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        component, values, levels = mixture.sample(n_samples, random)
        schema, vocabulary, values = (
            clustering.scan.schema,
            clustering.space.vocabulary,
            clustering.space.to_table(values),
        )
        if not schema.categorical:
            return values, component
        columns = {}
        for column, drawn in zip(schema.numeric, values.T, strict=True):
            time = {"timestamp": pa.timestamp("us"), "duration": pa.duration("us")}.get(column.kind)
            columns[column.name] = drawn if time is None else pa.array((drawn * 1e6).astype(np.int64), time)
        for column, drawn in zip(schema.categorical, levels.T, strict=True):
            columns[column.name] = [column.shown(vocabulary.text(level)) for level in drawn]
        return pa.table({name: columns[name] for name in schema.names}), component
