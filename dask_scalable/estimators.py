"""Estimators in scikit-learn's manner, over the same engine as the command line."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pyarrow as pa
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    DensityMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_scalable.api.jobs import result_of
from dask_scalable.api.model import Model, run_context
from dask_scalable.api.options import EstimatorOptions
from dask_scalable.arrays import Floats, Ints
from dask_scalable.engine.jobs import update_job
from dask_scalable.errors import InputError, for_python
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.predictor import Predictor
from dask_scalable.notes import Note, warn
from dask_scalable.settings import Section, Settings, items_of, names_in
from dask_scalable.sources.arrow_types.kinds import as_arrow
from dask_scalable.sources.formats.npy import is_mapped
from dask_scalable.sources.objects.collections import is_collection
from dask_scalable.sources.objects.memory import is_frame, to_arrow, vector_named
from dask_scalable.sources.opening import is_in_memory, is_relation
from dask_scalable.store import model_file
from dask_scalable.store.checkpoint_file import Job

_WEIGHT = "sample_weight"
_CATEGORIES = {
    "too_few_rows": ConvergenceWarning,
    "missing_values": None,
    "skewed": None,
    "cut_groups": None,
}
_SHARED = ("columns", "exclude", "categorical", "weight", "scale", "missing", "refine", "memory")
# Kernels convert to float64 a batch at a time, so these need no copy.
_ARRAY_CHECKS: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}


class _Estimator(BaseEstimator):
    model_: Model
    random_state: Any
    settings: Mapping[str, Any] | None
    storage_options: Mapping[str, Any] | None
    n_jobs: int | None
    _PARAMETERS: ClassVar[dict[str, str]]  # the estimator's own names of settings

    @contextmanager
    def _own_names(self) -> Iterator[None]:
        try:
            yield
        except InputError as problem:
            problem.args = (for_python(problem.template, self._PARAMETERS),)
            raise

    def __getstate__(self) -> dict[str, Any]:
        """With the model as its file, so that skops and MLflow have only this class to trust."""
        state = dict(super().__getstate__())
        return state | (
            {"model_": model_file.to_bytes(self.model_._clustering)} if "model_" in state else {}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(content := state.get("model_"), bytes):
            state = state | {
                "model_": Model(model_file.from_bytes(content, "The estimator's model"))
            }
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _weight_column(self) -> Any:
        return (self.settings or {}).get("weight", self.weight)

    def _own_settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _take_model(self, data: Any, sample_weight: Any) -> None:
        """Set the attributes that follow from `model_`."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`X` is anything that `dask_scalable.fit` takes."""
        seed = self.random_state
        seed = (
            seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)
        )
        own = self._own_settings()
        settings: dict[str, Any] = (
            {name: getattr(self, name) for name in _SHARED} | own | {"seed": seed}
        )
        settings |= {
            name: value
            for name, value in (self.settings or {}).items()
            if name not in names_in(Section.UPDATE)
        }
        if own["algorithm"] not in items_of(settings["algorithm"]):
            raise InputError(
                f"{type(self).__name__} fits one kind of model. "
                f"For algorithm={settings['algorithm']!r}, use dask_scalable.fit."
            )
        if sample_weight is not None and self._weight_column is not None:
            warn(
                Note.of(
                    "no_effect", "weight", "beside sample_weight, which takes that column's place"
                )
            )
        self.__dict__.pop("feature_names_in_", None)
        source, names, is_array = X, None, getattr(X, "ndim", 0) == 2 and not is_frame(X)
        if is_mapped(X) and is_array and sample_weight is None and X.dtype.kind in "fiu":
            names = [f"x{j}" for j in range(X.shape[1])]
        elif is_in_memory(X):
            is_array = not _has_names(X)
            source = _table_of(X, partial(validate_data, self))
            names = source.schema.names
        elif is_collection(X):
            names = (
                [f"x{j}" for j in range(X.shape[1])]
                if is_array
                else list(map(str, getattr(X, "columns", ())))
            )
        if is_array and names is not None:
            settings |= _by_position(settings, names)
        if sample_weight is not None and self._weight_column is None:
            settings["weight"] = (
                "_" * max(map(len, names)) + _WEIGHT if names and _WEIGHT in names else _WEIGHT
            )
        with self._own_names():
            job = Job("fit", (), Settings.of(settings, "fit"))
            source = _weighted(source, sample_weight, settings["weight"])
            self.model_ = cast(
                Model, result_of(job, source, None, run_context(self.n_jobs, self.storage_options))
            )
        self._names = names or self.model_._clustering.scan.columns.names
        self.n_features_in_ = len(self._names)
        if not is_array and (
            not hasattr(X, "iloc") or all(isinstance(name, str) for name in X.columns)
        ):
            self.feature_names_in_ = np.array(self._names, object)
        return self._fitted(X, sample_weight)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take in more rows, or the files not seen before. `settings` may give `decay` and `recent_weight`."""
        if not hasattr(self, "model_"):
            return self.fit(X, sample_weight=sample_weight)
        model, column = self.model_, self.model_._clustering.scan.schema.weight
        is_plain = (
            sample_weight is None
            and column is None
            and model._clustering.scan.columns.names == self._names
        )
        source = self._named(np.asarray(X) if is_mapped(X) and not is_plain else X)
        if sample_weight is not None or (column is not None and self._weight_column is None):
            column = column or _WEIGHT
            source = _weighted(source, 1.0 if sample_weight is None else sample_weight, column)
            scan = model._clustering.scan
            model = Model(
                replace(
                    model._clustering,
                    scan=replace(scan, columns=replace(scan.columns, weight=column)),
                )
            )
        given = {
            name: value
            for name, value in (self.settings or {}).items()
            if name in names_in(Section.UPDATE)
        }
        with self._own_names():
            job, context = (
                update_job(model._clustering, given, None),
                run_context(self.n_jobs, self.storage_options),
            )
            self.model_ = cast(Model, result_of(job, source, model._clustering, context))
        return self._fitted(X, sample_weight)

    def _fitted(self, data: Any, sample_weight: Any) -> Self:
        clustering = self.model_._clustering
        for note in clustering.notes:
            warn(note, _CATEGORIES.get(note.code, UserWarning), self._PARAMETERS)
        self.numeric_columns_ = [column.name for column in clustering.scan.schema.numeric]
        self.n_iter_ = clustering.fit.steps
        self._take_model(data, sample_weight)
        return self

    def _named(self, data: Any) -> Any:
        """With the columns called as they were in `fit`. Frames are matched by name, arrays by position."""
        check_is_fitted(self)
        if not is_in_memory(data) or (_has_names(data) and hasattr(self, "feature_names_in_")):
            return data
        if is_mapped(data) and data.shape[1:] == (self.n_features_in_,):
            return data
        table = _table_of(data, check_array)
        if table.num_columns != self.n_features_in_:
            raise InputError(
                f"X has {table.num_columns} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return (
            to_arrow(data, self._names)
            if vector_named(self._names)
            else table.rename_columns(self._names)
        )

    def _apply(self, data: Any, compute: Any, only: str | None = None) -> Any:
        data = self._named(data)
        return self.model_._apply(
            data, compute, run_context(self.n_jobs, self.storage_options), only, self._names
        )

    def _total(self, data: Any, sample_weight: Any) -> tuple[float, float]:
        """(weight, weighted sum of squared distances or of log-densities)."""
        if sample_weight is None:
            sums = self._apply(data, Predictor.totals)
            return float(sums["rows"].sum()), float(sums["total"].sum())
        each = np.asarray(Predictor.row_scores(self._apply(data, Predictor.labels)))
        weight = _weights(sample_weight, len(each))
        return float(weight.sum()), float((weight * each).sum())

    def to_sklearn(self) -> Any:
        """scikit-learn's own estimator, fitted, which predicts the same."""
        check_is_fitted(self)
        exported = self.model_.to_sklearn()
        if not hasattr(self, "feature_names_in_"):
            del (exported[0] if hasattr(exported, "steps") else exported).feature_names_in_
        return exported

    def predict(self, X: Any) -> Ints:
        """Each row's cluster."""
        return self._apply(X, Predictor.labels, "cluster")


def _has_names(data: Any) -> bool:
    return is_frame(data) or bool(getattr(getattr(data, "dtype", None), "names", None))


def _table_of(data: Any, check: Callable[..., Any]) -> pa.Table:
    """scikit-learn's `check` would drop a mask, and refuse the values of a frame with text."""
    has_text = getattr(data, "dtype", None) == np.dtype(object) and any(
        isinstance(own, str) for own in data[:100].flat
    )
    if _has_names(data) or has_text:
        return to_arrow(data)
    return to_arrow(
        check(
            np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data,
            **_ARRAY_CHECKS,
        )
    )


def _rereadable(data: Any) -> Any:
    if isinstance(data, Iterator | pa.RecordBatchReader) or (
        hasattr(type(data), "fetchmany") and not is_relation(data)
    ):
        raise InputError(
            "This source can be read only once. Call fit, and then predict or transform on a fresh one."
        )
    return data


def _weighted(table: Any, sample_weight: Any, column: str) -> Any:
    if sample_weight is None:
        return table
    if not is_in_memory(table):
        raise InputError(
            "sample_weight needs a table in memory. Otherwise put the weights in a column of the "
            "table, and name it: weight='...'."
        )
    table = to_arrow(table)
    table = table.drop([column] if column in table.schema.names else [])
    return table.append_column(column, pa.array(_weights(sample_weight, table.num_rows)))


def _by_position(settings: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """An array's columns are named by position, and all are meant, even one that looks like a row number."""

    def named(given: Any) -> list[str]:
        return [
            f"x{item}" if isinstance(item, numbers.Integral) else item
            for item in (() if given is None else items_of(given))
        ]

    lists = {option: named(settings[option]) for option in ("columns", "exclude", "categorical")}
    wanted = [
        name
        for name in lists["columns"] or names
        if name not in (*lists["exclude"], settings["weight"])
    ]
    return lists | {"columns": wanted}


def _weights(sample_weight: Any, rows: int) -> Floats:
    weight = np.asarray(sample_weight, np.float64)
    weight = np.full(rows, weight) if weight.ndim == 0 else weight
    if weight.shape != (rows,):
        raise InputError(
            f"sample_weight has shape {weight.shape}. Give one weight for each of the {rows} rows."
        )
    return weight


class ScalableKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, _Estimator):
    """K-means in one scan of Parquet files, a data frame or an array.

    Parameters
    ----------
    n_clusters : int, sequence of int or "auto", default 8
        Of several values, the one with the highest silhouette wins.
    init : "k-means++" or array of shape (n_clusters, n_features), default "k-means++"
        Given centres are followed by plain Lloyd steps, without the local search.
    metric : {"euclidean", "cosine"}, default "euclidean"
        "cosine" scales rows and centres to unit length.
    n_init : int or "auto", default "auto"
        Independent starts. The local search makes one enough.
    random_state : int, RandomState or None, default None
        Seed of every random choice.
    columns, exclude, categorical : sequence of str or int, optional
        Use only these columns; leave these out; treat these as categories. An array's are named by position.
    weight : str, optional
        The column that holds each row's weight.
    scale : {"none", "standard", "auto"}, default "none"
        "standard" divides numbers by their standard deviation; "auto" first tames skewed ones.
    missing : {"marginalise", "drop", "refuse"}, default "marginalise"
        Rows with missing values: use what they have, drop them, or stop.
    refine : int, default 0
        Exact passes over the table after the scan.
    memory : int or str, optional
        Bound on each process's working set, such as "2GB".
    settings : dict, optional
        Any other keyword of `dask_scalable.fit`, and for `partial_fit` of `Model.update`.
    storage_options : dict, optional
        Passed to fsspec, for credentials and endpoints.
    n_jobs : int, optional
        Threads, where no Dask cluster is in use. By default Dask's `num_workers`, or one a core.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, len(numeric_columns_))
        In the table's units.
    inertia_ : float
        The sum of squared distances. It is exact for a table in memory.
    labels_ : ndarray of shape (n_samples,)
        Only for a table in memory.
    model_ : Model
        The whole model, with its categories, profiles and exports.

    Examples
    --------
    >>> ScalableKMeans(2, random_state=0).fit([[0.0], [1.0], [2.0], [10.0]]).cluster_centers_.tolist()
    [[1.0], [10.0]]
    """

    _PARAMETERS: ClassVar = {"k": "n_clusters", "restarts": "n_init", "seed": "random_state"}

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        init: Any = "k-means++",
        metric: str = "euclidean",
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
        settings: EstimatorOptions | Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters, self.init, self.n_init, self.random_state = (
            n_clusters,
            init,
            n_init,
            random_state,
        )
        self.metric = metric
        self.columns, self.exclude, self.categorical, self.weight = (
            columns,
            exclude,
            categorical,
            weight,
        )
        self.scale, self.missing, self.refine, self.memory = scale, missing, refine, memory
        self.settings, self.storage_options, self.n_jobs = settings, storage_options, n_jobs

    def _own_settings(self) -> dict[str, Any]:
        if isinstance(self.init, str) and self.init == "random":
            warn(
                Note.of("no_effect", "init=random", "here: the search always starts from k-means++")
            )
        init = (
            None
            if isinstance(self.init, str) and self.init in ("k-means++", "random")
            else self.init
        )
        return {
            "algorithm": "kmeans",
            "k": self.n_clusters,
            "metric": self.metric,
            "init": init,
            "restarts": 1 if self.n_init == "auto" or init is not None else self.n_init,
        }

    def _take_model(self, data: Any, sample_weight: Any) -> None:
        found = self.model_._clustering.fit
        self.cluster_centers_, self._n_features_out = self.model_.centers(), len(found.model)
        self.inertia_ = found.score * float(found.weight.sum())
        self.__dict__.pop("labels_", None)
        if is_in_memory(data):
            labelled, weight = self._apply(data, Predictor.labels), sample_weight
            if sample_weight is None and (column := self._weight_column):
                weight = to_arrow(self._named(np.asarray(data) if is_mapped(data) else data))[
                    column
                ].to_numpy()
            self.labels_ = labelled["cluster"]
            self.inertia_ = float(
                (labelled["distance"] ** 2 * (1 if weight is None else np.asarray(weight))).sum()
            )

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        self.fit(_rereadable(X), sample_weight=sample_weight)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Floats:
        return self.fit(_rereadable(X), sample_weight=sample_weight).transform(X)

    def transform(self, X: Any) -> Floats:
        """(rows, clusters): the distance to every centre."""
        return self._apply(X, Predictor.to_every_cluster, "all")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the sum of squared distances to the nearest centre."""
        return -self._total(X, sample_weight)[1]


class ScalableGaussianMixture(DensityMixin, _Estimator):
    """A mixture of Gaussians, with multinomials for categories, fitted by EM in one scan.

    Parameters
    ----------
    n_components : int, sequence of int or "auto", default 1
        Of several values, the one with the lowest BIC wins.
    covariance_type : {"full", "diag", "spherical"}, default "full"
        The shape of the components.
    reg_covar : float, optional
        Added to every variance. By default each column gets a millionth of its own.
    means_init : array of shape (n_components, n_features), optional
        Given means are followed by plain EM steps, without the search.
    n_init : int, default 1
        Independent starts.
    random_state : int, RandomState or None, default None
        Seed of every random choice.
    columns, exclude, categorical : sequence of str or int, optional
        Use only these columns; leave these out; treat these as categories. An array's are named by position.
    weight : str, optional
        The column that holds each row's weight.
    scale : {"none", "standard", "auto"}, default "none"
        "standard" divides numbers by their standard deviation; "auto" first tames skewed ones.
    missing : {"marginalise", "drop", "refuse"}, default "marginalise"
        Rows with missing values: use what they have, drop them, or stop.
    refine : int, default 0
        Exact passes over the table after the scan.
    memory : int or str, optional
        Bound on each process's working set, such as "2GB".
    settings : dict, optional
        Any other keyword of `dask_scalable.fit`, and for `partial_fit` of `Model.update`.
    storage_options : dict, optional
        Passed to fsspec, for credentials and endpoints.
    n_jobs : int, optional
        Threads, where no Dask cluster is in use. By default Dask's `num_workers`, or one a core.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
    means_, covariances_, precisions_ : ndarray
        Shaped as in scikit-learn, over `numeric_columns_`, in the table's units. With scale="auto", a tamed
        column's covariances are those of its transform.
    lower_bound_ : float
        The mean log-likelihood.
    model_ : Model
        The whole model, with its categories, profiles and exports.

    Examples
    --------
    >>> mixture = ScalableGaussianMixture(2, random_state=0).fit([[0.0], [1.0], [2.0], [10.0], [11.0]])
    >>> mixture.weights_.round(2).tolist()
    [0.6, 0.4]
    """

    _PARAMETERS: ClassVar = {
        "k": "n_components",
        "covariance": "covariance_type",
        "init": "means_init",
        "restarts": "n_init",
        "seed": "random_state",
    }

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
        settings: EstimatorOptions | Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.covariance_type, self.reg_covar = (
            n_components,
            covariance_type,
            reg_covar,
        )
        self.means_init, self.n_init, self.random_state = means_init, n_init, random_state
        self.columns, self.exclude, self.categorical, self.weight = (
            columns,
            exclude,
            categorical,
            weight,
        )
        self.scale, self.missing, self.refine, self.memory = scale, missing, refine, memory
        self.settings, self.storage_options, self.n_jobs = settings, storage_options, n_jobs

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self)
        return cast(Mixture, self.model_._clustering.fit.model)

    def _own_settings(self) -> dict[str, Any]:
        return {
            "algorithm": "em",
            "k": self.n_components,
            "covariance": self.covariance_type,
            "reg_covar": self.reg_covar,
            # A floor keeps the plain maximum likelihood, without the prior.
            "variance_floor": 1e-6 if self.reg_covar is None else None,
            "init": self.means_init,
            "restarts": self.n_init if self.means_init is None else 1,
        }

    def _take_model(self, data: Any, sample_weight: Any) -> None:
        mixture, space = self._mixture, self.model_._clustering.space
        scale = space.scale
        units = np.outer(scale, scale) if mixture.is_full else scale**2
        self.weights_, self.means_ = mixture.weights, self.model_.centers()
        self.covariances_, self.precisions_ = (
            mixture.covariances * units,
            mixture.precisions / units,
        )
        if self.covariance_type == "spherical" and not space.is_scaled and len(scale):
            self.covariances_, self.precisions_ = self.covariances_[:, 0], self.precisions_[:, 0]
        self.lower_bound_ = self.model_._clustering.fit.log_likelihood(scale)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        return self.fit(_rereadable(X), sample_weight=sample_weight).predict(X)

    def predict_proba(self, X: Any) -> Floats:
        """(rows, components): each component's probability."""
        return self._apply(X, Predictor.to_every_cluster, "all")

    def score_samples(self, X: Any) -> Floats:
        """Each row's log-density, over the columns that it has."""
        return self._apply(X, Predictor.labels, "log_density")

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
        schema = clustering.scan.schema
        vocabulary = clustering.space.vocabulary
        values = clustering.space.transformed(clustering.space.unscale(values), inverse=True)
        if not schema.categorical:
            return values, component
        columns = {}
        for column, drawn in zip(schema.numeric, values.T, strict=True):
            columns[column.name] = as_arrow(drawn, column.kind)
        for column, drawn in zip(schema.categorical, levels.T, strict=True):
            columns[column.name] = [column.shown(vocabulary.text(level)) for level in drawn]
        return pa.table({name: columns[name] for name in schema.names}), component
