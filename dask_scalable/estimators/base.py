"""What both estimators share: fitting and updating `model_`, applying it, and pickling it."""

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_scalable.api.jobs import run_and_wrap
from dask_scalable.api.model import Model, python_run_context
from dask_scalable.api.signatures import without_unset
from dask_scalable.arrays import Ints
from dask_scalable.engine.jobs import update_job
from dask_scalable.errors import InputError, spell_for_python
from dask_scalable.estimators import inputs
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.notes import Note, warn
from dask_scalable.settings import SETTINGS_OF, Section, Settings, items_of, names_in
from dask_scalable.sources.formats.npy import is_mapped
from dask_scalable.sources.objects.memory import to_arrow, vector_name_of
from dask_scalable.sources.recognition import is_in_memory
from dask_scalable.store import model_file
from dask_scalable.store.checkpoint_file import Job

# The parameters of both estimators that are settings of the same name.
_SHARED_PARAMETERS = (
    "columns",
    "exclude",
    "categorical",
    "weight",
    "scale",
    "missing",
    "refine",
    "memory",
)
# An estimator prints no notes, so it warns of them: by UserWarning, unless this says otherwise.
_WARNING_OF_NOTE = {
    "too_few_rows": ConvergenceWarning,
    "missing_values": None,
    "skewed": None,
    "cut_groups": None,
}


class ScoreTotals(NamedTuple):
    """Sums over some rows."""

    weight: float
    score: float  # weighted: squared distances for K-means, log-densities for a mixture


class ScalableEstimator(BaseEstimator):
    """The steps from which both estimators put together their methods."""

    _ALGORITHM: ClassVar[str]  # the family of models that the estimator stands for
    _PARAMETER_OF_SETTING: ClassVar[dict[str, str]]  # where the names differ, for messages

    # Users' pickles hold an estimator's attributes by name, the private ones too. Rename none.
    model_: Model
    _names: list[str]  # of the columns of `X` in `fit`
    random_state: Any
    weight: str | None
    settings: Mapping[str, Any] | None
    storage_options: Mapping[str, Any] | None
    n_jobs: int | None

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the model as its file, so that skops and MLflow have only this class to trust."""
        state = dict(super().__getstate__())
        if "model_" in state:
            state["model_"] = model_file.to_bytes(self.model_._clustering)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = state.get("model_")
        if isinstance(content, bytes):
            clustering = model_file.from_bytes(content, "The estimator's model")
            state = state | {"model_": Model(clustering)}
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def predict(self, X: Any) -> Ints:
        """Return each row's cluster, of shape (n_samples,)."""
        return self._apply(X, Predictor.labels, only="cluster")

    def to_sklearn(self) -> Any:
        """Return scikit-learn's own estimator, fitted, which predicts the same."""
        check_is_fitted(self)
        exported = self.model_.to_sklearn()
        if not hasattr(self, "feature_names_in_"):
            first_step = exported[0] if hasattr(exported, "steps") else exported
            del first_step.feature_names_in_
        return exported

    # Settings

    @property
    def _extra_settings(self) -> Mapping[str, Any]:
        """The parameter `settings`, which overrides the other parameters where it is not None."""
        return without_unset(self.settings or {}, [*SETTINGS_OF["fit"], *SETTINGS_OF["update"]])

    @property
    def _weight_column(self) -> Any:
        """The name of the column of weights, if the user gave one."""
        return self._extra_settings.get("weight", self.weight)

    def _fit_settings(self, family_settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keywords of a fit, given those that follow from the subclass's parameters."""
        settings = {name: getattr(self, name) for name in _SHARED_PARAMETERS}
        settings["algorithm"] = self._ALGORITHM
        settings.update(family_settings)
        if isinstance(self.random_state, numbers.Integral):
            settings["seed"] = self.random_state
        else:
            settings["seed"] = self._draw_seed()
        for name, value in self._extra_settings.items():
            if name not in names_in(Section.UPDATE):
                settings[name] = value
        if self._ALGORITHM not in items_of(settings["algorithm"]):
            raise InputError(
                f"{type(self).__name__} fits one kind of model. "
                f"For algorithm={settings['algorithm']!r}, use dask_scalable.fit."
            )
        return settings

    def _draw_seed(self) -> int:
        return check_random_state(self.random_state).randint(2**31)

    @contextmanager
    def _errors_naming_parameters(self) -> Iterator[None]:
        """Make errors speak of this estimator's parameters, such as `n_clusters` for `k`."""
        try:
            yield
        except InputError as problem:
            problem.args = (spell_for_python(problem.template, self._PARAMETER_OF_SETTING),)
            raise

    # Fitting

    def _fit_model(self, X: Any, sample_weight: Any, family_settings: Mapping[str, Any]) -> None:
        """Fit `model_` anew, and set the attributes that both estimators have."""
        settings = self._fit_settings(family_settings)
        has_sample_weight = sample_weight is not None
        if has_sample_weight and self._weight_column is not None:
            why = "beside sample_weight, which takes that column's place"
            warn(Note.of("no_effect", "weight", why))

        self.__dict__.pop("feature_names_in_", None)
        check = partial(validate_data, self)
        data = inputs.training_input(X, check, has_sample_weight=has_sample_weight)
        if data.is_array and data.names is not None:
            settings |= inputs.array_column_settings(settings, data.names)
        if has_sample_weight and self._weight_column is None:
            settings["weight"] = inputs.unused_weight_name(data.names)

        with self._errors_naming_parameters():
            job = Job("fit", (), Settings.of(settings, "fit"))
            source = data.source
            if has_sample_weight:
                source = inputs.with_weight_column(source, sample_weight, settings["weight"])
            self.model_ = self._of_own_family(self._run(job, source, base=None))

        self._names = data.names or self.model_._clustering.scan.columns.in_table.names
        self.n_features_in_ = len(self._names)
        if not data.is_array and inputs.has_text_labels(X):
            self.feature_names_in_ = np.array(self._names, object)
        self._take_in_model()

    def _update_model(self, X: Any, sample_weight: Any) -> None:
        """Add rows to `model_`, and bring the attributes that both estimators have up to date."""
        # An update keeps the choice of model, which in an older pickle may be of the other family.
        base = self._of_own_family(self.model_)._clustering
        weight_column = base.scan.schema.weight
        is_weighted = sample_weight is not None or weight_column is not None
        uses_all_columns = base.scan.columns.in_table.names == self._names
        if is_mapped(X) and (is_weighted or not uses_all_columns):
            # A mapped array is read where it lies only if it has just the model's columns.
            X = np.asarray(X)
        source = self._with_fitted_names(X)

        had_sample_weight = weight_column is not None and self._weight_column is None
        if sample_weight is None and had_sample_weight:
            # The model reads a column of weights, which `X` does not have.
            sample_weight = 1.0
        if sample_weight is not None:
            weight_column = weight_column or inputs.WEIGHT_COLUMN
            source = inputs.with_weight_column(source, sample_weight, weight_column)
            base = _weighted_by(base, weight_column)

        settings = {
            name: value
            for name, value in self._extra_settings.items()
            if name in names_in(Section.UPDATE)
        }
        with self._errors_naming_parameters():
            job = update_job(base, settings, location=None)
            self.model_ = self._run(job, source, self.model_._successor(base))
        self._take_in_model()

    def _run(self, job: Job, source: Any, base: Model | None) -> Model:
        context = python_run_context(self.n_jobs, self.storage_options)
        return cast(Model, run_and_wrap(job, source, base, context))

    def _of_own_family(self, model: Model) -> Model:
        """Return the model with the best fit of this estimator's family chosen.

        `settings` may ask for both families, and then the other one may have won.
        """
        if model._clustering.fit.candidate.algorithm == self._ALGORITHM:
            return model
        return model.select(algorithm=self._ALGORITHM)

    def _take_in_model(self) -> None:
        """Warn of the notes of a new `model_`, and set `numeric_columns_` and `n_iter_`."""
        clustering = self.model_._clustering
        for note in clustering.notes:
            warn(note, _WARNING_OF_NOTE.get(note.code, UserWarning), self._PARAMETER_OF_SETTING)
        self.numeric_columns_ = [column.name for column in clustering.scan.schema.in_table.numeric]
        self.n_iter_ = clustering.fit.steps

    # Applying the model

    def _with_fitted_names(self, X: Any) -> Any:
        """Return `X` with its columns called as in `fit`. Frames go by name, arrays by position."""
        check_is_fitted(self)
        if not is_in_memory(X):
            return X
        if inputs.has_column_names(X) and hasattr(self, "feature_names_in_"):
            return X
        if is_mapped(X) and X.shape[1:] == (self.n_features_in_,):
            return X
        table = inputs.checked_table(X, check_array)
        if table.num_columns != self.n_features_in_:
            raise InputError(
                f"X has {table.num_columns} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        if vector_name_of(self._names):
            return to_arrow(X, self._names)
        return table.rename_columns(self._names)

    def _apply(self, X: Any, compute: Any, only: str | None = None) -> Any:
        """Run a method of `Predictor` on all rows. Return its outputs, or the one named `only`."""
        source = self._with_fitted_names(X)
        context = python_run_context(self.n_jobs, self.storage_options)
        return self.model_._apply(source, compute, context, only=only, names=self._names)

    def _score_totals(self, X: Any, sample_weight: Any = None) -> ScoreTotals:
        """Add up the rows' scores. Without weights, no score of a single row is kept."""
        if sample_weight is None:
            sums = self._apply(X, Predictor.totals)
            return ScoreTotals(weight=float(sums["rows"].sum()), score=float(sums["total"].sum()))
        scores = np.asarray(Predictor.row_scores(self._apply(X, Predictor.labels)))
        weights = inputs.row_weights(sample_weight, len(scores))
        return ScoreTotals(weight=float(weights.sum()), score=float((weights * scores).sum()))


def _weighted_by(clustering: Clustering, column: str) -> Clustering:
    """Return the clustering as one that reads the weights of new rows from `column`."""
    columns = replace(clustering.scan.columns, weight=column)
    return replace(clustering, scan=replace(clustering.scan, columns=columns))
