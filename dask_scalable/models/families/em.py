"""Gaussian mixtures, fitted by EM, as a model family."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search, mixture_search
from dask_scalable.models.expansion import cut_cells, expand_cells
from dask_scalable.models.family import AS_GOOD, Candidate, DecisionRule, Family, Fit, ReadArray
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.models.mixture import EMResult, Mixture, Prior, run_em
from dask_scalable.models.shrinkage import Shrinkage
from dask_scalable.models.training import MOST_STARTS, TrainingSet
from dask_scalable.notes import Note
from dask_scalable.schema import Schema

# Seconds of search, as the step-cost formulas count them.
_MIXTURE_EFFORT = {"diag": 0.45, "spherical": 0.45, "full": 2.0}
_MOST_K_FROM_MERGES = 12
_PRIOR_ARRAYS = ("floor", "mean", "variance", "level_share")


class MixtureFamily(Family[Mixture]):
    noun, stream, points = "mixture", 1, ("plain", "thin")

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, share: float
    ) -> Mixture:
        effort = full_effort = _MIXTURE_EFFORT[data.settings.covariance] * share
        found: list[EMResult] = []
        while not found or (
            effort > full_effort / 2 and len(found) < 2 * MOST_STARTS and data.init is None
        ):
            if isinstance(start, Mixture):
                model = mixture_search.merge_down(start, k)
            else:
                centres = data.search_kmeans(k, start, random, 0 if found else full_effort / 15)
                model = mixture_search.from_kmeans(data.thin, centres, data.prior)
            estimate, effort = mixture_search.search(
                data.thin, model, random, effort, 0 if data.init else 6
            )
            found, start = [*found, estimate], None
        if len(data.thin.level) and k <= _MOST_K_FROM_MERGES and share == 1 and data.init is None:
            # EM never moves a block of rows whose categories its other components lack. Merging does.
            for _ in range(2 * MOST_STARTS):
                many = data.search_kmeans(k + _MOST_K_FROM_MERGES, None, random, 0)
                found.append(mixture_search.from_merges(data.thin, many, data.prior, k))
        return max(found, key=lambda estimate: estimate.score).model

    def start_from(self, data: TrainingSet, model: Mixture) -> Mixture:
        return replace(model, prior=replace(data.prior, covariance=model.prior.covariance))

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Mixture,
        random: np.random.Generator,
        share: float,
        is_alone: bool,
    ) -> Fit[Mixture]:
        points, effort = data.plain[0], _MIXTURE_EFFORT[model.prior.covariance] * share / 2
        most = int(np.clip(effort / mixture_search.step_cost(points, model), 3, 1000))
        model, _, steps, rows = run_em(
            points, model, most, 1e-8 if data.summary.is_lossless else 1e-4
        )
        if data.init is None and (missing := candidate.k - int((rows > 0.1).sum())):
            revived = mixture_search.split(
                points, model.take(np.flatnonzero(rows > 0.1)), missing, random
            )
            model = run_em(points, revived, most, 1e-4).model
        if not data.summary.is_lossless:
            model = self._with_exact_moments(data, model)
        return Fit.of(candidate, model, model.measure(points), data.basis, steps, move=False)

    def _with_exact_moments(self, data: TrainingSet, model: Mixture) -> Mixture:
        """Step on points that have the cells' exact moments, unless that blurs what the plain rows show."""
        (plain, cell), cells = data.plain, data.summary.cells
        label, probability, log_density = model.classify(plain)
        unsure = cut_cells(cell, label, len(cells))[0] | (
            np.bincount(cell, probability < 0.99, len(cells)) > 0
        )
        if model.is_full:
            # Only a cell's variances can be matched, so an opened cell would lose its correlations.
            points = expand_cells(
                data.summary, data.space, matched=False, wanted=unsure | (cells.cross is None)
            )[0]
        else:
            points = expand_cells(data.summary, data.space, matched=True, wanted=unsure)[0]
        exact = run_em(points, model, 2, 0.0).model
        loss = (plain.weight * (log_density - exact.classify(plain)[2])).sum() / plain.weight.sum()
        # Fitting the sampled rows themselves is worth half this much, by Wilks.
        believable = (
            loss < model.parameter_count / plain.size and (exact.weights > model.weights / 4).all()
        )
        # A small component can shrink onto a shifted row, where no real row is, and would then be dropped.
        return exact if believable and exact.measure(plain).sums.weight.all() else model

    def log_likelihood(self, fit: Fit[Mixture]) -> float:
        return fit.score

    def complexity(self, fit: Fit[Mixture], sampled: int) -> tuple[int, float]:
        """An estimated likelihood is flattered by as much as the number of sampled rows allows."""
        return (
            fit.model.parameter_count,
            sampled if fit.basis == "summary" and sampled > 1 else float(fit.rows.sum()),
        )

    def gain(self, fit: Fit[Mixture], other: Fit[Mixture]) -> float:
        return float((fit.score - other.score) / max(fit.model.means.shape[1], 1))

    def best(self, fits: Sequence[Fit[Mixture]], scale: Floats, sampled: int) -> tuple[int, str]:
        reason = f"the lowest BIC of {len(fits)} mixtures" * (len(fits) > 1)
        return min(range(len(fits)), key=lambda i: fits[i].bic(scale, sampled)), reason

    def outputs(self, model: Mixture) -> tuple[str, ...]:
        return ("distance",) * model.prior.is_portable + ("probability", "log_density")

    def predict(self, model: Mixture, points: Points, space: Space) -> tuple[Floats, ...]:
        (label, probability, log_density), units = model.place(points), np.log(space.scale)
        presence = points.presence if len(points.presence) else 1.0
        log_density -= (
            np.einsum("nd,d->n", points.presence, units) if len(points.presence) else units.sum()
        )
        if not model.prior.is_portable:
            return label, probability, log_density
        levels = mixture_search.level_sum(points, label, model.centres.level_cost)
        distance = np.sqrt(
            ((points.values - model.means[label]) ** 2 * presence).sum(axis=1) + levels
        )
        return label, distance, probability, log_density

    def relabel(
        self, model: Mixture, points: Points, random: np.random.Generator, afresh: bool
    ) -> Ints:
        found = [run_em(points, model, 8, 1e-3)]
        if afresh:
            centres = lloyd(points, kmeans_search.seed(points, len(model), random), 10, 1e-3).model
            found.append(
                run_em(points, mixture_search.from_kmeans(points, centres, model.prior), 15, 1e-3)
            )
        return found[-1 if found[-1].score >= found[0].score - AS_GOOD else 0].model.label(points)

    def decision_rule(self, model: Mixture) -> DecisionRule | None:
        if not model.prior.is_portable:
            return None
        variances, constant = model.variances, -2 * np.log(model.weights)
        roots = model.root if model.is_full else None
        return DecisionRule(
            model.means, model.level_cost, 1 / variances, np.log(variances), constant, roots=roots
        )

    def transform(self, model: Mixture, points: Points) -> Floats:
        return model.responsibilities(points)

    def describe(self, fit: Fit[Mixture], scale: Floats) -> dict[str, Any]:
        shape = fit.model.prior.covariance
        return {
            "name": f"EM ({shape})",
            "covariance": shape,
            "log_likelihood": fit.log_likelihood(scale),
        }

    def variances(self, fit: Fit[Mixture]) -> Floats:
        return fit.model.variances

    def gaussians(self, model: Mixture) -> Mixture:
        return model

    def notes(self, model: Mixture, schema: Schema) -> list[Note]:
        flat = (model.variances < 2 * model.prior.floor) & (
            model.prior.variance > 100 * model.prior.floor
        )
        names = [
            column.name
            for column, share in zip(schema.numeric, model.weights @ flat, strict=True)
            if share > 0.25
        ]
        return [Note.of("collapsed", columns=names)] * bool(names)

    def to_stored(self, model: Mixture) -> tuple[dict[str, Any], dict[str, Floats]]:
        arrays = {"weights": model.weights, "covariances": model.covariances}
        arrays |= {f"prior/{name}": getattr(model.prior, name) for name in _PRIOR_ARRAYS}
        prior = model.prior
        if prior.shrinkage:
            arrays |= {
                "prior/pooled_share": prior.shrinkage.share,
                "prior/least": prior.shrinkage.least,
            }
        entry = {
            "covariance": prior.covariance,
            "pseudo_weight": prior.pseudo_weight,
            "portable": prior.is_portable,
        }
        return entry | {"has_shrinkage": prior.shrinkage is not None}, arrays

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Mixture:
        (k, d), column, shape = centres.means.shape, centres.level_column, entry["covariance"]
        floor, mean, variance, share = (
            read(f"prior/{n}", len(column) if n == "level_share" else d) for n in _PRIOR_ARRAYS
        )
        shrinkage = (
            Shrinkage(read("prior/pooled_share", d).clip(0, 1), read("prior/least", d))
            if entry.get("has_shrinkage")
            else None
        )
        prior = Prior(
            shape,
            floor,
            mean,
            variance,
            share,
            column,
            float(entry["pseudo_weight"]),
            bool(entry.get("portable")),
            shrinkage,
        )
        covariances = read(
            "covariances", *{"diag": (k, d), "spherical": (k, d), "full": (k, d, d)}[shape]
        )
        model = Mixture(read("weights", k), centres.means, covariances, centres.shares, prior)
        if not (model.weights.min() > 0 and (model.variances > 0).all()):
            raise ValueError("a component is impossible")
        return model

    def to_sklearn(self, model: Mixture, space: Space, is_scaled: bool) -> list[Any]:
        from sklearn.mixture import GaussianMixture

        shape = (
            "diag"
            if model.prior.covariance == "spherical" and space.is_scaled
            else model.prior.covariance
        )
        result, scale = GaussianMixture(len(model), covariance_type=shape), space.scale
        units = np.outer(scale, scale) if model.is_full else scale**2
        root = (
            model.root.transpose(0, 2, 1) / scale[:, None] if model.is_full else model.root / scale
        )
        parts = (
            part[:, 0] if shape == "spherical" else part
            for part in (model.covariances * units, model.precisions / units, root)
        )
        result.covariances_, result.precisions_, result.precisions_cholesky_ = parts
        result.weights_, result.means_, result.converged_ = (
            model.weights,
            space.unscale(model.means),
            True,
        )
        result.n_features_in_ = len(scale)
        return [result]


FAMILY = MixtureFamily()
