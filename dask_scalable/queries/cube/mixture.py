"""The cube's mixture, and the family tree by which a row finds its likeliest components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.beam import BEAM, Generation, add_shares, weigh
from dask_scalable.queries.cube.scoring import Scored, Scorer

# In scores. Queries seldom cut finer than this, so the likelihood should not spend components on less.
BLUR = 0.1
_PSEUDO_ROWS = 0.3


class Beams(NamedTuple):
    """Each row's likeliest components, and their shares of it."""

    best: Ints
    share: Floats

    @staticmethod
    def at_root(rows: int) -> "Beams":
        best, share = np.full((rows, BEAM), -1, np.int32), np.zeros((rows, BEAM), np.float32)
        best[:, 0], share[:, 0] = 0, 1.0
        return Beams(best, share)

    def weighed(self, rows: Scored, generation: Generation, with_shares: bool = True) -> "Beams":
        """These rows' beams in the next generation."""
        beams = Beams(
            np.empty_like(self.best), np.empty((len(self.best) * with_shares, BEAM), np.float32)
        )
        weigh(
            rows.scores,
            rows.codes,
            generation,
            self.best,
            beams.best,
            beams.share,
            np.empty(2 * BEAM + 1, np.int64),
        )
        return beams

    def take(self, picks: Ints | slice) -> "Beams":
        return Beams(self.best[picks], self.share[picks])

    @staticmethod
    def concat(parts: Sequence["Beams"]) -> "Beams":
        return Beams(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def hard(label: Ints) -> "Beams":
        return Beams(label.astype(np.int32)[:, None], np.ones((len(label), 1), np.float32))


def descend(rows: Scored, generations: Sequence[Generation]) -> Beams:
    beams = Beams.at_root(len(rows.scores))
    for generation in generations:
        beams = beams.weighed(rows, generation, generation is generations[-1])
    return beams


@dataclass(frozen=True)
class Components:
    """Sums over each component's members, from which its parameters follow."""

    moments: Floats  # (k, 3, width)
    levels: Floats  # (k, levels)

    @staticmethod
    def zeros(k: int, width: int, levels: int) -> "Components":
        return Components(np.zeros((k, 3, width)), np.zeros((k, levels)))

    def add(self, rows: Scored, beams: Beams) -> "Components":
        """In place."""
        moments = np.zeros(self.moments.shape, np.float32)
        add_shares(rows.scores, rows.codes, beams.best, beams.share, moments, self.levels)
        self.moments[:] += moments
        return self

    def __len__(self) -> int:
        return len(self.moments)

    def plus(self, other: "Components", sign: float = 1.0) -> "Components":
        return Components(
            self.moments + sign * other.moments, np.maximum(self.levels + sign * other.levels, 0.0)
        )

    def take(self, picks: Ints) -> "Components":
        return Components(self.moments[picks], self.levels[picks])

    def joined(self, other: "Components") -> "Components":
        return Components(
            np.concatenate([self.moments, other.moments]),
            np.concatenate([self.levels, other.levels]),
        )

    @property
    def rows(self) -> Floats:
        return self.moments[:, 0, -1]

    def gaussians(self, columns: int) -> tuple[Floats, Floats]:
        """(mean, variance) of the first columns. Where a component has only gaps, they are the table's."""
        known, first, second = self.moments[:, :, :columns].transpose(1, 0, 2)
        seen = known > 1e-3
        known = np.where(seen, known, 1.0)
        return first / known * seen, np.where(
            seen, np.maximum(second / known - (first / known) ** 2, 0.0), 1.0
        )

    @property
    def shares(self) -> Floats:
        """Drawn a little toward the table's, so that no level is impossible."""
        table = (self.levels.sum(axis=0) + 0.1) / (self.rows.sum() + 0.1)
        return (self.levels + _PSEUDO_ROWS * table) / (self.rows[:, None] + _PSEUDO_ROWS)

    def generation(self, children: Ints, scorer: Scorer) -> Generation:
        """A column counts in the likelihood as many times as it is important."""
        d, table = len(scorer.knots), np.zeros(self.moments.shape, np.float32)
        (mean, variance), importance = self.gaussians(d), scorer.importance
        variance += BLUR**2
        table[:, 0, :d], table[:, 1, :d], table[:, 2, :d] = (
            mean,
            importance[:d] / variance,
            importance[:d] * np.log(variance),
        )
        level_cost = np.log(self.shares.astype(np.float32)) * (
            -2 * importance[scorer.level_field]
        ).astype(np.float32)
        return Generation(
            children,
            (-2 * np.log(np.maximum(self.rows, 1e-6))).astype(np.float32),
            table,
            level_cost,
        )
