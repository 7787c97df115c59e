"""The interface of a model family, and a model as it was fitted.

To add a family, write `families/NAME.py` with a `FAMILY`, and add NAME to `FAMILIES` in
`settings/limits.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models.base import ClusterModel, Statistics
from dask_scalable.models.kmeans.model import KMeans, recentred
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema

Parameters = TypeVar("Parameters", bound=ClusterModel)
# Columns of results by name, each with an entry for every row.
Outputs = dict[str, Any]
# Reads a stored array, given its name and then the length of each axis.
ReadArray = Callable[..., Floats]

# A share of the error, or nats a row. A fresh fit that is worse by more is stuck, and says nothing
# about the clusters.
STUCK_MARGIN = 0.01
# The share of the usual search for a model that starts from a good one with one cluster more.
FOLLOWER_EFFORT = 0.025


def family_named(name: str) -> "Family[Any]":
    """Return the `FAMILY` of the module `families/NAME.py`."""
    module = import_module(f"dask_scalable.models.families.{name}")
    return cast(Family[Any], module.FAMILY)


@dataclass(frozen=True)
class Candidate:
    """One model that is to be fitted."""

    algorithm: str
    k: int
    restart: int

    @property
    def family(self) -> "Family[Any]":
        """The family that `algorithm` names."""
        return family_named(self.algorithm)

    def random_stream(self, seed: int) -> np.random.Generator:
        """Return a random stream of its own, which no other candidate changes."""
        return np.random.default_rng([seed, self.family.stream, self.k, self.restart])


@dataclass(frozen=True)
class Fit(Generic[Parameters]):
    """A model, and how it sits on the table."""

    candidate: Candidate
    model: Parameters
    rows: Floats  # (k,)
    weight: Floats  # (k,)
    known_weight: Floats  # (k, d) of the members that have each column
    variance: Floats  # (k, d) in the scaled space
    # The squared error, or the log-likelihood, per unit of weight in the scaled space.
    score: float
    # What the sizes and the score were measured on: "summary", "rows" (the summary held them all)
    # or "pass".
    basis: str
    steps: int
    silhouette: float | None = None
    # Some rows were set aside, and a step would pull a centre back toward them.
    is_held: bool = False
    # (k,) where the model was chosen by the score: how much of each cluster that would give again.
    stability: Floats | None = None

    @staticmethod
    def from_statistics(
        candidate: Candidate,
        model: Any,
        statistics: Statistics,
        basis: str,
        steps: int,
        *,
        move: bool = True,
    ) -> "Fit[Any]":
        """Return the fit of `model`, from the `statistics` that it measured.

        With `move`, the model first takes the M-step that they call for. Clusters without members
        are left out.
        """
        final_model = model.updated(statistics.sums) if move else model
        sums = recentred(statistics.sums, final_model.means - model.means)
        total_score = candidate.family.total_score(final_model, sums, statistics)
        fit = Fit(
            candidate=candidate,
            model=final_model,
            rows=sums.rows,
            weight=sums.weight,
            known_weight=sums.column_weight,
            variance=sums.square_sums / np.where(sums.column_weight > 0, sums.column_weight, 1.0),
            score=total_score / float(sums.weight.sum()),
            basis=basis,
            steps=steps,
        )
        return fit.take(np.flatnonzero(sums.weight > 0))

    @property
    def family(self) -> "Family[Parameters]":
        """The family of the model."""
        return self.candidate.family

    @property
    def silhouette_or_lowest(self) -> float:
        """The silhouette, or -inf if there is none."""
        return -math.inf if self.silhouette is None else self.silhouette

    def take(self, clusters: Ints) -> "Fit[Any]":
        """Return the fit of only these clusters, in this order. The score stays."""
        return replace(
            self,
            model=self.model.take(clusters),
            rows=self.rows[clusters],
            weight=self.weight[clusters],
            known_weight=self.known_weight[clusters],
            variance=self.variance[clusters],
            stability=None if self.stability is None else self.stability[clusters],
        )

    def largest_first(self) -> "Fit[Any]":
        """Return the fit with its clusters in the order of falling weight."""
        return self.take(np.argsort(-self.weight, kind="stable"))

    def with_outliers(self, outliers: Points | None) -> "Fit[Any]":
        """Add outliers to the sizes of their clusters. They change no centre, spread or score.

        They are the extreme cells that `scale="auto"` has kept out of the fit.
        """
        if outliers is None:
            return self
        k = len(self.model)
        label = self.model.label(outliers)
        rows = self.rows + np.bincount(label, outliers.rows, k)
        weight = self.weight + np.bincount(label, outliers.weight, k)
        known_weight = self.known_weight * (weight / self.weight)[:, None]
        return replace(self, rows=rows, weight=weight, known_weight=known_weight)

    def log_likelihood(self, scale: Floats) -> float:
        """Return the mean log-likelihood in the table's units, given the space's `scale` (d,)."""
        log_jacobian = (self.known_weight.sum(axis=0) * np.log(scale)).sum() / self.weight.sum()
        return self.family.log_likelihood(self) - float(log_jacobian)

    def bic(self, scale: Floats, n_sampled: int) -> float:
        """Return the BIC, for a summary with `n_sampled` rows in its sample. Lower is better.

        Weights count as relative: the number of observations is the number of rows.
        """
        n_rows = float(self.rows.sum())
        n_parameters, n_evidence_rows = self.family.complexity(self, n_sampled)
        penalty = n_parameters * math.log(n_evidence_rows) * n_rows / n_evidence_rows
        return -2 * n_rows * self.log_likelihood(scale) + penalty


class ModelComplexity(NamedTuple):
    """What the penalty of the BIC is made of."""

    n_parameters: int
    n_evidence_rows: float  # the rows that the likelihood rests on


class ChosenFit(NamedTuple):
    """The best of some fits."""

    position: int
    reason: str  # in words


class StoredParameters(NamedTuple):
    """What a model's file holds of it, beside its means and shares."""

    entry: dict[str, Any]  # for the manifest
    arrays: dict[str, Floats]


class DecisionRule(NamedTuple):
    """A model as a sum of costs: a row goes to the one of m parts that costs least.

    Each known number costs its squared offset from `means`, times `precisions`, plus `offsets`.
    A missing value costs nothing.
    """

    means: Floats  # (m, d)
    level_cost: Floats  # (m, n_levels)
    precisions: Floats | None = None  # (m, d)
    offsets: Floats | None = None  # (m, d)
    constant: Floats | None = None  # (m,)
    gap_penalty: Floats | None = None  # (m,) added if any number is missing
    # (m, d, d): if none is missing, the numbers cost |root @ (x - mean)|^2 - 2 log det root instead
    roots: Floats | None = None
    owner: Ints | None = None  # (m,) each part's cluster, unless parts and clusters are the same


class Family(ABC, Generic[Parameters]):
    """How one kind of model is fitted, compared, applied, described, stored and exported."""

    # What users read, as in "the best mixture's".
    noun: ClassVar[str]
    # A number of its own, which keeps its random numbers apart from other families'.
    stream: ClassVar[int]
    # Whether it works on the training set's `plain` and `thin` points, which are then made ahead.
    uses_plain_rows: ClassVar[bool] = False

    # Fitting

    @abstractmethod
    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, effort: float
    ) -> Parameters:
        """Find a good start with k clusters. An `effort` of 1 is the usual search.

        `start` is None, a K-means model, or a model of this family with more clusters.
        """

    @abstractmethod
    def start_from(self, data: TrainingSet, model: Any) -> Parameters:
        """Return a start at the clusters of a model of this family, or of a mixture."""

    @abstractmethod
    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Parameters,
        random: np.random.Generator,
        *,
        effort: float,
        is_alone: bool,
    ) -> Fit[Parameters]:
        """Step from the start `model` until it converges. `is_alone` is False in a chain of K."""

    @abstractmethod
    def relabel(
        self, model: Parameters, points: Points, random: np.random.Generator, *, afresh: bool
    ) -> Ints:
        """Label reweighted points by a quick fit to them: (n_points,).

        The fit goes on from `model`. With `afresh` it starts anew, unless that is clearly worse.
        """

    # Comparing

    def total_score(self, model: Parameters, sums: Sums, measured: Statistics) -> float:
        """Return the score, times the weight, of the `model` that `measured` led to.

        `sums` are the measured ones, moved to lie around the model's means.
        """
        return measured.total

    @abstractmethod
    def log_likelihood(self, fit: Fit[Parameters]) -> float:
        """Return the mean log-likelihood in the scaled space."""

    @abstractmethod
    def complexity(self, fit: Fit[Parameters], n_sampled: int) -> ModelComplexity:
        """Count the free parameters, and the rows behind them if the sample has `n_sampled`."""

    @abstractmethod
    def gain(self, fit: Fit[Parameters], other: Fit[Parameters]) -> float:
        """Return by how much `fit` is better: a share of the error, or nats a column."""

    @abstractmethod
    def best(self, fits: Sequence[Fit[Parameters]], scale: Floats, n_sampled: int) -> ChosenFit:
        """Choose among fits of this family. The reason is empty if there is only one."""

    # Applying

    def outputs(self, model: Parameters) -> tuple[str, ...]:
        """Return the names of the columns of `predict` that follow "cluster"."""
        return ("distance",)

    @abstractmethod
    def predict(self, model: Parameters, points: Points, space: Space) -> Outputs:
        """Return the column "cluster" and then those of `outputs`, each (n_points,).

        There must be a "distance" or a "log_density" among them.
        """

    @abstractmethod
    def transform(self, model: Parameters, points: Points) -> Floats:
        """Return distances to all clusters, or responsibilities: (n_points, k)."""

    # Describing

    @abstractmethod
    def describe(self, fit: Fit[Parameters], scale: Floats) -> dict[str, Any]:
        """Return the document's `name`, and `covariance`, `error` or `log_likelihood` if any."""

    def variances(self, fit: Fit[Parameters]) -> Floats:
        """Return the variances that users are shown, in the scaled space: (k, d)."""
        return fit.variance

    def gaussians(self, model: Parameters) -> Mixture | None:
        """Return the density that the model claims, if it claims one."""
        return None

    def notes(self, model: Parameters, schema: Schema) -> list[Note]:
        """Return what users should know about this model."""
        return []

    # Storing and exporting

    @abstractmethod
    def to_stored(self, model: Parameters) -> StoredParameters:
        """Return what the file must hold beside the means and shares."""

    @abstractmethod
    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Parameters:
        """Rebuild a model around its stored means and shares, or raise ValueError if impossible."""

    @abstractmethod
    def to_sklearn(self, model: Parameters, space: Space, is_scaled: bool) -> list[Any]:
        """Return the fitted steps of a scikit-learn pipeline that labels as the model does."""

    @abstractmethod
    def decision_rule(self, model: Parameters) -> DecisionRule | None:
        """Return a rule for SQL that labels rows just as the model does, or None if none can."""
