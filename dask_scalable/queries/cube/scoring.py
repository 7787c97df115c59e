"""Rows as the cube's mixture sees them: numbers become normal scores of their ranks, and gaps become categories."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.beam import LANES
from dask_scalable.kernels.bins import places_among, totals_by_bin
from dask_scalable.queries.cube.dimensions import MOST_LEVELS
from dask_scalable.queries.cube.parts import WIDEST_SCORE, level_starts
from dask_scalable.queries.cube.sampling import CubeSample, ValueCounts
from dask_scalable.queries.estimation.marginal import rounded_to
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.schema import Schema
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary

_MARGINALS_SHARE = 0.12
_BYTES_OF_AN_EXACT_KNOT, _BYTES_OF_A_KNOT = 1.0, 6.0
_FEWEST_KNOTS, _MOST_KNOTS = 16, 2048


class Scored(NamedTuple):
    scores: Floats  # (n, width) float32, NaN at gaps; the last is always 0, so that its power 0 counts the rows
    codes: Ints  # (n, columns with levels)

    def take(self, picks: Ints | slice) -> "Scored":
        return Scored(self.scores[picks], self.codes[picks])


@dataclass(frozen=True)
class Scorer:
    """Fields are the numeric columns, then the categorical ones. A numeric value's bin is 2i at knot i, and
    2i + 1 from there to the next."""

    fields: Fields
    vocabulary: Vocabulary
    knots: list[Floats]
    bin_scores: list[Floats]
    importance: Floats  # of each field, with mean 1

    @staticmethod
    def of(survey: CubeSample, schema: Schema, importance: Floats, size: int) -> "Scorer":
        totals, fields, knots, bin_scores = survey.totals, [], [], []
        rooms = rooms_of(importance[: len(schema.numeric)], size)
        for j, (column, tally) in enumerate(zip(schema.numeric, survey.tallies, strict=True)):
            fields.append(
                Field(
                    column,
                    float(totals.low[j]),
                    float(totals.high[j]),
                    bool(totals.gaps[j]),
                    tally.step,
                )
            )
            seen = np.sort(survey.sample.values[:, j])
            seen = seen[seen == seen]
            knots.append(knots_of(fields[j], tally, seen, rooms[j], size))
            rows = totals_by_bin(knots[j], seen)[0][:-1]
            ranks = (np.cumsum(rows) - rows / 2 + 0.5) / (len(seen) + 1)
            bin_scores.append(np.clip(ndtri(ranks), -WIDEST_SCORE, WIDEST_SCORE).astype(np.float32))
        for j, column in enumerate(schema.categorical):
            texts = survey.vocabulary.texts_of(j)
            fields.append(
                Field.of_categories(
                    column, texts, bool(survey.level_rows[j]), bool(totals.category_gaps[j])
                )
            )
        return Scorer(Fields(fields), survey.vocabulary, knots, bin_scores, importance)

    @cached_property
    def level_field(self) -> Ints:
        """The field of each level."""
        return np.repeat(np.arange(len(self.fields)), np.diff(level_starts(self.fields)))

    def values(self, rows: Rows) -> Floats:
        return self.fields.values_of(rows, self.vocabulary)

    def scored(self, values: Floats) -> Scored:
        d, n, starts = len(self.knots), values.shape[1], level_starts(self.fields)
        scores, codes = np.zeros((n, (d // LANES + 1) * LANES), np.float32), []
        for j, field in enumerate(self.fields):
            if j < d:
                scores[:, j] = np.append(self.bin_scores[j], np.float32(np.nan))[
                    _bins(self.knots[j], values[j])
                ]
            if field.is_category:
                places = places_among(field.with_null(field.points), values[j])
                codes.append(starts[j] + places)
            elif field.nulls:
                codes.append(starts[j] + np.isnan(values[j]))
        return Scored(
            scores, np.ascontiguousarray(np.array(codes, np.int32).reshape(len(codes), n).T)
        )


def _bins(knots: Floats, column: Floats) -> Ints:
    """A gap's is one past the last."""
    if not len(knots):
        return np.zeros(len(column), np.int64)
    edges = np.append(knots, np.nan)
    place = places_among(edges, column)
    return np.minimum(2 * place + (edges[place] != column), 2 * len(knots) - 1)


def rooms_of(importance: Floats, size: int) -> Floats:
    """The bytes for each numeric column's marginal."""
    return _MARGINALS_SHARE * size * importance / importance.sum()


def knots_of(field: Field, tally: ValueCounts, seen: Floats, room: float, size: int) -> Floats:
    """Every value if there is room; otherwise quantiles of the sample, closer together in the tails."""
    cost = _BYTES_OF_AN_EXACT_KNOT if field.step else _BYTES_OF_A_KNOT
    # A column of few values gets more than its share, so that it can be a dimension.
    most = max(room / cost, 4 * _FEWEST_KNOTS, min(MOST_LEVELS, size / 50 / cost))
    if tally.values is not None and len(tally.values) <= most:
        return tally.values
    count = int(np.clip(room / _BYTES_OF_A_KNOT, _FEWEST_KNOTS, _MOST_KNOTS))
    ranks = np.concatenate(
        [np.linspace(0, 1, count * 3 // 4), ndtr(np.linspace(-4.5, 4.5, count // 4))]
    )
    knots = np.unique(seen[(ranks * (len(seen) - 1)).astype(np.int64)]) if len(seen) else seen
    if not field.step and len(knots) > 1:
        # Short decimals take few bytes. A value that repeats stays, or its rows would be spread out.
        once = np.searchsorted(seen, knots, side="right") - np.searchsorted(seen, knots) < 3
        for j, gap in zip(np.flatnonzero(once), np.gradient(knots)[once], strict=True):
            step = 10.0 ** np.floor(np.log10(gap / 2))
            knots[j] = rounded_to(knots[j], step) if step > 1e-12 else knots[j]
    # A stretch across a wide gap would spread its rows over values that never occur, such as those before outliers.
    steps = np.diff(seen)
    bulk = np.ptp(seen[len(seen) // 20 : len(seen) - len(seen) // 20]) if len(seen) else 0.0
    for j in sorted(np.flatnonzero(steps > 4 * bulk), key=lambda j: -steps[j])[:4]:
        knots = np.append(knots, seen[j : j + 2])
    return np.unique([field.low, *knots[(knots > field.low) & (knots < field.high)], field.high])
