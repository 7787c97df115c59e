"""Rows as a cube's mixture sees them.

A number becomes the normal score of its rank, so the mixture carries only the dependence between
columns. Categories and nulls become levels.

A column's knots are the values at which its rows are counted exactly: all its values if they are
few, and else quantiles.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.beam import SINGLE_LANES
from dask_scalable.kernels.bins import places_among, totals_by_bin
from dask_scalable.queries.cube.knots import can_list_values, marginal_budgets, quantile_knots
from dask_scalable.queries.cube.parts import level_starts
from dask_scalable.queries.cube.sampling import CubeSurvey
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.schema import Schema
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary

_MAX_SCORE = 4.5


def normal_scores(ranks: Floats, n_rows: float) -> Floats:
    """Return the standard normal quantiles of ranks that lie between 0 and `n_rows`."""
    return np.clip(ndtri((ranks + 0.5) / (n_rows + 1)), -_MAX_SCORE, _MAX_SCORE)


class ScoredRows(NamedTuple):
    """Rows in the form that the mixture's kernels take."""

    # (n_rows, width) float32, NaN at nulls. Zeros pad it to whole vectors. The last column is
    # always padding, so that its power 0 counts the rows.
    scores: Floats
    codes: Ints  # (n_rows, n_fields_with_levels), numbered among the levels of all fields

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.scores)

    def take(self, picks: Ints | slice) -> "ScoredRows":
        """Return the rows at these positions."""
        return ScoredRows(self.scores[picks], self.codes[picks])


@dataclass(frozen=True)
class Scorer:
    """Turns a table's rows into scores and levels.

    A numeric value gets the score of its bin. Bin 2i is knot i itself, and bin 2i + 1 is the
    stretch from there to the next knot.
    """

    fields: Fields  # the numeric columns, then the categorical ones
    vocabulary: Vocabulary  # of the rows that `values_of` is given
    knots: list[Floats]  # for each numeric field, (n_knots,)
    bin_scores: list[Floats]  # for each numeric field, (2 * n_knots - 1,)
    importance: Floats  # (n_fields,), with mean 1

    @staticmethod
    def of(survey: CubeSurvey, schema: Schema, importance: Floats, size: int) -> "Scorer":
        """Choose the knots and scores for a cube of `size` bytes, from its first pass."""
        numeric_fields = _numeric_fields(survey, schema)
        budgets = marginal_budgets(importance[: len(numeric_fields)], size)
        all_knots = []
        bin_scores = []
        for j, field in enumerate(numeric_fields):
            sorted_sample = np.sort(survey.sample.rows.values[:, j])
            sorted_sample = sorted_sample[~np.isnan(sorted_sample)]
            budget = budgets[j]
            knots = survey.value_counts[j].values
            if knots is None or not can_list_values(field, len(knots), budget=budget, size=size):
                knots = quantile_knots(field, sorted_sample, budget)
            all_knots.append(knots)
            bin_scores.append(_scores_of_bins(knots, sorted_sample))
        fields = Fields([*numeric_fields, *_categorical_fields(survey, schema)])
        return Scorer(fields, survey.vocabulary, all_knots, bin_scores, importance)

    @property
    def n_numeric(self) -> int:
        """The number of numeric fields."""
        return len(self.knots)

    @property
    def n_levels(self) -> int:
        """The number of levels of all fields together."""
        return len(self.field_of_level)

    @property
    def width(self) -> int:
        """The length of a row of scores, with its padding."""
        return (self.n_numeric // SINGLE_LANES + 1) * SINGLE_LANES

    @cached_property
    def field_of_level(self) -> Ints:
        """The position of each level's field, (n_levels,)."""
        return np.repeat(np.arange(len(self.fields)), np.diff(level_starts(self.fields)))

    @property
    def numeric_importance(self) -> Floats:
        """The importance of each numeric field, (n_numeric,)."""
        return self.importance[: self.n_numeric]

    @property
    def level_importance(self) -> Floats:
        """The importance of each level's field, (n_levels,)."""
        return self.importance[self.field_of_level]

    def values_of(self, rows: Rows) -> Floats:
        """Return decoded rows as numbers, (n_fields, n_rows), with NaN for null."""
        return self.fields.values_of(rows, self.vocabulary)

    def scored(self, values: Floats) -> ScoredRows:
        """Return the scores and levels of `values`, (n_fields, n_rows)."""
        return ScoredRows(self._scores(values), self._level_codes(values))

    def _scores(self, values: Floats) -> Floats:
        """Return `ScoredRows.scores`: the score of each number's bin, and NaN for a null."""
        scores = np.zeros((values.shape[1], self.width), np.float32)
        for j, knots in enumerate(self.knots):
            score_of_bin = np.append(self.bin_scores[j], np.float32(np.nan))
            scores[:, j] = score_of_bin[_bins_of(values[j], knots)]
        return scores

    def _level_codes(self, values: Floats) -> Ints:
        """Return each row's level in each field that has levels."""
        starts = level_starts(self.fields)
        columns = []
        for j, field in enumerate(self.fields):
            if field.is_category:
                places = places_among(field.with_null(field.category_numbers), values[j])
                columns.append(starts[j] + places)
            elif field.has_nulls:
                columns.append(starts[j] + np.isnan(values[j]))
        codes = np.array(columns, np.int32).reshape(len(columns), values.shape[1])
        return np.ascontiguousarray(codes.T)


def _numeric_fields(survey: CubeSurvey, schema: Schema) -> list[Field]:
    """Return the numeric columns with the range, nulls and step that the first pass found."""
    totals = survey.totals
    fields = []
    for j, (column, counts) in enumerate(zip(schema.numeric, survey.value_counts, strict=True)):
        low = float(totals.low[j])
        high = float(totals.high[j])
        fields.append(Field(column, low, high, has_nulls=bool(totals.gaps[j]), step=counts.step))
    return fields


def _categorical_fields(survey: CubeSurvey, schema: Schema) -> list[Field]:
    """Return the categorical columns with the categories that the first pass has named."""
    fields = []
    for position, column in enumerate(schema.categorical):
        texts = survey.vocabulary.texts_of(position)
        # The vocabulary's first levels are each column's "other".
        is_folded = bool(survey.level_rows[position])
        has_nulls = bool(survey.totals.category_gaps[position])
        fields.append(Field.from_categories(column, texts, is_folded, has_nulls))
    return fields


def _scores_of_bins(knots: Floats, sample: Floats) -> Floats:
    """Return the score of the middle rank of each bin, in a sample without nulls."""
    rows_with_null, _ = totals_by_bin(knots, sample)
    bin_rows = rows_with_null[:-1]
    middle_ranks = np.cumsum(bin_rows) - bin_rows / 2
    return normal_scores(middle_ranks, len(sample)).astype(np.float32)


def _bins_of(column: Floats, knots: Floats) -> Ints:
    """Return each value's bin. That of a null is one past the last."""
    if not len(knots):
        return np.zeros(len(column), np.int64)
    edges = np.append(knots, np.nan)
    places = places_among(edges, column)
    is_past_knot = edges[places] != column
    return np.minimum(2 * places + is_past_knot, 2 * len(knots) - 1)
