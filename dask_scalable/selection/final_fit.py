"""From labelled rows to the simplest model that gives those labels, fitted on the whole summary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.mixture.model import Mixture, run_em
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection import tuning
from dask_scalable.selection.proposers.mixtures import allows_mixture
from dask_scalable.selection.prototypes import several_centres
from dask_scalable.selection.sample import moments_of
from dask_scalable.summary.rows import Rows

ONE_CENTRE = "one centre for each cluster is enough"

_KMEANS_STEPS = 30
_EM_STEPS = 10
_TOLERANCE = 1e-3


class ExplainedFit(NamedTuple):
    """A fit, and why it is of its family, as a clause."""

    fit: Fit[Any]
    reason: str


class _Trial(NamedTuple):
    """A model of the labelled rows, and how many of them it misplaces."""

    algorithm: str
    model: ClusterModel
    misplaced: float


@dataclass(frozen=True)
class LabelledRows:
    """Rows in the table's scaled space, with the clusters that a model is to give them."""

    data: TrainingSet
    rows: Rows  # whose weights make them stand for the table
    label: Ints  # (n_rows,) from 0, leaving none out

    def simplest_fit(self, tolerance: float, max_centres: int) -> ExplainedFit:
        """Fit the first family that misplaces at most the share `tolerance`, or else the best."""
        trials = []
        for trial in self._trials(tolerance, max_centres):
            trials.append(trial)
            if trial.misplaced <= tolerance:
                break
        least = min(trial.misplaced for trial in trials)
        chosen = next(
            trial for trial in trials if trial.misplaced <= max(least + tolerance / 2, tolerance)
        )
        return ExplainedFit(
            self._fitted(chosen.algorithm, chosen.model), _reason(chosen, trials[0])
        )

    def fit_of_family(self, algorithm: str) -> Fit[Any]:
        """Fit the family that the user named, from the clusters' moments."""
        start = self._moments(self.data.settings.covariance if algorithm == "em" else "diag")
        return self._fitted(algorithm, start, max_drift=1.0)

    def misplaced(self, model: ClusterModel) -> float:
        """Return the share of the rows that are not in the model's cluster that matches theirs.

        It is 1 if a small cluster is lost, however few its rows are.
        """
        k = len(model)
        pairs = self.label * k + model.label(self._points)
        shared = np.bincount(pairs, self.rows.weight, len(self._shares) * k).reshape(-1, k)
        shared = shared / shared.sum()
        if self._loses_a_small_cluster(shared):
            return 1.0
        return float(1 - min(shared.max(axis=0).sum(), shared.max(axis=1).sum()))

    @cached_property
    def _points(self) -> Points:
        return self.data.space.points_of_scaled(self.rows)

    @cached_property
    def _shares(self) -> Floats:
        return np.bincount(self.label, self.rows.weight) / self.rows.weight.sum()

    def _loses_a_small_cluster(self, shared: Floats) -> bool:
        """Tell whether any rare cluster is swamped in the model's cluster that has most of it."""
        heir_share = shared.sum(axis=0)[shared.argmax(axis=1)]
        is_swamped = heir_share > tuning.SWAMPING_FACTOR * self._shares
        return bool((is_swamped & (self._shares < tuning.MAX_RARE_SHARE)).any())

    def _moments(self, covariance: str) -> Mixture:
        prior = replace(self.data.prior, covariance=covariance, pseudo_weight=tuning.PSEUDO_ROWS)
        return moments_of(self._points, self.label, prior)

    def _trials(self, tolerance: float, max_centres: int) -> Iterator[_Trial]:
        """Yield a model of each family, simplest first, after steps of its own on the rows."""
        means = self._moments("diag").centres
        centres = fit_kmeans(self._points, means, _KMEANS_STEPS, _TOLERANCE).model
        yield _Trial("kmeans", centres, self.misplaced(centres))
        for covariance in ("diag", "full"):
            if allows_mixture(self.data.settings, covariance, means.means.shape[1]):
                start = self._moments(covariance)
                mixture = run_em(self._points, start, _EM_STEPS, _TOLERANCE).model
                yield _Trial("em", mixture, self.misplaced(mixture))
        space = self.data.space
        groups = several_centres(
            self.rows, self.label, means, space, astray=tolerance / 2, max_centres=max_centres
        )
        yield _Trial("groups", groups, self.misplaced(groups))

    def _fitted(
        self, algorithm: str, start: ClusterModel, max_drift: float = tuning.MAX_DRIFT
    ) -> Fit[Any]:
        """Fit on the whole summary, unless that leads to other clusters than were chosen.

        A rare group's centre can wander off, where the cells hide its rows among others.
        """
        candidate = Candidate(algorithm, len(start), restart=0)
        fit = fit_from(self.data, candidate, start)
        begun = candidate.family.start_from(self.data, start)
        drift = self.misplaced(fit.model) - self.misplaced(begun)
        has_lost_one = self.misplaced(fit.model) == 1 and drift > 0
        if len(fit.model) == len(start) and drift <= max_drift and not has_lost_one:
            return fit
        whole = self.data.summary.whole
        share = self.rows.weight / self.rows.weight.sum()
        points = self._points._replace(weight=share * whole.weight, rows=share * whole.rows)
        moves = candidate.family.gaussians(begun) is None
        measured = begun.measure(points)
        held = Fit.from_statistics(candidate, begun, measured, "summary", steps=1, move=moves)
        return held.largest_first()


def _reason(chosen: _Trial, of_kmeans: _Trial) -> str:
    """Say why the clusters need the chosen family."""
    if chosen is of_kmeans:
        return ONE_CENTRE
    if of_kmeans.misplaced == 1:
        harm = "lose a small cluster"
    else:
        harm = f"misplace {of_kmeans.misplaced:.1%} of the rows"
    if not isinstance(chosen.model, Mixture):
        return f"the clusters are not round, and K-means would {harm}"
    shape = "correlations" if chosen.model.is_full else "spreads and shares"
    return f"the clusters have their own {shape}, and K-means would {harm}"
