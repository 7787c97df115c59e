"""The interface of a model family, and a model as it was fitted.

To add a family, write `families/NAME.py` with a `FAMILY`, and add NAME to `settings.FAMILIES`.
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
from dask_scalable.models.kmeans import KMeans, recentred
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema

Parameters = TypeVar("Parameters", bound=ClusterModel)
# A share of the error, or nats a row. A fresh fit that is worse by more is stuck, and says nothing about the clusters.
AS_GOOD = 0.01
Outputs = dict[str, Any]
ReadArray = Callable[..., Floats]  # from a stored array's name and shape


@dataclass(frozen=True)
class Candidate:
    algorithm: str
    k: int
    restart: int

    def random(self, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.family.stream, self.k, self.restart])

    @property
    def family(self) -> "Family[Any]":
        return family_named(self.algorithm)


def family_named(name: str) -> "Family[Any]":
    return cast(Family[Any], import_module(f"dask_scalable.models.families.{name}").FAMILY)


@dataclass(frozen=True)
class Fit(Generic[Parameters]):
    """A model and how it sits on the table."""

    candidate: Candidate
    model: Parameters
    rows: Floats  # (k,)
    weight: Floats  # (k,)
    known_weight: Floats  # (k, d)
    variance: Floats  # (k, d) in the scaled space
    score: float  # per unit of weight in the scaled space: squared error, or log-likelihood
    basis: str  # of sizes and score: "summary", "rows" (the summary held them all) or "pass"
    steps: int
    silhouette: float | None = None
    is_held: bool = (
        False  # some rows were set aside, and a step would pull a centre back toward them
    )

    @staticmethod
    def of(
        candidate: Candidate,
        model: Any,
        seen: Statistics,
        basis: str,
        steps: int,
        move: bool = True,
    ) -> "Fit[Any]":
        """`model` as `seen` measured it; with `move`, a step on. Clusters without members are left out."""
        moved = model.updated(seen.sums) if move else model
        sums = recentred(seen.sums, moved.means - model.means)
        total = candidate.family.total(moved, sums, seen)
        variance = sums.second / np.where(sums.column_weight > 0, sums.column_weight, 1.0)
        score = total / float(sums.weight.sum())
        fit = Fit(
            candidate,
            moved,
            sums.rows,
            sums.weight,
            sums.column_weight,
            variance,
            score,
            basis,
            steps,
        )
        return fit.take(np.flatnonzero(sums.weight > 0))

    def take(self, clusters: Ints) -> "Fit[Any]":
        parts = {
            name: getattr(self, name)[clusters]
            for name in ("rows", "weight", "known_weight", "variance")
        }
        return replace(self, model=self.model.take(clusters), **parts)

    def with_outliers(self, outliers: Points | None) -> "Fit[Any]":
        """They count in the sizes alone."""
        if outliers is None:
            return self
        label, k = self.model.label(outliers), len(self.model)
        rows = self.rows + np.bincount(label, outliers.rows, k)
        weight = self.weight + np.bincount(label, outliers.weight, k)
        return replace(
            self,
            rows=rows,
            weight=weight,
            known_weight=self.known_weight * (weight / self.weight)[:, None],
        )

    def largest_first(self) -> "Fit[Any]":
        return self.take(np.argsort(-self.weight, kind="stable"))

    @property
    def family(self) -> "Family[Parameters]":
        return self.candidate.family

    @property
    def separation(self) -> float:
        """The silhouette, or less than any."""
        return -math.inf if self.silhouette is None else self.silhouette

    def log_likelihood(self, scale: Floats) -> float:
        """The mean, in the table's units."""
        units = (self.known_weight.sum(axis=0) * np.log(scale)).sum() / self.weight.sum()
        return self.family.log_likelihood(self) - float(units)

    def bic(self, scale: Floats, sampled: int) -> float:
        """Lower is better. Weights count as relative: the number of observations is the number of rows."""
        rows = float(self.rows.sum())
        parameters, evidence = self.family.complexity(self, sampled)
        return (
            -2 * rows * self.log_likelihood(scale)
            + parameters * math.log(evidence) * rows / evidence
        )


class DecisionRule(NamedTuple):
    """A row goes to the one of m parts that costs least. A missing value costs nothing."""

    means: Floats  # (m, d): each known number costs its squared offset from these,
    level_cost: Floats  # (m, levels)
    precisions: Floats | None = None  # (m, d): times these,
    offsets: Floats | None = None  # (m, d): plus these
    constant: Floats | None = None  # (m,)
    gap_penalty: Floats | None = None  # (m,) if any number is missing
    roots: Floats | None = (
        None  # (m, d, d): if none is, the offsets cost |root @ offsets|^2 - 2 log det root instead
    )
    owner: Ints | None = None  # (m,) each part's cluster, unless they are the same


class Family(ABC, Generic[Parameters]):
    """How one kind of model is started, stepped, scored, applied, described, stored and exported."""

    noun: ClassVar[str]
    stream: ClassVar[int]  # keeps its random numbers apart from other families'

    points: ClassVar[
        tuple[str, ...]
    ] = ()  # those of the training set that it needs, beside the coarse and fine

    @abstractmethod
    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, share: float
    ) -> Parameters:
        """A start, with this `share` of the usual effort. `start` is None, K-means, or an own model of a larger K."""

    @abstractmethod
    def start_from(self, data: TrainingSet, model: Any) -> Parameters:
        """A start at the clusters of an own model, or of a mixture."""

    @abstractmethod
    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Parameters,
        random: np.random.Generator,
        share: float,
        is_alone: bool,
    ) -> Fit[Parameters]:
        """Step from a start until it converges."""

    @abstractmethod
    def relabel(
        self, model: Parameters, points: Points, random: np.random.Generator, afresh: bool
    ) -> Ints:
        """Labels by a quick fit to reweighted points: `afresh`, unless going on from `model` is clearly better."""

    def total(self, model: Parameters, sums: Sums, seen: Statistics) -> float:
        """The score, times the weight, of the `model` that `seen` led to. `sums` are around its means."""
        return seen.total

    @abstractmethod
    def log_likelihood(self, fit: Fit[Parameters]) -> float:
        """The mean, in the scaled space."""

    @abstractmethod
    def complexity(self, fit: Fit[Parameters], sampled: int) -> tuple[int, float]:
        """(free parameters, the rows that the likelihood rests on)."""

    @abstractmethod
    def gain(self, fit: Fit[Parameters], other: Fit[Parameters]) -> float:
        """By how much `fit` is better: a share of the error, or nats a column."""

    @abstractmethod
    def best(self, fits: Sequence[Fit[Parameters]], scale: Floats, sampled: int) -> tuple[int, str]:
        """The position of the best of the family's fits, and why."""

    def outputs(self, model: Parameters) -> tuple[str, ...]:
        """The columns of `predict`, beside the cluster."""
        return ("distance",)

    @abstractmethod
    def predict(self, model: Parameters, points: Points, space: Space) -> tuple[Floats, ...]:
        """Each row's cluster, and then the `outputs`."""

    @abstractmethod
    def transform(self, model: Parameters, points: Points) -> Floats:
        """(rows, k): distances, or responsibilities."""

    @abstractmethod
    def describe(self, fit: Fit[Parameters], scale: Floats) -> dict[str, Any]:
        """The document's `name`, `covariance`, `error` and `log_likelihood`, as far as they apply."""

    def variances(self, fit: Fit[Parameters]) -> Floats:
        return fit.variance

    def gaussians(self, model: Parameters) -> Mixture | None:
        """The density that the model claims, if it claims one."""
        return None

    def notes(self, model: Parameters, schema: Schema) -> list[Note]:
        return []

    @abstractmethod
    def to_stored(self, model: Parameters) -> tuple[dict[str, Any], dict[str, Floats]]:
        """(manifest entries, arrays), beside the means and shares."""

    @abstractmethod
    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Parameters:
        """Raises ValueError for an impossible model."""

    @abstractmethod
    def to_sklearn(self, model: Parameters, space: Space, is_scaled: bool) -> list[Any]:
        """The fitted steps of a pipeline."""

    @abstractmethod
    def decision_rule(self, model: Parameters) -> DecisionRule | None:
        """What labels rows just as the model does, for SQL; None if nothing can."""
