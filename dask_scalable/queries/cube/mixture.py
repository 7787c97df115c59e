"""A cube's mixture, and the family tree by which a row finds its likeliest components.

The mixture grows by splitting components, a generation at a time. A row descends the generations,
and in each is weighed only against the children of its likeliest few components: its beam.

A component is a diagonal Gaussian over scores (the normal scores of the numeric columns' ranks),
with a share of each level (a category, or a null). A row of scores is padded with zeros to `width`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.beam import BEAM_LENGTH, Generation, add_shares, advance_beams
from dask_scalable.queries.cube.codes import Codes
from dask_scalable.queries.cube.scoring import ScoredRows, Scorer

# A deviation, in scores, that is added to every component's. Queries seldom cut finer than this, so
# the likelihood should not spend components on less.
BLUR = 0.1
_PSEUDO_ROWS = 0.3
_MIN_STORED_ROWS = 0.01


class Beams(NamedTuple):
    """Each row's likeliest components, and their shares of it."""

    best: Ints  # (n_rows, beam_width), likeliest first; -1 ends a shorter list
    share: Floats  # (n_rows, beam_width) float32

    @staticmethod
    def at_root(n_rows: int) -> "Beams":
        """Return beams that give every row to the one component that the mixture starts as."""
        best = np.full((n_rows, BEAM_LENGTH), -1, np.int32)
        best[:, 0] = 0
        share = np.zeros((n_rows, BEAM_LENGTH), np.float32)
        share[:, 0] = 1.0
        return Beams(best, share)

    @staticmethod
    def of_labels(labels: Ints) -> "Beams":
        """Return beams that give each row wholly to the component of its label."""
        return Beams(labels.astype(np.int32)[:, None], np.ones((len(labels), 1), np.float32))

    @staticmethod
    def concat(parts: Sequence["Beams"]) -> "Beams":
        """Return the beams of all parts' rows, in order."""
        best = np.concatenate([part.best for part in parts])
        share = np.concatenate([part.share for part in parts])
        return Beams(best, share)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.best)

    def take(self, picks: Ints | slice) -> "Beams":
        """Return the beams of the rows at these positions."""
        return Beams(self.best[picks], self.share[picks])

    def among_children(
        self, rows: ScoredRows, generation: Generation, *, with_shares: bool = True
    ) -> "Beams":
        """Return the rows' beams in the next generation. Unless `with_shares`, `share` is empty."""
        best = np.empty_like(self.best)
        share = np.empty((self.n_rows if with_shares else 0, BEAM_LENGTH), np.float32)
        scratch = np.empty(2 * BEAM_LENGTH + 1, np.int64)
        advance_beams(rows.scores, rows.codes, generation, self.best, best, share, scratch)
        return Beams(best, share)


def descend(rows: ScoredRows, generations: Sequence[Generation]) -> Beams:
    """Follow the rows from the root, and return their beams in the last generation."""
    beams = Beams.at_root(rows.n_rows)
    for generation in generations:
        is_last = generation is generations[-1]
        beams = beams.among_children(rows, generation, with_shares=is_last)
    return beams


class ScoreMoments(NamedTuple):
    """The mean and variance of each component's scores, both (n_components, n_numeric)."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Components:
    """Sums over each component's members, from which its parameters follow."""

    moments: Floats  # (n_components, 3, width): of the known scores to the powers 0, 1 and 2
    levels: Floats  # (n_components, n_levels): the rows of each level

    @staticmethod
    def zeros(n_components: int, scorer: Scorer) -> "Components":
        """Return components without members."""
        moments = np.zeros((n_components, 3, scorer.width))
        return Components(moments, np.zeros((n_components, scorer.n_levels)))

    @staticmethod
    def of(rows: ScoredRows, beams: Beams, n_components: int, scorer: Scorer) -> "Components":
        """Return the components whose members are these rows, shared out as the beams say."""
        components = Components.zeros(n_components, scorer)
        components.add(rows, beams)
        return components

    def __len__(self) -> int:
        return len(self.moments)

    @property
    def rows(self) -> Floats:
        """The rows of each component, (n_components,)."""
        # The last column is padding, which is never null, so its power 0 counts every row.
        return self.moments[:, 0, -1]

    def add(self, rows: ScoredRows, beams: Beams) -> None:
        """Add rows to the components of their beams, in place."""
        moments = np.zeros(self.moments.shape, np.float32)
        add_shares(rows.scores, rows.codes, beams.best, beams.share, moments, self.levels)
        self.moments[:] += moments

    def plus(self, other: "Components") -> "Components":
        """Return each component with the members of its counterpart in `other` too."""
        levels = np.maximum(self.levels + other.levels, 0.0)
        return Components(self.moments + other.moments, levels)

    def minus(self, other: "Components") -> "Components":
        """Return each component without the members of its counterpart in `other`.

        This takes outliers out of the components that they were counted in.
        """
        levels = np.maximum(self.levels - other.levels, 0.0)
        return Components(self.moments - other.moments, levels)

    def take(self, picks: Ints) -> "Components":
        """Return the components at these positions."""
        return Components(self.moments[picks], self.levels[picks])

    def followed_by(self, other: "Components") -> "Components":
        """Return one mixture of these components and then the others."""
        moments = np.concatenate([self.moments, other.moments])
        return Components(moments, np.concatenate([self.levels, other.levels]))

    def score_moments(self, n_numeric: int) -> ScoreMoments:
        """Return the means and variances. Where a component has only nulls, they are 0 and 1."""
        known_rows, sums, squares = self.moments[:, :, :n_numeric].transpose(1, 0, 2)
        has_values = known_rows > 1e-3
        known_rows = np.where(has_values, known_rows, 1.0)
        mean = sums / known_rows
        variance = np.maximum(squares / known_rows - mean**2, 0.0)
        return ScoreMoments(mean * has_values, np.where(has_values, variance, 1.0))

    def smoothed_shares(self) -> Floats:
        """Return the shares of the levels, (n_components, n_levels).

        They are drawn a little toward the table's, so that no level is impossible.
        """
        table_shares = (self.levels.sum(axis=0) + 0.1) / (self.rows.sum() + 0.1)
        return (self.levels + _PSEUDO_ROWS * table_shares) / (self.rows[:, None] + _PSEUDO_ROWS)

    def as_generation(self, children: Ints, scorer: Scorer) -> Generation:
        """Return the parameters as the kernel weighs rows by them, in -2 log-likelihoods.

        A column counts in the likelihood as many times as it is important.

        children: (n_parents, 2), which of these components each of the generation before became
        """
        n_numeric = scorer.n_numeric
        mean, variance = self.score_moments(n_numeric)
        variance += BLUR**2
        table = np.zeros(self.moments.shape, np.float32)
        table[:, 0, :n_numeric] = mean
        table[:, 1, :n_numeric] = scorer.numeric_importance / variance
        table[:, 2, :n_numeric] = scorer.numeric_importance * np.log(variance)

        log_shares = np.log(self.smoothed_shares().astype(np.float32))
        level_cost = log_shares * (-2 * scorer.level_importance).astype(np.float32)
        weight_cost = (-2 * np.log(np.maximum(self.rows, 1e-6))).astype(np.float32)
        return Generation(children, weight_cost, table, level_cost)

    def as_codes(self, scorer: Scorer, coarseness: float = 1.0) -> Codes:
        """Round the parameters for storing, to steps that are `coarseness` times the usual.

        Components with next to no rows are left out.
        """
        stored = self.take(np.flatnonzero(self.rows > _MIN_STORED_ROWS))
        mean, variance = stored.score_moments(scorer.n_numeric)
        is_folded = np.array([field.is_folded for field in scorer.fields])
        return Codes.of(
            rows=stored.rows,
            mean=mean,
            variance=variance,
            level_rows=stored.levels,
            is_rare=is_folded[scorer.field_of_level],
            coarseness=coarseness,
        )


def empty_codes(scorer: Scorer) -> Codes:
    """Return the codes of a mixture without components."""
    return Components.zeros(0, scorer).as_codes(scorer)
