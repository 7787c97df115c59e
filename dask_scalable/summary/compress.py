"""A worker's job: rows in, a summary out.

Primary compression adds each row that fits a cell of the driver's to the sums of that cell.
Secondary compression holds the other rows back, and divides them into new cells.

A word is one of the driver's cells, as the quantizer numbers it. The geometry says which skewed
columns get a transformed copy, and to extend rows is to append those copies. The origin is a
typical value of each column, from which means are kept.
"""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.divide import divide, leaves_of
from dask_scalable.summary.cells import CellBuilder, Cells
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.quantizer import Quantizer
from dask_scalable.summary.rows import Rows, Totals, typical_values
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vocabulary import Vocabulary

# Rows are placed and added a block at a time, while that is in the processor's cache.
_BLOCK_VALUES = 2**19
_MIN_BLOCK_ROWS = 8192
# Rows are summed in this many cells at once, since each addition to one would wait for the last.
_PARALLEL_SUMS = 16
# Rows that decide the centre and the precision of a projection.
_MAX_EXAMPLE_ROWS = 255


class Compressor:
    """Compresses one partition: `add` each batch, and then `finish`.

    The `quantizer` is None in the first rounds, before the driver has cells. `rows_so_far` counts
    the table's rows up to the end of this round, as far as that is known. It sets this
    partition's share of the cells and of the sample.
    """

    def __init__(
        self,
        policy: CompressionPolicy,
        quantizer: Quantizer | None,
        rows_so_far: int,
        random: np.random.Generator,
    ) -> None:
        self._policy = policy
        self._quantizer = quantizer
        self._rows_so_far = rows_so_far
        self._random = random
        self._rows_added = 0
        self._origin = None if quantizer is None else quantizer.origin
        self._geometry = policy.geometry if quantizer is None else quantizer.geometry
        # Of primary compression: the sums for each word, and the sample of those rows.
        self._word_sums: CellBuilder | None = None
        self._word_samples: list[Sample] = []
        # Of secondary compression: the rows that wait for it, and the cells that it has made.
        self._waiting: list[Rows] = []
        self._new_cells: Summary | None = None

    def add(self, rows: Rows, vocabulary: Vocabulary) -> None:
        """Take in a batch. `vocabulary` extends the quantizer's and that of earlier batches."""
        if not len(rows):
            return
        self._rows_added += len(rows)
        self._rows_so_far = max(self._rows_so_far, self._rows_added)
        if self._quantizer is not None:
            rows = self._add_to_words(rows, self._quantizer, len(vocabulary))
        if len(rows):
            self._waiting.append(rows)
        if sum(map(len, self._waiting)) >= self._policy.budget.buffer_rows:
            self._compress_waiting(vocabulary)

    def finish(self, vocabulary: Vocabulary, totals: Totals) -> Summary:
        """Return the summary of all rows, given the vocabulary and totals of the last batch."""
        self._compress_waiting(vocabulary)
        totals = self._geometry.extend_totals(totals)
        origin = np.zeros(len(totals.low)) if self._origin is None else self._origin
        new_cells = self._new_cells
        if new_cells is None:
            full_scatter = self._policy.budget.full_scatter
            new_cells = Summary.empty(origin, vocabulary, full_scatter, self._geometry)
        parts = [new_cells]
        if self._word_sums is not None:
            parts.append(self._summary_of_words(self._word_sums.cells(), origin, vocabulary))
        return replace(combine(parts), totals=totals)

    @property
    def _sampling_rate(self) -> float:
        """The chance of a row to be sampled, such that all rows so far would fill the sample."""
        return min(self._policy.budget.sample / self._rows_so_far, 1.0)

    def _add_to_words(self, rows: Rows, quantizer: Quantizer, n_levels: int) -> Rows:
        """Add the rows that fit a word to its sums, and return the other rows."""
        geometry = quantizer.geometry
        n_numeric = len(quantizer.origin)
        if self._word_sums is None:
            full_scatter = self._policy.budget.full_scatter
            self._word_sums = CellBuilder(quantizer.placer.n_words, n_numeric, full_scatter)

        row_values = n_numeric + 2 * rows.codes.shape[1]
        block_rows = max(_BLOCK_VALUES // row_values, _MIN_BLOCK_ROWS)
        words_by_block = []
        for start in range(0, len(rows), block_rows):
            block = geometry.extend_rows(rows.part(start, start + block_rows))
            block_words = quantizer.place(block)
            self._word_sums.add_rows(block, quantizer.origin, block_words, n_levels)
            words_by_block.append(block_words)
        words = np.concatenate(words_by_block)

        sample = Sample.draw(rows, words, self._sampling_rate, self._random)
        self._word_samples.append(replace(sample, rows=geometry.extend_rows(sample.rows)))

        misfits = np.flatnonzero(words < 0)
        if len(misfits) < len(rows):
            rows = rows.take(misfits)
        return geometry.extend_rows(rows)

    def _summary_of_words(self, cells: Cells, origin: Floats, vocabulary: Vocabulary) -> Summary:
        """Return a summary of the words that got rows, from one cell for every word."""
        used_words = np.flatnonzero(cells.rows)
        cell_of_word = np.cumsum(cells.rows > 0) - 1
        sample = Sample.concat(self._word_samples).with_renumbered_cells(cell_of_word)
        summary = Summary.from_cells(
            origin, vocabulary, cells.take(used_words), sample, self._geometry
        )
        return replace(summary, word=used_words)

    def _compress_waiting(self, vocabulary: Vocabulary) -> None:
        """Make cells of the rows that wait, and merge them with those made before."""
        if not self._waiting:
            return
        rows = Rows.concat(self._waiting)
        self._waiting = []
        if self._origin is None:
            # Until the driver has seen some rows, each task chooses for itself. Merging brings all
            # summaries to one origin and geometry.
            self._geometry = self._policy.geometry_for_values(rows.values)
            n_copies = len(self._geometry.log_scales)
            self._origin = np.append(typical_values(rows.values), np.zeros(n_copies))
        if self._quantizer is None:
            # With a quantizer, the rows got their transformed copies on the way here.
            rows = self._geometry.extend_rows(rows)

        summary = self._summary_of_rows(rows, self._origin, vocabulary)
        if self._new_cells is not None:
            summary = self._policy.merge(self._new_cells, summary)
        elif len(summary.cells) > 2 * self._policy.budget.cells:
            summary = self._policy.merge(summary)
        self._new_cells = summary

    def _summary_of_rows(self, rows: Rows, origin: Floats, vocabulary: Vocabulary) -> Summary:
        """Return a summary of new cells that hold just these rows."""
        cell_of_row = self._divide(rows, origin, vocabulary)
        n_cells = int(cell_of_row.max()) + 1
        full_scatter = self._policy.budget.full_scatter
        cells = Cells.from_rows(rows, origin, cell_of_row, n_cells, len(vocabulary), full_scatter)
        sample = Sample.draw(rows, cell_of_row, self._sampling_rate, self._random)
        row_ids = np.empty(n_cells, np.int64)
        row_ids[cell_of_row] = rows.known_ids
        summary = Summary.from_cells(origin, vocabulary, cells, sample, self._geometry)
        return replace(summary, row_id=row_ids)

    def _divide(self, rows: Rows, origin: Floats, vocabulary: Vocabulary) -> Ints:
        """Return (n_rows,) each row's new cell, found by splitting the rows again and again."""
        n_rows = len(rows)
        secondary = self._policy.secondary
        n_cells = secondary.n_new_cells(n_rows, self._rows_so_far)
        if n_rows <= n_cells:
            return np.arange(n_rows)

        whole = self._whole_with(rows, origin, len(vocabulary))
        example_offsets = rows.values[:: n_rows // _MAX_EXAMPLE_ROWS + 1] - origin
        projection = Projection.from_moments(
            whole, vocabulary, self._geometry, self._policy.is_standardised, example_offsets
        )
        seed = int(self._random.integers(2**62))
        tree = divide(projection.project_rows(rows, origin), rows.weight, seed, leaves=n_cells)

        leaves = leaves_of(tree)
        cell_of_row = np.empty(n_rows, np.int64)
        leaf_sizes = tree.stop[leaves] - tree.start[leaves]
        cell_of_row[tree.order] = np.repeat(np.arange(len(leaves)), leaf_sizes)
        return secondary.checked(cell_of_row, rows, origin, whole)

    def _whole_with(self, rows: Rows, origin: Floats, n_levels: int) -> Cells:
        """Return one cell of these rows and of all that the driver has seen, for their scale."""
        lanes = np.arange(len(rows)) & (_PARALLEL_SUMS - 1)
        sums = Cells.from_rows(rows, origin, lanes, _PARALLEL_SUMS, n_levels)
        whole = sums.take(np.arange(min(len(rows), _PARALLEL_SUMS))).whole()
        if self._quantizer is None:
            return whole
        same_levels = np.arange(len(self._quantizer.vocabulary))
        earlier = self._quantizer.whole.with_levels(same_levels, n_levels)
        return Cells.concat([whole, replace(earlier, cross=None)]).whole()
