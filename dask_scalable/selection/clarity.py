"""Whether the groups that were found are clear, what came close, and what to do if they are not."""

import numpy as np

from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.results.selection_log import RunnerUp
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.growth.merging import Grouping
from dask_scalable.selection.growth.valleys import Separation
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.tiles.verdicts import TileResults

_MOST_ROWS, _STRONG, _COMPACT = 0.85, 3.0, 0.5
_LARGEST_COARSE_K = 16


def are_clear(
    grouping: Grouping, groups: Mixture, verdict: TileResults, evidence: SelectionSample
) -> bool:
    """Clear groups are Gaussian, or far apart, or compact.

    Real tables often have lumps that are none of these.
    """
    if groups.weights[~verdict.fails].sum() >= _MOST_ROWS:
        return True
    if len(groups) == 1:
        return False
    strong = np.ones(len(groups), bool)
    for a, b, found in grouping.boundaries:
        strong[[a, b]] &= found.strength >= _STRONG
    is_apart = groups.weights[strong].sum() >= _MOST_ROWS
    return bool(is_apart or centre_silhouette(groups.centres, evidence.points) >= _COMPACT)


def centre_silhouette(centres: KMeans, points: Points) -> float:
    """The silhouette with distances to centres for mean distances to members.

    It needs no sampling, so it is steady.
    """
    _, nearest, second = centres.assign(points, "second")
    return float(
        (points.weight * (1 - np.sqrt(nearest / np.maximum(second, 1e-300)))).sum()
        / points.weight.sum()
    )


def coarse_division(
    data: TrainingSet, most: int, random: np.random.Generator
) -> tuple[KMeans, list[RunnerUp]]:
    """K-means at the elbow: the last K that lowers the error more than the mean K up to 16."""
    models = [data.search_kmeans(k, None, random, 0.06) for k in range(1, _LARGEST_COARSE_K + 1)]
    error = np.array([model.measure(data.fine[0]).total for model in models])
    explained = 1 - error / error[0]
    lead = explained - np.linspace(0, explained[-1], len(models))
    chosen, *others = 1 + np.argsort(-lead[1 : max(most, 2)], kind="stable")[:3]
    words = "it explains {:.0%} of the variance, beside {:.0%}"
    return models[chosen], [
        RunnerUp(int(k) + 1, words.format(*explained[[k, chosen]])) for k in others
    ]


def runners_up(grouping: Grouping, groups: Mixture) -> list[RunnerUp]:
    """One fewer by the weakest boundary, and one more by the merge that was closest to being
    refused.
    """
    found = []
    if grouping.boundaries:
        a, b, weakest = grouping.boundaries[0]
        sizes = f"{100 * groups.weights[a]:.2g}% and {100 * groups.weights[b]:.2g}% of rows"
        found.append(
            RunnerUp(
                len(groups) - 1,
                f"even the closest groups ({sizes}) are apart: {_in_words(weakest)}",
            )
        )
    if grouping.merges:
        closest = max(separation for _, _, separation in grouping.merges)
        found.append(
            RunnerUp(
                len(groups) + 1, f"the likeliest further boundary is too weak: {_in_words(closest)}"
            )
        )
    return found


def _in_words(separation: Separation) -> str:
    valley = (
        f"a valley at {separation.depth:.0%} of the lower peak, " if separation.depth < 1 else ""
    )
    return f"{valley}strength {separation.strength:.2f} where 1 is needed"


def is_weakly_parted(grouping: Grouping) -> bool:
    return any(found.strength < _STRONG for _, _, found in grouping.boundaries)
