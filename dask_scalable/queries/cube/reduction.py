"""Fewer components for the same rows, by Runnalls's rule: join the pairs that lose least.

Merging cubes pools their mixtures, which must then fit the bytes of one. A component has a Gaussian
in each numeric column, and a share of each level (a category, or a null).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.cube.mixture import BLUR, Components
from dask_scalable.queries.cube.scoring import Scorer

# A component may be joined only with one of its nearest few.
_N_NEIGHBOURS = 8
# To find those, the shares of all levels are projected at random on this many axes.
_PROJECTED_WIDTH = 24
_MAX_SHARE_JOINED_AT_ONCE = 0.3
_TOLERATED_EXCESS = 0.01


def reduce_mixture(
    model: Components,
    scorer: Scorer,
    fullness: Callable[[Components], float],
    random: np.random.Generator,
) -> Components:
    """Join components until they fit. `fullness` gives the share of their bytes that they take."""
    projection = random.standard_normal((scorer.n_levels, _PROJECTED_WIDTH))
    projection /= np.sqrt(_PROJECTED_WIDTH)
    while len(model) > 1:
        excess_share = 1 - 1 / fullness(model)
        if excess_share <= _TOLERATED_EXCESS:
            break
        neighbours = _nearest_neighbours(model, scorer, projection)
        losses = _losses_of_joining(model, neighbours, scorer)
        n_wanted = min(excess_share, _MAX_SHARE_JOINED_AT_ONCE) * len(model)
        model = _join_pairs(model, _cheapest_pairs(neighbours, losses, n_wanted))
    return model


def _nearest_neighbours(model: Components, scorer: Scorer, projection: Floats) -> Ints:
    """Return the nearest others of each component, (n_neighbours, n_components)."""
    from sklearn.neighbors import NearestNeighbors

    means = model.score_moments(scorer.n_numeric).mean * np.sqrt(scorer.numeric_importance)
    root_shares = np.sqrt(model.levels / model.rows[:, None] * scorer.level_importance)
    points = np.hstack([means, root_shares @ projection]).astype(np.float32)
    search = NearestNeighbors(n_neighbors=min(_N_NEIGHBOURS, len(model) - 1), algorithm="brute")
    return search.fit(points).kneighbors(return_distance=False).T


def _losses_of_joining(model: Components, neighbours: Ints, scorer: Scorer) -> Floats:
    """Return the log-likelihood lost by joining each component with each of its `neighbours`."""
    costs = _costs(model, scorer)
    losses = []
    for partners in neighbours:
        # Components are sums over their rows, so adding two joins them.
        joined = model.plus(model.take(partners))
        losses.append(_costs(joined, scorer) - costs - costs[partners])
    return np.array(losses)


def _costs(model: Components, scorer: Scorer) -> Floats:
    """Return minus each component's log-likelihood, but for a constant."""
    known_rows = model.moments[:, 0, : scorer.n_numeric]
    log_variance = np.log(model.score_moments(scorer.n_numeric).variance + BLUR**2)
    numeric_costs = (known_rows * log_variance) @ scorer.numeric_importance / 2

    level_rows = model.levels.astype(np.float32)
    shares = level_rows / model.rows[:, None].astype(np.float32)
    return numeric_costs - xlogy(level_rows, shares) @ scorer.level_importance


def _cheapest_pairs(neighbours: Ints, losses: Floats, n_wanted: float) -> Ints:
    """Return up to `n_wanted` pairs that share no component, least loss first: (n_pairs, 2).

    neighbours, losses: (n_neighbours, n_components)
    """
    n_components = neighbours.shape[1]
    n_considered = int(4 * _N_NEIGHBOURS * n_wanted) + 1
    is_free = np.ones(n_components, bool)
    pairs: list[tuple[int, int]] = []
    for place in np.argsort(losses, axis=None, kind="stable")[:n_considered].tolist():
        nearness, component = divmod(place, n_components)
        partner = neighbours[nearness, component]
        if len(pairs) < n_wanted and is_free[component] and is_free[partner]:
            pairs.append((component, partner))
            is_free[component] = False
            is_free[partner] = False
    return np.array(pairs)


def _join_pairs(model: Components, pairs: Ints) -> Components:
    """Return the components that are in no pair, followed by one for each pair."""
    unpaired = model.take(np.setdiff1d(np.arange(len(model)), pairs))
    joined = model.take(pairs[:, 0]).plus(model.take(pairs[:, 1]))
    return unpaired.followed_by(joined)
