"""K-means as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from dask_scalable.api.options import EstimatorOptions
from dask_scalable.arrays import Floats, Ints
from dask_scalable.estimators.base import ScalableEstimator
from dask_scalable.estimators.inputs import check_rereadable
from dask_scalable.models.predictor import Predictor
from dask_scalable.notes import Note, warn
from dask_scalable.sources.formats.npy import is_mapped
from dask_scalable.sources.objects.memory import to_arrow
from dask_scalable.sources.opening import is_in_memory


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

    __module__ = "dask_scalable.estimators"  # as pickles and lists of trusted types have it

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
