"""Gaussian mixtures, fitted by EM, as a model family.

The plain points are the sampled rows as they were, with the cells that have none; the thin points
are fewer of them, to search on. A portable mixture is one that stands in for K-means, so it also
gives distances and SQL.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.expansion import expand_cells, label_cells
from dask_scalable.models.family import (
    STUCK_MARGIN,
    Candidate,
    ChosenFit,
    DecisionRule,
    Family,
    Fit,
    ModelComplexity,
    Outputs,
    ReadArray,
    StoredParameters,
)
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture import search as mixture_search
from dask_scalable.models.mixture.merges import merge_down
from dask_scalable.models.mixture.model import EMResult, Mixture, Prior, run_em
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.models.mixture.splits import level_sum, split_components
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema

# Seconds of search, as the step-cost formulas count them, by the type of covariance.
_SEARCH_SECONDS = {"diag": 0.45, "spherical": 0.45, "full": 2.0}
# The search for the first K-means start gets those seconds divided by this.
_KMEANS_TIME_DIVISOR = 15
_MAX_STARTS = 8
_SEARCH_PATIENCE = 6
_MAX_K_FROM_MERGES = 12
_EXTRA_CLUSTERS_TO_MERGE = 12

# Nats a row, on a summary and on a table that is held whole.
_TOLERANCE = 1e-4
_EXACT_TOLERANCE = 1e-8
# A component with no more expected rows than this is empty.
_EMPTY_ROWS = 0.1
# A point whose likeliest component has less than this lies on a boundary.
_SURE_PROBABILITY = 0.99
# Of the rows: if more are in components that have collapsed in a column, a note says so.
_MAX_COLLAPSED_SHARE = 0.25


class MixtureFamily(Family[Mixture]):
    """Clusters with their own spreads and soft members."""

    noun = "mixture"
    stream = 1
    uses_plain_rows = True

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, effort: float
    ) -> Mixture:
        """Return the likeliest of several starts on the thin points."""
        seconds = _SEARCH_SECONDS[data.settings.covariance] * effort
        results = _search_from_starts(data, k, start, random, seconds)
        has_categories = len(data.thin.level) > 0
        is_full_search = effort == 1 and data.init is None
        if has_categories and is_full_search and k <= _MAX_K_FROM_MERGES:
            # EM never moves a block of rows whose categories its other components lack.
            # Merging does.
            for _ in range(_MAX_STARTS):
                centres = data.search_kmeans(k + _EXTRA_CLUSTERS_TO_MERGE, None, random, seconds=0)
                results.append(mixture_search.from_merges(data.thin, centres, data.prior, k))
        return max(results, key=lambda result: result.score).model

    def start_from(self, data: TrainingSet, model: Mixture) -> Mixture:
        """Return the mixture under this data's prior, with its own type of covariance."""
        return replace(model, prior=replace(data.prior, covariance=model.prior.covariance))

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Mixture,
        random: np.random.Generator,
        *,
        effort: float,
        is_alone: bool,
    ) -> Fit[Mixture]:
        """Run EM on the plain points, replace empty components, and take in the exact moments."""
        points = data.plain.points
        seconds = _SEARCH_SECONDS[model.prior.covariance] * effort / 2
        max_steps = int(np.clip(seconds / mixture_search.step_cost(points, model), 3, 1000))
        tolerance = _EXACT_TOLERANCE if data.summary.is_lossless else _TOLERANCE
        result = run_em(points, model, max_steps, tolerance)
        model = result.model

        occupied = np.flatnonzero(result.rows > _EMPTY_ROWS)
        n_missing = candidate.k - len(occupied)
        if n_missing and data.init is None:
            revived = split_components(points, model.take(occupied), n_missing, random)
            model = run_em(points, revived, max_steps, _TOLERANCE).model
        if not data.summary.is_lossless:
            model = _with_exact_moments(data, model)
        return Fit.from_statistics(
            candidate, model, model.measure(points), data.basis, result.steps, move=False
        )

    def relabel(
        self, model: Mixture, points: Points, random: np.random.Generator, *, afresh: bool
    ) -> Ints:
        """Label a bootstrap's reweighted points by a few steps from `model`.

        With `afresh`, a fit from a new K-means is taken instead, unless it is clearly worse.
        """
        result = run_em(points, model, max_steps=8, tolerance=1e-3)
        if afresh:
            seeds = kmeans_search.seed_centres(points, len(model), random)
            centres = fit_kmeans(points, seeds, max_steps=10, tolerance=1e-3).model
            start = mixture_search.from_kmeans(points, centres, model.prior)
            fresh = run_em(points, start, max_steps=15, tolerance=1e-3)
            if fresh.score >= result.score - STUCK_MARGIN:
                result = fresh
        return result.model.label(points)

    def log_likelihood(self, fit: Fit[Mixture]) -> float:
        """Return the fit's score, which is its mean log-likelihood."""
        return fit.score

    def complexity(self, fit: Fit[Mixture], n_sampled: int) -> ModelComplexity:
        """Count the parameters against the sample, unless all rows were measured.

        An estimated likelihood is flattered by as much as the number of sampled rows allows.
        """
        if fit.basis == "summary" and n_sampled > 1:
            return ModelComplexity(fit.model.parameter_count, n_sampled)
        return ModelComplexity(fit.model.parameter_count, float(fit.rows.sum()))

    def gain(self, fit: Fit[Mixture], other: Fit[Mixture]) -> float:
        """Return the gain in mean log-likelihood for each numeric column."""
        n_numeric = fit.model.means.shape[1]
        return float((fit.score - other.score) / max(n_numeric, 1))

    def best(self, fits: Sequence[Fit[Mixture]], scale: Floats, n_sampled: int) -> ChosenFit:
        """Choose the lowest BIC."""
        chosen = min(range(len(fits)), key=lambda position: fits[position].bic(scale, n_sampled))
        reason = f"the lowest BIC of {len(fits)} mixtures" if len(fits) > 1 else ""
        return ChosenFit(chosen, reason)

    def outputs(self, model: Mixture) -> tuple[str, ...]:
        """Return the names of the columns. A mixture that stands in for K-means has distances."""
        if model.prior.is_portable:
            return ("distance", "probability", "log_density")
        return ("probability", "log_density")

    def predict(self, model: Mixture, points: Points, space: Space) -> Outputs:
        """Return each row's cluster, its probability, and the log-density in the table's units."""
        label, probability, log_density = model.classify_for_users(points)
        log_scale = np.log(space.scale)
        if len(points.presence):
            log_density -= np.einsum("nd,d->n", points.presence, log_scale)
        else:
            log_density -= log_scale.sum()
        outputs = {"cluster": label}
        if model.prior.is_portable:
            outputs["distance"] = _distances(model.centres, points, label)
        return outputs | {"probability": probability, "log_density": log_density}

    def transform(self, model: Mixture, points: Points) -> Floats:
        """Return the responsibilities: (n_points, k)."""
        return model.responsibilities(points)

    def describe(self, fit: Fit[Mixture], scale: Floats) -> dict[str, Any]:
        """Return the name, the type of covariance, and the log-likelihood in the table's units."""
        covariance_type = fit.model.prior.covariance
        return {
            "name": f"EM ({covariance_type})",
            "covariance": covariance_type,
            "log_likelihood": fit.log_likelihood(scale),
        }

    def variances(self, fit: Fit[Mixture]) -> Floats:
        """Return the components' own variances, which include the prior: (k, d)."""
        return fit.model.variances

    def gaussians(self, model: Mixture) -> Mixture:
        """Return the mixture itself."""
        return model

    def notes(self, model: Mixture, schema: Schema) -> list[Note]:
        """Name the columns that vary in the table, but in which large components have collapsed."""
        prior = model.prior
        is_collapsed = (model.variances < 2 * prior.floor) & (prior.variance > 100 * prior.floor)
        collapsed_shares = model.weights @ is_collapsed
        names = [
            column.in_table.name
            for column, share in zip(schema.numeric, collapsed_shares, strict=True)
            if share > _MAX_COLLAPSED_SHARE
        ]
        if not names:
            return []
        return [Note.of("collapsed", columns=dict.fromkeys(names))]

    def to_stored(self, model: Mixture) -> StoredParameters:
        """Return the weights, the covariances and the prior."""
        prior = model.prior
        entry = {
            "covariance": prior.covariance,
            "pseudo_weight": prior.pseudo_weight,
            "portable": prior.is_portable,
            "has_shrinkage": prior.shrinkage is not None,
        }
        arrays = {
            "weights": model.weights,
            "covariances": model.covariances,
            "prior/floor": prior.floor,
            "prior/mean": prior.mean,
            "prior/variance": prior.variance,
            "prior/level_share": prior.level_share,
        }
        if prior.shrinkage:
            arrays["prior/pooled_share"] = prior.shrinkage.share
            arrays["prior/least"] = prior.shrinkage.least
        return StoredParameters(entry, arrays)

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Mixture:
        """Rebuild the mixture, and check that its weights and variances are positive."""
        k, d = centres.means.shape
        prior = _read_prior(centres, entry, read)
        shapes = {"diag": (k, d), "spherical": (k, d), "full": (k, d, d)}
        covariances = read("covariances", *shapes[prior.covariance])
        model = Mixture(read("weights", k), centres.means, covariances, centres.shares, prior)
        if not (model.weights.min() > 0 and (model.variances > 0).all()):
            raise ValueError("a component is impossible")
        return model

    def to_sklearn(self, model: Mixture, space: Space, is_scaled: bool) -> list[Any]:
        """Return scikit-learn's GaussianMixture in the table's units, which needs no scaler."""
        from sklearn.mixture import GaussianMixture

        scale = space.scale
        if model.is_full:
            squared_scale = np.outer(scale, scale)
            root = model.precision_root.transpose(0, 2, 1) / scale[:, None]
        else:
            squared_scale = scale**2
            root = model.precision_root / scale
        covariances = model.covariances * squared_scale
        precisions = model.precisions / squared_scale

        covariance_type = model.prior.covariance
        if covariance_type == "spherical" and space.is_scaled:
            # A sphere of the scaled space is none in the table's units.
            covariance_type = "diag"
        if covariance_type == "spherical":
            covariances = covariances[:, 0]
            precisions = precisions[:, 0]
            root = root[:, 0]

        mixture = GaussianMixture(len(model), covariance_type=covariance_type)
        mixture.covariances_ = covariances
        mixture.precisions_ = precisions
        mixture.precisions_cholesky_ = root
        mixture.weights_ = model.weights
        mixture.means_ = space.unscale_values(model.means)
        mixture.converged_ = True
        mixture.n_features_in_ = len(scale)
        return [mixture]

    def decision_rule(self, model: Mixture) -> DecisionRule | None:
        """Return twice each component's negative log-density, if the mixture is portable."""
        if not model.prior.is_portable:
            return None
        return DecisionRule(
            means=model.means,
            level_cost=model.level_cost,
            precisions=1 / model.variances,
            offsets=np.log(model.variances),
            constant=-2 * np.log(model.weights),
            roots=model.precision_root if model.is_full else None,
        )


def _search_from_starts(
    data: TrainingSet, k: int, start: Any, random: np.random.Generator, seconds: float
) -> list[EMResult]:
    """Search from `start`, and then from fresh K-means while over half of the `seconds` is left."""
    if isinstance(start, Mixture):
        model = merge_down(start, k)
    else:
        centres = data.search_kmeans(k, start, random, seconds / _KMEANS_TIME_DIVISOR)
        model = mixture_search.from_kmeans(data.thin, centres, data.prior)
    # The user's own centres get plain steps only.
    patience = _SEARCH_PATIENCE if data.init is None else 0
    result, seconds_left = mixture_search.search(data.thin, model, random, seconds, patience)

    results = [result]
    while data.init is None and seconds_left > seconds / 2 and len(results) < _MAX_STARTS:
        centres = data.search_kmeans(k, None, random, seconds=0)
        model = mixture_search.from_kmeans(data.thin, centres, data.prior)
        result, seconds_left = mixture_search.search(
            data.thin, model, random, seconds_left, patience
        )
        results.append(result)
    return results


def _with_exact_moments(data: TrainingSet, model: Mixture) -> Mixture:
    """Step on points with the cells' exact moments, unless that blurs what the plain rows show."""
    plain, cell = data.plain
    cells = data.summary.cells
    classified = model.classify(plain)
    is_cut = label_cells(cell, classified.label, len(cells)).is_cut
    n_unsure_points = np.bincount(cell, classified.probability < _SURE_PROBABILITY, len(cells))
    wanted = is_cut | (n_unsure_points > 0)
    if model.is_full and cells.cross is None:
        # Cells that keep no correlations must all be opened.
        wanted[:] = True
    # Only a cell's variances can be matched, so a matched cell would lose its correlations.
    points = expand_cells(data.summary, data.space, matched=not model.is_full, wanted=wanted).points
    exact = run_em(points, model, max_steps=2, tolerance=0.0).model

    losses = classified.log_density - exact.classify(plain).log_density
    mean_loss = (plain.weight * losses).sum() / plain.weight.sum()
    # Fitting the sampled rows themselves is worth half this much, by Wilks.
    is_within_chance = mean_loss < model.parameter_count / plain.size
    keeps_weights = (exact.weights > model.weights / 4).all()
    if not (is_within_chance and keeps_weights):
        return model
    # A small component can shrink onto a shifted row, where no real row is, and would then be
    # dropped.
    if not exact.measure(plain).sums.weight.all():
        return model
    return exact


def _distances(centres: KMeans, points: Points, label: Ints) -> Floats:
    """Return each point's distance from the centre that `label` gives it: (n_points,)."""
    squares = (points.values - centres.means[label]) ** 2
    if len(points.presence):
        squares *= points.presence
    return np.sqrt(squares.sum(axis=1) + level_sum(points, label, centres.level_cost))


def _read_prior(centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Prior:
    """Read the prior that `to_stored` wrote."""
    d = centres.means.shape[1]
    prior = Prior(
        covariance=entry["covariance"],
        floor=read("prior/floor", d),
        mean=read("prior/mean", d),
        variance=read("prior/variance", d),
        level_share=read("prior/level_share", len(centres.level_column)),
        level_column=centres.level_column,
        pseudo_weight=float(entry["pseudo_weight"]),
        is_portable=bool(entry.get("portable")),
    )
    if not entry.get("has_shrinkage"):
        return prior
    shrinkage = Shrinkage(read("prior/pooled_share", d).clip(0, 1), read("prior/least", d))
    return replace(prior, shrinkage=shrinkage)


FAMILY = MixtureFamily()
