"""Estimators in scikit-learn's manner, over the same engine as the command line.

An estimator turns its parameters into settings, fits a `Model`, which it keeps as `model_`, and
derives scikit-learn's usual attributes from that. Start with the two classes here. `base.py` has
what they share, and `inputs.py` turns arrays, frames and weights into tables.

Both classes are defined in this file because pickles name them as members of this module, and users
list them so among the trusted types of skops and MLflow.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
import pyarrow as pa
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    DensityMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from dask_scalable.api.options import EstimatorOptions
from dask_scalable.arrays import Floats, Ints
from dask_scalable.errors import InputError
from dask_scalable.estimators.base import ScalableEstimator
from dask_scalable.estimators.inputs import check_rereadable
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.notes import Note, warn
from dask_scalable.sources.arrow_types.kinds import numbers_to_arrow
from dask_scalable.sources.formats.npy import is_mapped
from dask_scalable.sources.objects.memory import to_arrow
from dask_scalable.sources.recognition import is_in_memory

# Without `reg_covar`, each column gets this share of its own variance.
_VARIANCE_FLOOR = 1e-6


class ScalableKMeans(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, ScalableEstimator
):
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
        Use only these columns; leave these out; treat these as categories. An array's are named by
        position.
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
    >>> kmeans = ScalableKMeans(2, random_state=0).fit([[0.0], [1.0], [2.0], [10.0]])
    >>> kmeans.cluster_centers_.tolist()
    [[1.0], [10.0]]
    """

    _ALGORITHM = "kmeans"
    _PARAMETER_OF_SETTING: ClassVar = {
        "k": "n_clusters",
        "restarts": "n_init",
        "seed": "random_state",
    }

    def __init__(  # noqa: PLR0913 (scikit-learn takes the parameters from this signature)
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
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.random_state = random_state
        self.metric = metric
        self.columns = columns
        self.exclude = exclude
        self.categorical = categorical
        self.weight = weight
        self.scale = scale
        self.missing = missing
        self.refine = refine
        self.memory = memory
        self.settings = settings
        self.storage_options = storage_options
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres of `X`, which is anything that `dask_scalable.fit` takes."""
        self._fit_model(X, sample_weight, self._kmeans_settings())
        self._set_kmeans_attributes(X, sample_weight)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take in more rows, or the files not seen before.

        `settings` may give `decay` and `recent_weight`.
        """
        if not hasattr(self, "model_"):
            return self.fit(X, sample_weight=sample_weight)
        self._update_model(X, sample_weight)
        self._set_kmeans_attributes(X, sample_weight)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        """Fit, and return each row's cluster. The source is read again, so it is no stream."""
        check_rereadable(X)
        self.fit(X, sample_weight=sample_weight)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Floats:
        """Fit, and return what `transform` does. The source is read again, so it is no stream."""
        check_rereadable(X)
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def transform(self, X: Any) -> Floats:
        """Return each row's distance to every centre, of shape (n_samples, n_clusters)."""
        return self._apply(X, Predictor.to_every_cluster, only="all")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of squared distances to the nearest centre."""
        return -self._score_totals(X, sample_weight).score

    def _kmeans_settings(self) -> dict[str, Any]:
        """Return the parameters that only K-means has, as keywords of `dask_scalable.fit`."""
        centres = self.init
        if isinstance(self.init, str) and self.init in ("k-means++", "random"):
            centres = None
            if self.init == "random":
                why = "here: the search always starts from k-means++"
                warn(Note.of("no_effect", "init=random", why))
        has_one_start = self.n_init == "auto" or centres is not None
        return {
            "k": self.n_clusters,
            "metric": self.metric,
            "init": centres,
            "restarts": 1 if has_one_start else self.n_init,
        }

    def _set_kmeans_attributes(self, X: Any, sample_weight: Any) -> None:
        """Set the centres and the inertia. Rows in memory are also labelled, and measured."""
        fit = self.model_._clustering.fit
        self.cluster_centers_ = self.model_.centers()
        self._n_features_out = len(fit.model)  # for scikit-learn's `get_feature_names_out`
        self.inertia_ = fit.score * float(fit.weight.sum())
        self.__dict__.pop("labels_", None)
        if is_in_memory(X):
            labelled = self._apply(X, Predictor.labels)
            weights = self._weights_of(X, sample_weight)
            self.labels_ = labelled["cluster"]
            self.inertia_ = float((labelled["distance"] ** 2 * weights).sum())

    def _weights_of(self, X: Any, sample_weight: Any) -> Floats | int:
        """Return the weights of rows in memory, of shape (n_samples,), or one for all."""
        if sample_weight is not None:
            return np.asarray(sample_weight)
        if not self._weight_column:
            return 1
        if is_mapped(X):
            X = np.asarray(X)
        table = to_arrow(self._with_fitted_names(X))
        return table[self._weight_column].to_numpy()


class ScalableGaussianMixture(DensityMixin, ScalableEstimator):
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
        Use only these columns; leave these out; treat these as categories. An array's are named by
        position.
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
        Shaped as in scikit-learn, over `numeric_columns_`, in the table's units. With
        scale="auto", a tamed column's covariances are those of its transform.
    lower_bound_ : float
        The mean log-likelihood.
    model_ : Model
        The whole model, with its categories, profiles and exports.

    Examples
    --------
    >>> rows = [[0.0], [1.0], [2.0], [10.0], [11.0]]
    >>> mixture = ScalableGaussianMixture(2, random_state=0).fit(rows)
    >>> mixture.weights_.round(2).tolist()
    [0.6, 0.4]
    """

    _ALGORITHM = "em"
    _PARAMETER_OF_SETTING: ClassVar = {
        "k": "n_components",
        "covariance": "covariance_type",
        "init": "means_init",
        "restarts": "n_init",
        "seed": "random_state",
    }

    def __init__(  # noqa: PLR0913 (scikit-learn takes the parameters from this signature)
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
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.means_init = means_init
        self.n_init = n_init
        self.random_state = random_state
        self.columns = columns
        self.exclude = exclude
        self.categorical = categorical
        self.weight = weight
        self.scale = scale
        self.missing = missing
        self.refine = refine
        self.memory = memory
        self.settings = settings
        self.storage_options = storage_options
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture to `X`, which is anything that `dask_scalable.fit` takes."""
        self._fit_model(X, sample_weight, self._mixture_settings())
        self._set_mixture_attributes()
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take in more rows, or the files not seen before.

        `settings` may give `decay` and `recent_weight`.
        """
        if not hasattr(self, "model_"):
            return self.fit(X, sample_weight=sample_weight)
        self._update_model(X, sample_weight)
        self._set_mixture_attributes()
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        """Fit, and return each row's component. The source is read again, so it is no stream."""
        check_rereadable(X)
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict_proba(self, X: Any) -> Floats:
        """Return each component's probability for each row, of shape (n_samples, n_components)."""
        return self._apply(X, Predictor.to_every_cluster, only="all")

    def score_samples(self, X: Any) -> Floats:
        """Return each row's log-density over the columns that it has, of shape (n_samples,)."""
        return self._apply(X, Predictor.labels, only="log_density")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log-density of the rows."""
        totals = self._score_totals(X, sample_weight)
        return totals.score / totals.weight

    def bic(self, X: Any) -> float:
        """Return the Bayesian information criterion on these rows. Lower is better."""
        totals = self._score_totals(X)
        return -2 * totals.score + self._mixture.parameter_count * math.log(totals.weight)

    def aic(self, X: Any) -> float:
        """Return Akaike's information criterion on these rows. Lower is better."""
        totals = self._score_totals(X)
        return -2 * totals.score + 2 * self._mixture.parameter_count

    def sample(self, n_samples: int = 1) -> tuple[Any, Ints]:
        """Draw rows from the mixture.

        Returns
        -------
        X : ndarray of shape (n_samples, len(numeric_columns_)), or pyarrow.Table
            The rows. They are a table if there are categories.
        y : ndarray of shape (n_samples,)
            The component that each row was drawn from.
        """
        mixture = self._mixture
        if n_samples < 1:
            raise InputError(f"n_samples={n_samples} will not do: it must be at least 1.")
        random = np.random.default_rng(self._draw_seed())
        components, values, levels = mixture.sample(n_samples, random)
        clustering = self.model_._clustering
        space = clustering.space
        values = space.transformed(space.unscale_values(values), inverse=True)
        scan = clustering.scan
        if scan.schema.in_table.categorical:
            return _as_table(clustering, values, levels), components
        return scan.numbers_in_table(values), components

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self)
        return cast(Mixture, self.model_._clustering.fit.model)

    def _mixture_settings(self) -> dict[str, Any]:
        """Return the parameters that only a mixture has, as keywords of `dask_scalable.fit`."""
        return {
            "k": self.n_components,
            "covariance": self.covariance_type,
            "reg_covar": self.reg_covar,
            # A floor keeps the plain maximum likelihood, without the prior.
            "variance_floor": _VARIANCE_FLOOR if self.reg_covar is None else None,
            "init": self.means_init,
            "restarts": self.n_init if self.means_init is None else 1,
        }

    def _set_mixture_attributes(self) -> None:
        """Set the weights, means, covariances and precisions, in the table's units."""
        mixture = self._mixture
        clustering = self.model_._clustering
        scale = clustering.space.scale
        squared_units = np.outer(scale, scale) if mixture.is_full else scale**2
        self.weights_ = mixture.weights
        self.means_ = self.model_.centers()
        self.covariances_ = mixture.covariances * squared_units
        self.precisions_ = mixture.precisions / squared_units
        if self.covariance_type == "spherical" and not clustering.space.is_scaled and len(scale):
            # All columns have the same variance, which scikit-learn gives once for a component.
            self.covariances_ = self.covariances_[:, 0]
            self.precisions_ = self.precisions_[:, 0]
        self.lower_bound_ = clustering.fit.log_likelihood(scale)


def _as_table(clustering: Clustering, values: Floats, levels: Ints) -> pa.Table:
    """Return drawn rows with the table's own columns and types.

    values: (n_rows, n_numeric_columns). levels: (n_rows, n_categorical_columns).
    """
    schema = clustering.scan.schema
    vocabulary = clustering.space.vocabulary
    columns = {}
    numbers = clustering.scan.numbers_in_table(values)
    for column, column_values in zip(schema.in_table.numeric, numbers.T, strict=True):
        columns[column.name] = numbers_to_arrow(column_values, column)
    for ruler, axes in schema.rulers.items():
        if ruler.kind == "order":
            (column,) = ruler.columns
            ranks = values[:, axes[0]].round().clip(0, len(ruler.levels) - 1).astype(int)
            columns[column.name] = [column.to_json_value(ruler.levels[rank]) for rank in ranks]
    for column, column_levels in zip(schema.categorical, levels.T, strict=True):
        columns[column.name] = [
            column.to_json_value(vocabulary.text(level)) for level in column_levels
        ]
    return pa.table({name: columns[name] for name in schema.in_table.names})
