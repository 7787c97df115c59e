"""Fewer components for the same rows, by Runnalls's rule: merge the pairs that lose the least likelihood."""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.mixture import BLUR, Components
from dask_scalable.queries.cube.scoring import Scorer

_NEIGHBOURS, _PROJECTED_WIDTH, _MOST_MERGED_AT_A_TIME = 8, 24, 0.3


def reduced(
    model: Components,
    scorer: Scorer,
    fill: Callable[[Components], float],
    random: np.random.Generator,
) -> Components:
    """`fill` is the share of their room that components take."""
    from sklearn.neighbors import NearestNeighbors

    projection = random.standard_normal((model.levels.shape[1], _PROJECTED_WIDTH)) / np.sqrt(
        _PROJECTED_WIDTH
    )
    while len(model) > 1 and (excess := 1 - 1 / fill(model)) > 0.01:
        shares = np.sqrt(model.levels / model.rows[:, None] * scorer.importance[scorer.level_field])
        points = model.gaussians(d := len(scorer.knots))[0] * np.sqrt(scorer.importance[:d])
        points = np.hstack([points, shares @ projection]).astype(np.float32)
        search = NearestNeighbors(
            n_neighbors=min(_NEIGHBOURS, len(model) - 1), algorithm="brute"
        ).fit(points)
        near, own = search.kneighbors(return_distance=False).T, _cost(model, scorer)
        loss = np.array(
            [_cost(model.plus(model.take(other)), scorer) - own - own[other] for other in near]
        )
        wanted, pairs, is_free = (
            min(excess, _MOST_MERGED_AT_A_TIME) * len(model),
            list[tuple[int, int]](),
            np.ones(len(model), bool),
        )
        for at in np.argsort(loss, axis=None, kind="stable")[
            : int(4 * _NEIGHBOURS * wanted) + 1
        ].tolist():
            a, b = at % len(model), near.flat[at]
            if len(pairs) < wanted and is_free[a] and is_free[b]:
                pairs.append((a, b))
                is_free[a] = is_free[b] = False
        first, second = np.array(pairs).T
        model = model.take(np.flatnonzero(is_free)).joined(
            model.take(first).plus(model.take(second))
        )
    return model


def _cost(model: Components, scorer: Scorer) -> Floats:
    """Minus each component's log-likelihood, but for a constant."""
    d, levels = len(scorer.knots), model.levels.astype(np.float32)
    numbers = (
        model.moments[:, 0, :d]
        * np.log(model.gaussians(d)[1] + BLUR**2)
        @ scorer.importance[:d]
        / 2
    )
    return (
        numbers
        - xlogy(levels, levels / model.rows[:, None].astype(np.float32))
        @ scorer.importance[scorer.level_field]
    )
