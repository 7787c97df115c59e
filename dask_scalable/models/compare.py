"""Comparing fitted models, and choosing one."""

import math
from collections.abc import Sequence

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models.fitting import Fit
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space
from dask_scalable.summary.summary import Summary

_SILHOUETTE_ROWS = 1000


def labels_of(model: KMeans | Mixture, points: Points) -> Ints:
    return model.assign(points)[0] if isinstance(model, KMeans) else model.classify(points)[0]


class Silhouette:
    """The mean silhouette, estimated on the same few rows for every model."""

    def __init__(self, summary: Summary, space: Space) -> None:
        sample = summary.sample
        if len(sample):
            points = space.points_of_rows(sample.rows.take(np.argsort(sample.key)[:_SILHOUETTE_ROWS]))
        else:
            step = -(-len(summary.cells) // _SILHOUETTE_ROWS)
            points = space.points_of_cells(summary.cells.take(np.arange(0, len(summary.cells), step)))
        squares = KMeans.at(points, np.arange(points.size)).assign(points, "all")[2]
        self._points, self._weighted = points, np.sqrt(squares, out=squares)
        self._weighted *= points.weight[:, None]
        np.fill_diagonal(self._weighted, 0.0)

    def of(self, model: KMeans | Mixture) -> float | None:
        points, every = self._points, np.arange(self._points.size)
        used, label = np.unique(labels_of(model, points), return_inverse=True)
        if len(used) < 2:
            return None
        totals = np.stack([self._weighted[label == cluster].sum(axis=0) for cluster in range(len(used))])
        weight = np.bincount(label, points.weight)
        others = np.where(np.bincount(label)[label] > 1, weight[label] - points.weight, 0.0)
        own = totals[label, every] / np.where(others > 0, others, 1.0)
        totals[label, every] = np.inf
        nearest = (totals / weight[:, None]).min(axis=0)
        width = np.where(others > 0, (nearest - own) / np.maximum(np.maximum(nearest, own), 1e-300), 0.0)
        return float((width * points.weight).sum() / points.weight.sum())


def log_likelihood(fit: Fit, scale: Floats) -> float:
    """Mean log-likelihood in the table's units.

    K-means is read as equal spherical Gaussians with hard members, and a multinomial for each category column.
    """
    known, weight = fit.known_weight.sum(axis=0), fit.weight.sum()
    units = float((known * np.log(scale)).sum() / weight)
    if isinstance(fit.model, Mixture):
        return fit.score - units
    variance = max((fit.variance * fit.known_weight).sum() / max(known.sum(), 1e-300), 1e-12)
    shares, sizes = fit.model.shares, fit.weight / weight
    labels = (sizes * (np.log(sizes) + (shares * np.log(np.maximum(shares, 1e-300))).sum(axis=1))).sum()
    return float(labels - 0.5 * known.sum() / weight * (math.log(2 * math.pi * variance) + 1)) - units


def bic(fit: Fit, scale: Floats, sampled: int) -> float:
    """Lower is better. Weights count as relative: the number of observations is the number of rows.

    A mixture's estimated likelihood rests on the `sampled` rows that it was fitted to, and is flattered by as much as
    their number allows. So its penalty per row is that of a table of their size.
    """
    model, rows = fit.model, float(fit.rows.sum())
    evidence = rows
    if isinstance(model, Mixture):
        parameters = model.parameter_count
        evidence = sampled if fit.basis == "summary" and sampled > 1 else rows
    else:
        seen = model.level_column[model.shares.any(axis=0)]
        parameters = len(model) * (1 + model.means.shape[1] + len(seen) - len(np.unique(seen)))
    return -2 * rows * log_likelihood(fit, scale) + parameters * math.log(evidence) * rows / evidence


def choose(fits: Sequence[Fit], scale: Floats, sampled: int) -> tuple[int, str]:
    """The best fit's position, and the reason in words."""

    def silhouette(position: int) -> float:
        value = fits[position].silhouette
        return -math.inf if value is None else value

    finalists = []
    mixtures = [i for i, fit in enumerate(fits) if isinstance(fit.model, Mixture)]
    if mixtures:
        reason = f"the lowest BIC of {len(mixtures)} mixtures" if len(mixtures) > 1 else ""
        finalists.append((min(mixtures, key=lambda i: bic(fits[i], scale, sampled)), reason))
    best_of_k: dict[int, int] = {}
    for i in sorted(set(range(len(fits))) - set(mixtures), key=lambda i: fits[i].score):
        best_of_k.setdefault(fits[i].candidate.k, i)
    if best_of_k:
        starts = (len(fits) - len(mixtures)) // len(best_of_k)
        reasons = [f"the highest silhouette of K-means at {len(best_of_k)} values of K"] * (len(best_of_k) > 1)
        reasons += [f"the lowest error of {starts} starts"] * (starts > 1)
        finalists.append((max(sorted(best_of_k.values()), key=silhouette), ", and ".join(reasons)))
    chosen, reason = max(finalists, key=lambda finalist: silhouette(finalist[0]))
    if len(finalists) > 1:
        rival = "K-means" if chosen in mixtures else "mixture"
        reason = (f"{reason}, and " if reason else "") + f"a silhouette no lower than the best {rival}'s"
    return chosen, reason or "it is the only model"
