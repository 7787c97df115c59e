"""The tile test for all of a cube's components at once.

Within a component the columns should be independent. Its telling direction is that in which they depend on each other
most, and its tiles are equally likely slices of that direction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.beam import project
from dask_scalable.queries.cube.mixture import BLUR, Beams, Components
from dask_scalable.queries.cube.scoring import Scored, Scorer

_TILES = 4
_ITERATIONS = 6
_RARE_SHARE = 0.1
_OWN_VARIANCE_LEFT_OUT = 0.7


class Misfit(NamedTuple):
    urgency: Floats  # (k,) rows in the wrong tile, times the chance that a query cuts between them
    side: Mask  # (n,) the half of its component that each row should start in


def misfit(
    rows: Scored, label: Ints, model: Components, scorer: Scorer, random: np.random.Generator
) -> Misfit:
    k, d, n = len(model), len(scorer.knots), len(label)
    (mean, variance), shares = model.gaussians(d), model.shares
    # A column counts by how much of its ranks the component spans.
    deviation = np.sqrt(variance + BLUR**2 / 4)
    span = (ndtr(mean + deviation) - ndtr(mean - deviation)) * scorer.importance[:d]
    scale = np.hstack(
        [
            np.sqrt(span) / deviation,
            np.sqrt(0.5 * scorer.importance[scorer.level_field] / (shares + _RARE_SHARE)),
        ]
    )
    own = scale**2 * np.hstack([variance, shares * np.maximum(1 - shares, 0)])

    count, width = np.maximum(np.bincount(label, minlength=k), 1), rows.scores.shape[1]
    totals = Components.zeros(k, width, shares.shape[1]).add(rows, Beams.hard(label))
    known, first = totals.moments[:, :2, :d].transpose(1, 0, 2)
    middle = np.hstack([first - known * mean, totals.levels]) / count[:, None]
    centres, spare = np.pad(mean, ((0, 0), (0, width - d))).astype(np.float32), slice(d, width)

    def along(direction: Floats) -> tuple[Floats, Floats]:
        """(the rows' scores, their covariance with each column), around the mean of each component's rows."""
        steps = np.insert((direction * scale).astype(np.float32), [d] * (width - d), 0.0, axis=1)
        score, pull = np.empty(n, np.float32), np.zeros_like(steps)
        project(rows.scores, rows.codes, label, centres, steps, score, pull)
        shift = (direction * scale * middle).sum(axis=1)
        return score - shift[label], (
            np.delete(pull, spare, axis=1) / count[:, None] - shift[:, None] * middle
        ) * scale

    direction = random.standard_normal(scale.shape) * np.sqrt(own)
    for _ in range(_ITERATIONS):
        # Less most of each column's own variance, so that dependence outweighs mere width.
        direction = along(direction)[1] - _OWN_VARIANCE_LEFT_OUT * own * direction
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-30)
    score = along(direction)[0]
    spread = np.sqrt(np.maximum((own * direction**2).sum(axis=1), 1e-12))
    tile = np.minimum((ndtr(score / spread[label]) * _TILES).astype(np.int64), _TILES - 1)
    counts = np.bincount(label * _TILES + tile, minlength=k * _TILES).reshape(k, _TILES)
    misplaced = np.abs(counts / count[:, None] - 1 / _TILES).sum(axis=1) / 2
    return Misfit(model.rows * misplaced * spread, score > 0)
