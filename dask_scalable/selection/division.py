"""A division that can be named and acted on, for a table that has no clear groups and is not one
Gaussian.
"""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.features.space import Space
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.kernels.points import Points
from dask_scalable.models.family import family_named
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Mixture, Prior, run_em
from dask_scalable.models.mixture.search import from_labels
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.models.outliers import MIN_RARE_GROUP_ROWS
from dask_scalable.models.results.stability import MIN_STABILITY, stabilities
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.clarity import centre_silhouette
from dask_scalable.selection.family_choice import FamilyChoice, choose_family, folds
from dask_scalable.selection.rules import Binned, RuleSearch
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.summary.rows import Rows, typical_values

_FEWEST_ROWS, _ROWS = 40, 5000
_FEWEST, _MOST = 3, 8  # clusters
_SMALLEST, _LARGEST, _GIANT = 0.01, 0.58, 0.85  # shares of the rows
_FAR = 3.0  # times the two groups' radii
_MISFIT, _DEVIATIONS = 0.02, 2.0  # nats a row, and standard errors
_SKEWED, _TESTED_COLUMNS = 0.4, 16
# The lesser of precision and recall, with room for the rows that the search did not see.
_RULE_QUALITY, _PASSABLE, _THRESHOLDS, _MOST_RULE_COLUMNS = 0.825, 0.75, 48, 50
_STABLE = MIN_STABILITY + 0.1
_DISTINCT = 0.8  # of the highest silhouette
_LARGE = 10_000  # rows, from which a table is more likely to be acted on by rules than studied
_NARROW = 8  # columns, up to which people read clusters by thresholds


def rare_groups(groups: Mixture, rows: int) -> Mask:
    """Those that are small, compact, and far from every large one.

    They are real, whatever the rest is like.
    """
    radius, is_large = (
        np.sqrt(groups.variances.sum(axis=1)),
        groups.weights >= min(1 - _GIANT, groups.weights.max()),
    )
    apart = np.sqrt(squared_distances_between(groups.means, groups.means[is_large])) > _FAR * (
        radius[:, None] + radius[is_large]
    )
    return apart.all(axis=1) & ~is_large & (groups.weights * rows >= MIN_RARE_GROUP_ROWS - 0.5)


def needs_division(
    evidence: SelectionSample, label: Ints, groups: Mixture, clear: bool, space: Space
) -> bool:
    """Clear groups stand, unless they are an uneven giant and crumbs, or only combinations of a few
    values.
    """
    if len(groups) > _MOST:
        spread = groups.weights @ (groups.means - groups.weights @ groups.means) ** 2
        discrete = np.array(
            [len(np.unique(column)) < len(groups) for column in evidence.exact.values.T], bool
        )
        if spread[discrete].sum() > _GIANT * spread.sum():
            return True
    if len(groups) == 1 and space.log_scale.any():
        return True  # a skewed cloud is no Gaussian in the table's own units
    giant = groups.weights.argmax()
    if len(groups) > 1 and (not clear or groups.weights[giant] < _GIANT):
        return not clear
    return not is_one_gaussian(
        evidence.rows.take(np.flatnonzero(label == giant)), space, groups.prior
    )


def is_one_gaussian(rows: Rows, space: Space, prior: Prior) -> bool:
    """Whether no small mixture predicts held-out rows better, by a margin that matters and that is
    not chance.

    `rows` are blurred by their resolution, and in random order. Categories are taken as independent
    of all else.
    """
    rows, random = rows.take(np.arange(min(len(rows), _ROWS))), np.random.default_rng(0)
    if len(rows) < _FEWEST_ROWS:
        return True
    # A few wild rows are outliers of the cloud, and no reason to divide it.
    offsets = np.nan_to_num(np.abs(rows.values - typical_values(rows.values)))
    reach = np.quantile(offsets, 1 - _SMALLEST, axis=0)
    rows = rows.take(np.flatnonzero(((offsets <= _FAR * reach) | (reach == 0)).all(axis=1)))
    values = rows.values
    if values.shape[1] > _TESTED_COLUMNS:
        # Any projection of a Gaussian is Gaussian, but filled gaps are not.
        axes = (
            None
            if np.isnan(values).any()
            else np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[2]
        )
        values = (
            values[:, :_TESTED_COLUMNS].copy()
            if axes is None
            else values @ axes[:_TESTED_COLUMNS].T
        )
    points, d = space.points_of_scaled(replace(rows, values=values)), values.shape[1]
    if any(
        _is_skewed(column[column == column], rows.weight[column == column]) for column in values.T
    ):
        return False
    variance = np.maximum(points.values.var(axis=0), 1e-12)
    shrinkage = Shrinkage(np.full(d, 0.1), np.zeros(d))
    moments = 1e-6 * variance, points.values.mean(axis=0), variance
    prior = Prior(
        "full" if d else "diag",
        *moments,
        prior.level_share,
        prior.level_column,
        2.0,
        shrinkage=shrinkage,
    )

    def held_out(k: int) -> Floats:
        found = []
        for seen, unseen in folds(points):
            centres = fit_kmeans(seen, kmeans_search.seed_centres(seen, k, random), 10).model
            model = from_labels(seen, centres.assign(seen)[0], centres.means, prior)
            found.append(run_em(seen, model, 20, 1e-3).model.classify(unseen)[2])
        return np.concatenate(found[::-1])

    one, share = held_out(1), points.weight / points.weight.sum()
    for k in (2, 4):
        # Capped, so that the verdict does not hang on a few extreme rows.
        gain = np.clip(held_out(k) - one, -5.0, 5.0)
        if share @ gain > _MISFIT + _DEVIATIONS * np.linalg.norm(share * (gain - share @ gain)):
            return False
    return True


def _is_skewed(values: Floats, weight: Floats) -> bool:
    """On a few hundred rows, a third moment shows what a held-out likelihood cannot."""
    if len(values) < _FEWEST_ROWS:
        return False
    share = weight / weight.sum()
    offsets = values - share @ values
    least = max(_SKEWED, 4 * np.sqrt(6 * share @ share))  # four standard errors
    return bool(abs(share @ offsets**3) > least * (share @ offsets**2 + 1e-12) ** 1.5)


def divide(
    every: Rows, data: TrainingSet, most: int, random: np.random.Generator, may_mix: bool
) -> FamilyChoice:
    """K-means that rules can describe; or else K by the silhouette among balanced divisions, and
    then the family.
    """
    space, rows = data.space, every.take(np.arange(min(len(every), _ROWS)))
    points, least = space.points_of_scaled(every), max(data.settings.min_share or 0.0, _SMALLEST)
    # The furthest rows are left out, or a few of them would take a centre.
    some = space.points_of_scaled(rows)
    order = np.argsort(
        fit_kmeans(some, KMeans.at_points(some, np.zeros(1, np.int64)), 2).model.assign(some)[1],
        kind="stable",
    )
    nearer = np.cumsum(rows.weight[order]) - rows.weight[order]
    bulk = space.points_of_scaled(rows.take(order[nearer < (1 - _SMALLEST) * rows.weight.sum()]))

    def kmeans(k: int) -> KMeans:
        model = kmeans_search.search(
            bulk, kmeans_search.seed_centres(bulk, k, random), random, 0.05, patience=6
        ).model
        # On all that the summary has, as the final model will be, unless rare groups were left out.
        moved = fit_kmeans(data.fine[0] if may_mix else points, model, 200, 2e-6)
        return moved.model if is_usable(moved.sums.weight) else model

    def weights(model: KMeans) -> Floats:
        return np.bincount(model.assign(points)[0], points.weight, len(model))

    def rank(model: KMeans) -> tuple[bool, bool, float]:
        weight = weights(model)
        return (
            is_usable(weight, least=least),
            is_usable(weight, _LARGEST, least),
            centre_silhouette(model, bulk),
        )

    # From three up: the silhouette of nearly any table is highest for two halves.
    models = sorted(
        map(kmeans, range(min(_FEWEST, most), min(_MOST, most) + 1)), key=rank, reverse=True
    )
    is_narrow = rows.values.shape[1] + rows.codes.shape[1] <= _NARROW
    if is_narrow or data.summary.rows >= _LARGE:
        usable = [model for model in models if is_usable(weights(model), _LARGEST, least)]
        if (
            named := _finest_with_rules(
                usable, rows, bulk, space, _PASSABLE if is_narrow else _RULE_QUALITY
            )
        ) is not None:
            return FamilyChoice(
                "kmeans", named, "a short rule describes each of its clusters", np.nan
            )
    if not may_mix:
        return FamilyChoice("kmeans", models[0], "it keeps the rare groups apart", np.nan)
    many = choose_family(points, models[0], data, accepts=lambda weight: is_usable(weight, 2 / 3))
    two = choose_family(points, kmeans(2), data, accepts=is_usable)
    # A small table may not bear out more than two clusters.
    return two if two.algorithm == "em" and two.score > many.score else many


def is_usable(weight: Floats, largest: float = _GIANT, least: float = _SMALLEST) -> bool:
    """Neither a giant nor a crumb among clusters of these weights."""
    return bool(least * weight.sum() <= weight.min() and weight.max() <= largest * weight.sum())


def _finest_with_rules(
    models: list[KMeans], rows: Rows, bulk: Points, space: Space, passable: float
) -> KMeans | None:
    """The finest of the models whose clusters are nearly the most distinct, stable, and picked well
    by short rules.

    Failing that, the one with the best rules, if they are `passable`.
    """
    ordered = (np.sort(column[column == column]) for column in rows.values.T)
    binned = [
        Binned.of_numbers(x, np.unique(own[:: len(own) // _THRESHOLDS + 1]))
        for x, own in zip(rows.values.T, ordered, strict=True)
    ]
    binned += [
        Binned.of_codes(codes, np.flatnonzero(space.vocabulary.column_of == j))
        for j, codes in enumerate(rows.codes.T)
    ]
    if len(binned) > _MOST_RULE_COLUMNS:
        return None
    silhouettes, points, best = (
        [centre_silhouette(model, bulk) for model in models],
        space.points_of_scaled(rows),
        None,
    )
    for model, _ in sorted(
        zip(models, silhouettes, strict=True),
        key=lambda pair: (pair[1] < _DISTINCT * max(silhouettes), -len(pair[0])),
    ):
        label, quality = model.label(points), 1.0
        for cluster in np.unique(label):
            search = RuleSearch(binned, label == cluster, rows.weight)
            if (quality := min(quality, search.quality(search.best(3)))) < passable:
                break
        if (
            quality >= _RULE_QUALITY
            and stabilities(family_named("kmeans"), model, points, label, 0).min() >= _STABLE
        ):
            return model
        best, passable = (
            (model, min(quality, _RULE_QUALITY)) if quality >= passable else (best, passable)
        )
    return best
