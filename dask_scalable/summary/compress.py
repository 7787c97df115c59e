"""A worker's job: rows in, a summary out. Primary compression to DS, secondary to CS, the rest to RS."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.kernels.divide import divide, leaves_of
from dask_scalable.kernels.mixed_route import ChildTables, route_mixed
from dask_scalable.kernels.nearest import Router, route
from dask_scalable.schema import Schema
from dask_scalable.settings import MIN_GROUP_ROWS, Settings
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.cells import CellBuilder, Cells
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.primary import PrimaryRule
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.rows import Rows, Totals, typical_values
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.shrink import join_small, merge_dense, shrink
from dask_scalable.summary.skew import log_scales_for
from dask_scalable.summary.summary import Summary, combine, compact
from dask_scalable.summary.vocabulary import Vocabulary

# Rows are placed and added a block at a time, while it is in the processor's cache.
_BLOCK_VALUES, _FEWEST_IN_A_BLOCK = 2**19, 8192


@dataclass(frozen=True)
class CompressionPolicy:
    """What holds for a whole scan."""

    settings: Settings
    budget: Budget
    geometry: Geometry = field(default_factory=Geometry)
    chooses_scales: bool = (
        False  # whether the geometry's transforms are still to be chosen, from the rows
    )

    @staticmethod
    def of(settings: Settings, schema: Schema, page_bytes: int = 0) -> "CompressionPolicy":
        weights = dict(settings.model.column_weights) | dict.fromkeys(
            settings.features.describe, 0.0
        )
        is_auto = settings.model.scale == "auto"
        own = [
            weights.get(c.name, weights.get(c.source, 1.0))
            for c in schema.numeric + schema.categorical
        ]
        geometry = Geometry.of(own[: len(schema.numeric)], own[len(schema.numeric) :])
        # Under a bound, there must be room for a transformed copy of every column.
        numeric = len(schema.numeric) * (2 if is_auto and settings.scan.memory else 1)
        return CompressionPolicy(
            settings,
            Budget.of(settings, numeric, len(schema.categorical), page_bytes),
            geometry,
            is_auto,
        )

    def geometry_for(self, values: Floats) -> Geometry:
        """For a table with these values in its numeric columns."""
        own = self.geometry
        return (
            Geometry.of(own.numeric, own.categorical, log_scales_for(values))
            if self.chooses_scales
            else own
        )

    def scales_for(self, summary: Summary) -> Geometry:
        """The geometry that its sample asks for. Without a sample, its transforms stay."""
        if self.chooses_scales and not len(summary.sample):
            return Geometry.of(
                self.geometry.numeric, self.geometry.categorical, summary.geometry.log_scales
            )
        return self.geometry_for(summary.sample.rows.values[:, : len(summary.weights[0])])

    def rescaled(self, summary: Summary) -> Summary:
        return summary.with_geometry(self.scales_for(summary))

    @staticmethod
    def on_a_summary(settings: Settings, schema: Schema) -> "CompressionPolicy":
        """For fitting without a scan, where the scan's compression rules no longer apply."""
        return CompressionPolicy.of(settings.adjusted(primary="codebook", ds_cells="many"), schema)

    @property
    def standard(self) -> bool:
        return self.settings.model.standardises

    def widest_variance(self, whole: Cells) -> Floats:
        return whole.variance[0] * self.settings.scan.density_tolerance**2

    def reduce(self, summary: Summary, free: Mask, most: int) -> tuple[Summary, Ints]:
        """Within the budget: at most `most` of the `free` cells. Also returns each old cell's new place."""
        summary, place = summary.folded(self.budget.categories), np.arange(len(free))
        if self.settings.scan.secondary == "density" and summary.rows > self.budget.cells:
            loose = free & (summary.owner < 0)
            summary, place = merge_dense(
                summary, loose, self.widest_variance(summary.whole), self.standard
            )
            free = np.bincount(place, free) > 0
        summary, further = shrink(summary, most, self.standard, free)
        return self.thinned(summary), further[place]

    def thinned(self, summary: Summary) -> Summary:
        """Where the table's size was not known beforehand, rows were sampled too densely."""
        if len(sample := summary.sample) > 1.1 * self.budget.sample + 100:
            return replace(
                summary, sample=sample.thinned(sample.rate * self.budget.sample / len(sample))
            )
        return summary

    def without_rows(self, summary: Summary) -> Summary:
        """Without the sample, and with every cell joined to others until it has enough rows to hide each."""
        if summary.rows < MIN_GROUP_ROWS:
            raise InputError(
                f"<<raw_rows=drop>> needs at least {MIN_GROUP_ROWS} rows, to hide each among others."
            )
        level_rows = summary.level_weight * (summary.rows / summary.whole.weight[0])
        summary = summary.with_vocabulary(
            summary.vocabulary.most_frequent(
                level_rows * (level_rows >= MIN_GROUP_ROWS), len(level_rows)
            )
        )
        return join_small(
            replace(summary, sample=summary.sample.thinned(0.0)).without_ids(),
            MIN_GROUP_ROWS,
            self.standard,
        )

    def merge(self, *parts: Summary) -> Summary:
        """One step of the tree-reduce."""
        summary = combine(parts)
        return self.reduce(summary, summary.word < 0, self.budget.cells)[0]


@dataclass(frozen=True)
class Quantizer:
    """What the driver has learned, for the workers of one round."""

    origin: Floats
    vocabulary: Vocabulary
    geometry: Geometry
    whole: Cells
    projection: Projection
    codebook: Router | None  # None for one DS cell per cluster
    rule: PrimaryRule | None  # None if the code book alone decides

    @property
    def words(self) -> int:
        if self.codebook is None:
            assert self.rule is not None
            return len(self.rule.owners)
        return len(self.codebook.reach)

    def least_shares(self, most: int) -> tuple[float, ...]:
        """For each categorical column that names its `most` values, the share of the rarest; else 0."""
        if self.whole.counts is None:
            return ()
        columns = self.vocabulary.columns
        shares, column_of = (
            self.whole.shares.toarray()[0, columns:],
            self.vocabulary.column_of[columns:],
        )
        named = (shares[column_of == column] for column in range(columns))
        return tuple(float(own.min()) if len(own) >= most else 0.0 for own in named)

    @cached_property
    def _child_tables(self) -> ChildTables:
        assert self.codebook is not None
        return ChildTables.of(self.codebook, len(self.projection.centre))

    def place(self, rows: Rows) -> Ints:
        """Each row's DS cell, or -1 if it goes to secondary compression."""
        if self.codebook is not None and self.rule is None and self.projection.is_sparse_for(rows):
            return route_mixed(
                self.projection.sparse_points(rows, self.origin), self.codebook, self._child_tables
            )
        points = self.projection.of_rows(rows, self.origin)
        if self.codebook is None:
            assert self.rule is not None
            return self.rule.slots(points)
        if self.rule is None:
            return route(points, self.codebook)
        boundless = self.codebook._replace(reach=np.full_like(self.codebook.reach, np.inf))
        return np.where(self.rule.slots(points) < 0, -1, route(points, boundless))


class Compressor:
    """Compresses one partition, a batch at a time. `rows_so_far` counts the table up to the end of this round,
    or as much of that as is known."""

    def __init__(
        self,
        policy: CompressionPolicy,
        quantizer: Quantizer | None,
        rows_so_far: int,
        random: np.random.Generator,
    ) -> None:
        self._policy, self._quantizer, self._rows_so_far, self._random = (
            policy,
            quantizer,
            rows_so_far,
            random,
        )
        self._own_rows = 0
        self._origin = None if quantizer is None else quantizer.origin
        self._geometry = policy.geometry if quantizer is None else quantizer.geometry
        self._discarded: CellBuilder | None = None
        self._samples: list[Sample] = []
        self._waiting: list[Rows] = []
        self._local: Summary | None = None

    def add(self, rows: Rows, vocabulary: Vocabulary) -> None:
        """`vocabulary` extends the quantizer's, and that of every earlier batch."""
        if not len(rows):
            return
        self._own_rows += len(rows)
        self._rows_so_far = max(self._rows_so_far, self._own_rows)
        if self._quantizer is not None:
            rows = self._discard(rows, self._quantizer, len(vocabulary))
        if len(rows):
            self._waiting.append(rows)
        if sum(map(len, self._waiting)) >= self._policy.budget.buffer_rows:
            self._compress_waiting(vocabulary)

    @property
    def _rate(self) -> float:
        return min(self._policy.budget.sample / self._rows_so_far, 1.0)

    def finish(self, vocabulary: Vocabulary, totals: Totals) -> Summary:
        self._compress_waiting(vocabulary)
        totals, geometry = self._geometry.extend_totals(totals), self._geometry
        origin = np.zeros(len(totals.low)) if self._origin is None else self._origin
        parts = [
            self._local
            or Summary.empty(origin, vocabulary, self._policy.budget.full_scatter, geometry)
        ]
        if self._discarded is not None:
            cells = self._discarded.cells()
            used = np.flatnonzero(cells.rows)
            sample = Sample.concat(self._samples).moved(np.cumsum(cells.rows > 0) - 1)
            parts.append(
                replace(
                    Summary.of(origin, vocabulary, cells.take(used), sample, geometry), word=used
                )
            )
        return replace(combine(parts), totals=totals)

    def _discard(self, rows: Rows, quantizer: Quantizer, levels: int) -> Rows:
        """Add the rows that fit to DS, and return the others."""
        if self._discarded is None:
            self._discarded = CellBuilder(
                quantizer.words, len(quantizer.origin), self._policy.budget.full_scatter
            )
        words, step = (
            [],
            max(
                _BLOCK_VALUES // (len(quantizer.origin) + 2 * rows.codes.shape[1]),
                _FEWEST_IN_A_BLOCK,
            ),
        )
        for start in range(0, len(rows), step):
            block = quantizer.geometry.extend_rows(rows.part(start, start + step))
            words.append(quantizer.place(block))
            self._discarded.add_rows(block, quantizer.origin, words[-1], levels)
        word = np.concatenate(words)
        sample = Sample.draw(rows, word, self._rate, self._random)
        self._samples.append(replace(sample, rows=quantizer.geometry.extend_rows(sample.rows)))
        left = np.flatnonzero(word < 0)
        return quantizer.geometry.extend_rows(rows if len(left) == len(rows) else rows.take(left))

    def _compress_waiting(self, vocabulary: Vocabulary) -> None:
        if not self._waiting:
            return
        rows, self._waiting = Rows.concat(self._waiting), []
        if self._origin is None:
            # Until the driver has seen some rows, each task chooses for itself. Merging brings all to one geometry.
            self._geometry = self._policy.geometry_for(rows.values)
            self._origin = np.append(
                typical_values(rows.values), np.zeros(len(self._geometry.log_scales))
            )
        rows = self._geometry.extend_rows(rows) if self._quantizer is None else rows
        budget = self._policy.budget
        cell = self._secondary(rows, self._origin, vocabulary)
        cells = Cells.of_rows(
            rows, self._origin, cell, int(cell.max()) + 1, len(vocabulary), budget.full_scatter
        )
        sample, row_id = (
            Sample.draw(rows, cell, self._rate, self._random),
            np.empty(len(cells), np.int64),
        )
        row_id[cell] = rows.known_ids
        local = replace(
            Summary.of(self._origin, vocabulary, cells, sample, self._geometry), row_id=row_id
        )
        if self._local is not None or len(local.cells) > 2 * budget.cells:
            local = self._policy.merge(*filter(None, [self._local, local]))
        self._local = local

    def _secondary(self, rows: Rows, origin: Floats, vocabulary: Vocabulary) -> Ints:
        """Each row's new CS or RS cell."""
        n, settings, cells = len(rows), self._policy.settings, self._policy.budget.cells
        # Twice these rows' share of the budget leaves the later merges something to choose from.
        wanted = max(math.ceil(2 * cells * n / self._rows_so_far), cells // 16)
        # Merging back a surplus pays only while cells have few rows.
        wanted = min(wanted, cells) if n > 16 * cells else wanted
        if settings.scan.secondary == "density" and self._rows_so_far > cells:
            wanted = max(n // settings.scan.rows_per_cell, 1)
        if n <= wanted:
            return np.arange(n)

        # Into several cells, since each addition to one would wait for the last.
        whole = (
            Cells.of_rows(rows, origin, np.arange(n) & 15, 16, len(vocabulary))
            .take(np.arange(min(n, 16)))
            .whole()
        )
        if self._quantizer is not None:
            earlier = self._quantizer.whole.with_levels(
                np.arange(len(self._quantizer.vocabulary)), len(vocabulary)
            )
            whole = Cells.concat([whole, replace(earlier, cross=None)]).whole()
        some = rows.values[:: n // 255 + 1] - origin
        points = Projection.fitting(
            whole, vocabulary, self._geometry, self._policy.standard, some
        ).of_rows(rows, origin)
        tree = divide(points, rows.weight, int(self._random.integers(2**62)), leaves=wanted)
        leaves, cell = leaves_of(tree), np.empty(n, np.int64)
        cell[tree.order] = np.repeat(np.arange(len(leaves)), tree.stop[leaves] - tree.start[leaves])
        if settings.scan.secondary == "density":
            found = Cells.of_rows(rows, origin, cell, len(leaves), levels=0)
            dense = (found.variance <= self._policy.widest_variance(whole)).all(axis=1)
            kept = dense & (found.rows >= settings.scan.min_cell_rows)
            cell = compact(np.where(kept[cell], cell, len(leaves) + np.arange(n)))
        return cell
