"""A uniform sample of rows that merges, and that knows which cell holds each of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class Sample:
    """Every row of the table has a uniform random key; the sample is the rows whose key is below `rate`.

    The rows are also counted in their cells, so they add no weight.
    """

    rows: Rows
    key: Floats
    cell: Ints
    rate: float

    def __len__(self) -> int:
        return len(self.key)

    @staticmethod
    def draw(rows: Rows, cell: Ints, rate: float, random: np.random.Generator) -> "Sample":
        """Sample among the rows whose cell is not -1."""
        places = np.sort(
            random.choice(len(rows), random.binomial(len(rows), rate), replace=False, shuffle=False)
        )
        places = places[cell[places] >= 0]
        return Sample(rows.take(places), random.random(len(places)) * rate, cell[places], rate)

    def thinned(self, rate: float) -> "Sample":
        return (
            self
            if rate >= self.rate
            else replace(self.take(np.flatnonzero(self.key < rate)), rate=rate)
        )

    def take(self, picks: Ints) -> "Sample":
        return Sample(self.rows.take(picks), self.key[picks], self.cell[picks], self.rate)

    def moved(self, new_cell: Ints) -> "Sample":
        return replace(self, cell=new_cell[self.cell])

    @staticmethod
    def concat(parts: Sequence["Sample"]) -> "Sample":
        rate = min(part.rate for part in parts)
        parts = [part.thinned(rate) for part in parts]
        keys, cells = (
            np.concatenate([part.key for part in parts]),
            np.concatenate([part.cell for part in parts]),
        )
        return Sample(Rows.concat([part.rows for part in parts]), keys, cells, rate)
