"""A uniform sample of rows that merges, and that knows which cell holds each of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class Sample:
    """The rows whose key is below `rate`, as if every row of the table had a uniform random key.

    The rows are also counted in their cells, so they add no weight to a summary.
    """

    rows: Rows
    key: Floats  # (n_sampled,)
    cell: Ints  # (n_sampled,)
    rate: float

    def __len__(self) -> int:
        return len(self.key)

    @staticmethod
    def draw(rows: Rows, cell: Ints, rate: float, random: np.random.Generator) -> "Sample":
        """Draw each row with probability `rate`, except those whose `cell` (n_rows,) is -1."""
        n_drawn = random.binomial(len(rows), rate)
        picks = np.sort(random.choice(len(rows), n_drawn, replace=False, shuffle=False))
        picks = picks[cell[picks] >= 0]
        keys = random.random(len(picks)) * rate
        return Sample(rows=rows.take(picks), key=keys, cell=cell[picks], rate=rate)

    def thinned(self, rate: float) -> "Sample":
        """Return the sample that a lower rate would have drawn. A higher one changes nothing."""
        if rate >= self.rate:
            return self
        kept = self.take(np.flatnonzero(self.key < rate))
        return replace(kept, rate=rate)

    def at_most(self, max_rows: int) -> "Sample":
        """Return the sample at the highest rate that gives no more than `max_rows` rows."""
        if len(self) <= max_rows:
            return self
        return self.thinned(float(np.partition(self.key, max_rows)[max_rows]))

    def with_codes(self, codes: Ints) -> "Sample":
        """Return the same rows with these (n_sampled, n_categorical) codes of their categories."""
        return replace(self, rows=replace(self.rows, codes=codes))

    def take(self, picks: Ints) -> "Sample":
        """Return the sampled rows at these positions, under the same rate."""
        return Sample(
            rows=self.rows.take(picks), key=self.key[picks], cell=self.cell[picks], rate=self.rate
        )

    def with_renumbered_cells(self, new_cell: Ints) -> "Sample":
        """Return the sample after each cell c has been renumbered to `new_cell[c]`."""
        return replace(self, cell=new_cell[self.cell])

    @staticmethod
    def concat(parts: Sequence["Sample"]) -> "Sample":
        """Join samples of different rows, at the lowest of their rates, so that it is uniform."""
        rate = min(part.rate for part in parts)
        thinned = [part.thinned(rate) for part in parts]
        return Sample(
            rows=Rows.concat([part.rows for part in thinned]),
            key=np.concatenate([part.key for part in thinned]),
            cell=np.concatenate([part.cell for part in thinned]),
            rate=rate,
        )
