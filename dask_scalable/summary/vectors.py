"""Rows of many numbers, held as float32 until each has its cluster.

They are then summarised as one cell a cluster.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.products import add_offsets
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.examples import NearestRows
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary, compact_labels
from dask_scalable.summary.vocabulary import Vocabulary, renumbered


class _VectorOffsetSums(NamedTuple):
    """Weighted sums, for each cell, of its vectors' offsets from their centre."""

    known_weight: Floats  # (n_cells, n_features), or (n_cells, 1) if no vector has a gap
    first: Floats  # (n_cells, n_features): of the offsets
    second: Floats  # (n_cells, n_features): of their squares
    distances: Floats  # (n_rows,): each vector's squared distance; infinite if it has gaps


class _VectorCellMoments(NamedTuple):
    """The features' part of some cells, in the table's units."""

    known_weight: Floats  # as in `_VectorOffsetSums`
    mean: Floats  # (n_cells, n_features), from the summary's origin
    scatter: Floats  # (n_cells, n_features)


@dataclass(frozen=True)
class VectorBatch:
    """The features of some rows, and whatever else the summary keeps of them."""

    vectors: Floats  # (n_rows, n_features), float32: (x - centre) * factor, zero at gaps
    centre: Floats  # (n_features,)
    others: Rows  # the described columns, the weights and the ids
    incomplete: Ints  # (n_incomplete,): the rows that have gaps in their features
    lacks: Mask  # (n_incomplete, n_features): where those gaps are
    sample: Sample  # whose cells are the rows' numbers

    def __len__(self) -> int:
        return len(self.vectors)

    @staticmethod
    def from_rows(
        rows: Rows,
        columns: Mask,
        centre: Floats,
        factor: Floats,
        rate: float,
        random: np.random.Generator,
    ) -> "VectorBatch":
        """Scale the features of `rows`, and sample the rows at `rate`.

        columns: (n_numeric,), which of the numeric columns are features.
        centre, factor: (n_features,)
        """
        values = rows.values if columns.all() else np.ascontiguousarray(rows.values[:, columns])
        vectors = np.empty(values.shape, np.float32)
        rescale(values, centre, np.zeros(len(centre)), factor, vectors)

        incomplete = np.empty(0, np.int64)
        if rows.gaps:
            incomplete = np.flatnonzero(np.isnan(vectors).any(axis=1))
        lacks = np.isnan(vectors[incomplete])
        vectors[incomplete] = np.nan_to_num(vectors[incomplete])

        others = replace(rows, values=np.ascontiguousarray(rows.values[:, ~columns]))
        sample = Sample.draw(rows, np.arange(len(rows)), rate, random)
        return VectorBatch(vectors, centre, others, incomplete, lacks, sample)

    @staticmethod
    def concat(parts: list["VectorBatch"], centre: Floats | None = None) -> "VectorBatch":
        """Join batches that have one factor, around `centre` or else the first's.

        It empties `parts`, so that no row is held twice.
        """
        if centre is None:
            centre = parts[0].centre
        bounds = np.cumsum([0, *(len(part) for part in parts)])
        others = Rows.concat([part.others for part in parts])
        lacks = np.concatenate([part.lacks for part in parts])
        incomplete_parts = []
        samples = []
        for part, start in zip(parts, bounds[:-1], strict=True):
            incomplete_parts.append(part.incomplete + start)
            samples.append(replace(part.sample, cell=part.sample.cell + start))
        incomplete = np.concatenate(incomplete_parts)
        sample = Sample.concat(samples)
        del samples  # so that each part's sampled rows are freed with it

        vectors = np.empty((bounds[-1], len(centre)), np.float32)
        for start, stop in pairwise(bounds):
            part = parts.pop(0)
            shift = (part.centre - centre).astype(np.float32)
            np.add(part.vectors, shift, out=vectors[start:stop])
        # The shift has moved the gaps away from zero.
        vectors[incomplete] *= ~lacks
        return VectorBatch(vectors, centre, others, incomplete, lacks, sample)

    @property
    def empty_rows(self) -> Ints:
        """The rows without any feature, such as null vectors."""
        return self.incomplete[self.lacks.all(axis=1)]

    @property
    def rows_with_features(self) -> Ints | slice:
        """An index of the rows that have some feature: a slice if all do, which spares a copy."""
        empty_rows = self.empty_rows
        if not len(empty_rows):
            return slice(None)
        return np.setdiff1d(np.arange(len(self)), empty_rows)

    def take(self, picks: Ints) -> "VectorBatch":
        """Return the rows at these positions, which are in rising order."""
        new_row = np.full(len(self), -1)
        new_row[picks] = np.arange(len(picks))
        is_incomplete_kept = new_row[self.incomplete] >= 0
        is_sampled_kept = new_row[self.sample.cell] >= 0
        return VectorBatch(
            vectors=self.vectors.take(picks, axis=0),
            centre=self.centre,
            others=self.others.take(picks),
            incomplete=new_row[self.incomplete[is_incomplete_kept]],
            lacks=self.lacks[is_incomplete_kept],
            sample=self.sample.take(np.flatnonzero(is_sampled_kept)).with_renumbered_cells(new_row),
        )

    def with_vocabulary(self, old: Vocabulary, new: Vocabulary) -> "VectorBatch":
        """Return the batch with its categories renumbered from `old` to `new`."""
        new_level = old.levels_in(new)
        others = replace(self.others, codes=renumbered(self.others.codes, new_level))
        sample = self.sample.with_codes(renumbered(self.sample.rows.codes, new_level))
        return replace(self, others=others, sample=sample)

    def summarised(self, label: Ints, centres: Floats, factor: Floats, frame: Summary) -> Summary:
        """Return a summary with a cell for each label that occurs, and the label as its word.

        label: (n_rows,)
        centres: (k, n_features), scaled as the vectors are, by `factor`.
        frame: gives the origin, the vocabulary, the geometry and the totals.
        """
        words = np.flatnonzero(np.bincount(label))
        cell = compact_labels(label)
        is_feature = frame.column_weights.numeric > 0
        cell_centres = centres[words]

        sums = self._sum_offsets(cell, cell_centres)
        shift = self.centre - frame.origin[is_feature]
        features = _sums_to_moments(sums, cell_centres, factor, shift)
        described = Cells.from_rows(
            self.others, frame.origin[~is_feature], cell, len(words), len(frame.vocabulary)
        )

        column_weight = None
        has_described_gaps = described.column_weight is not None and described.mean.size > 0
        if len(self.incomplete) or has_described_gaps:
            column_weight = _side_by_side(features.known_weight, described.known_weight, is_feature)
        cells = replace(
            described,
            mean=_side_by_side(features.mean, described.mean, is_feature),
            scatter=_side_by_side(features.scatter, described.scatter, is_feature),
            column_weight=column_weight,
        )
        sample = self.sample.with_renumbered_cells(cell)
        summary = Summary.from_cells(frame.origin, frame.vocabulary, cells, sample, frame.geometry)
        nearest = NearestRows.of_rows(self.others.known_ids, sums.distances, cell, len(words))
        return replace(summary, word=words, totals=frame.totals, nearest=nearest)

    def _sum_offsets(self, cell: Ints, centres: Floats) -> _VectorOffsetSums:
        """Sum the offsets of the vectors from `centres[cell]`, skipping their gaps."""
        n_cells, n_features = centres.shape
        weight = self.others.weight
        first = np.zeros(centres.shape)
        second = np.zeros(centres.shape)
        distances = np.full(len(cell), np.inf)
        complete = np.setdiff1d(np.arange(len(cell)), self.incomplete, assume_unique=True)
        add_offsets(self.vectors, weight, cell, complete, centres, first, second, distances)
        known_weight = np.bincount(cell[complete], weight[complete], n_cells)[:, None]

        if len(self.incomplete):
            # Without any complete row, `bincount` gives integers.
            known_weight = np.repeat(known_weight.astype(np.float64), n_features, axis=1)
            their_cells = cell[self.incomplete]
            value_weights = ~self.lacks * weight[self.incomplete, None]
            offsets = self.vectors[self.incomplete] - centres[their_cells]
            np.add.at(known_weight, their_cells, value_weights)
            np.add.at(first, their_cells, value_weights * offsets)
            np.add.at(second, their_cells, value_weights * offsets**2)
        return _VectorOffsetSums(known_weight, first, second, distances)


def _sums_to_moments(
    sums: _VectorOffsetSums, centres: Floats, factor: Floats, shift: Floats
) -> _VectorCellMoments:
    """Turn sums around `centres` into means and scatter, undo `factor`, and add `shift`.

    It works in place on `sums`, since with a large K each array is hundreds of megabytes.
    """
    known_weight = sums.known_weight
    mean = sums.first
    mean /= np.maximum(known_weight, 1e-300)

    scatter = sums.second
    scatter -= mean * mean * known_weight
    np.maximum(scatter, 0.0, out=scatter)
    scatter /= factor**2

    mean += centres
    mean /= factor
    mean += shift
    mean *= known_weight > 0
    return _VectorCellMoments(known_weight, mean, scatter)


def _side_by_side(features: Floats, described: Floats, is_feature: Mask) -> Floats:
    """Return one array (n_cells, n_numeric) of both kinds of columns, in the table's order."""
    shape = (len(features), len(is_feature))
    if is_feature.all() and features.shape == shape:
        return features
    joined = np.empty(shape)
    joined[:, is_feature] = features
    joined[:, ~is_feature] = described
    return joined
