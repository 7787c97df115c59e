"""Rows of many numbers, held as float32 until each has its cluster, and then summarised as one cell a cluster."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.products import add_offsets
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.examples import Nearest
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary, compact
from dask_scalable.summary.vocabulary import Vocabulary, renumbered


@dataclass(frozen=True)
class VectorBatch:
    """The features of some rows, and whatever else the summary keeps of them."""

    vectors: Floats  # (n, features): (x - centre) * factor, zero at gaps
    centre: Floats
    others: Rows  # the described columns, the weights and the ids
    incomplete: Ints  # the rows that have gaps in their features
    lacks: Mask  # (incomplete, features)
    sample: Sample  # whose cells are the rows' numbers

    def __len__(self) -> int:
        return len(self.vectors)

    @staticmethod
    def of(
        rows: Rows,
        columns: Mask,
        centre: Floats,
        factor: Floats,
        rate: float,
        random: np.random.Generator,
    ) -> "VectorBatch":
        """`columns` tells which of the numeric ones are features."""
        values = rows.values if columns.all() else np.ascontiguousarray(rows.values[:, columns])
        vectors = np.empty(values.shape, np.float32)
        rescale(values, centre, np.zeros(len(centre)), factor, vectors)
        incomplete = (
            np.flatnonzero(np.isnan(vectors).any(axis=1)) if rows.gaps else np.empty(0, np.int64)
        )
        lacks, vectors[incomplete] = (
            np.isnan(vectors[incomplete]),
            np.nan_to_num(vectors[incomplete]),
        )
        others = replace(rows, values=np.ascontiguousarray(rows.values[:, ~columns]))
        return VectorBatch(
            vectors,
            centre,
            others,
            incomplete,
            lacks,
            Sample.draw(rows, np.arange(len(rows)), rate, random),
        )

    @staticmethod
    def concat(parts: list["VectorBatch"], centre: Floats | None = None) -> "VectorBatch":
        """Around `centre` or the first's, with one factor. It empties `parts`, so that no row is held twice."""
        starts, centre = (
            np.cumsum([0, *map(len, parts)]),
            parts[0].centre if centre is None else centre,
        )
        others, lacks = (
            Rows.concat([part.others for part in parts]),
            np.concatenate([part.lacks for part in parts]),
        )
        incomplete = np.concatenate(
            [part.incomplete + start for part, start in zip(parts, starts, strict=False)]
        )
        sample = Sample.concat(
            [
                replace(p.sample, cell=p.sample.cell + start)
                for p, start in zip(parts, starts, strict=False)
            ]
        )
        vectors = np.empty((starts[-1], len(centre)), np.float32)
        for start, stop in pairwise(starts):
            part = parts.pop(0)
            np.add(part.vectors, (part.centre - centre).astype(np.float32), out=vectors[start:stop])
        vectors[incomplete] *= ~lacks
        return VectorBatch(vectors, centre, others, incomplete, lacks, sample)

    @property
    def empty_rows(self) -> Ints:
        """Those without any feature, such as null vectors."""
        return self.incomplete[self.lacks.all(axis=1)]

    @property
    def with_features(self) -> Ints | slice:
        empty = self.empty_rows
        return np.setdiff1d(np.arange(len(self)), empty) if len(empty) else slice(None)

    def take(self, picks: Ints) -> "VectorBatch":
        """`picks` are in rising order."""
        place = np.full(len(self), -1)
        place[picks] = np.arange(len(picks))
        kept, sample = (
            place[self.incomplete] >= 0,
            self.sample.take(np.flatnonzero(place[self.sample.cell] >= 0)),
        )
        vectors, others = self.vectors.take(picks, axis=0), self.others.take(picks)
        return VectorBatch(
            vectors,
            self.centre,
            others,
            place[self.incomplete[kept]],
            self.lacks[kept],
            sample.moved(place),
        )

    def with_vocabulary(self, old: Vocabulary, new: Vocabulary) -> "VectorBatch":
        level = old.levels_in(new)
        others, drawn = (
            replace(own, codes=renumbered(own.codes, level))
            for own in (self.others, self.sample.rows)
        )
        return replace(self, others=others, sample=replace(self.sample, rows=drawn))

    def summarised(self, label: Ints, centres: Floats, factor: Floats, frame: Summary) -> Summary:
        """A cell for each label that occurs, with the label as its word. `frame` gives origin, columns and totals."""
        word, cell = np.flatnonzero(np.bincount(label)), compact(label)
        columns, weight, n, levels = (
            frame.weights[0] > 0,
            self.others.weight,
            len(label),
            len(frame.vocabulary),
        )
        near, squares = centres[word], np.full(n, np.inf)
        mean, scatter = np.zeros(near.shape), np.zeros(near.shape)
        complete = np.setdiff1d(np.arange(n), self.incomplete, assume_unique=True)
        add_offsets(self.vectors, weight, cell, complete, near, mean, scatter, squares)
        described = Cells.of_rows(self.others, frame.origin[~columns], cell, len(word), levels)
        known = np.bincount(cell[complete], weight[complete], len(word))[:, None]
        if len(self.incomplete):
            at, has = cell[self.incomplete], ~self.lacks * weight[self.incomplete, None]
            known, steps = (
                np.repeat(known * 1.0, near.shape[1], axis=1),
                self.vectors[self.incomplete] - near[at],
            )
            for total, power in ((known, 0), (mean, 1), (scatter, 2)):
                np.add.at(total, at, has * steps**power)
        # In place, since with a large K each of these arrays is hundreds of megabytes.
        mean /= np.maximum(known, 1e-300)
        scatter -= mean * mean * known
        np.maximum(scatter, 0.0, out=scatter)
        scatter /= factor**2
        mean += near
        mean /= factor
        mean += self.centre - frame.origin[columns]
        mean *= known > 0

        def both(features: Floats, others: Floats) -> Floats:
            if columns.all() and features.shape == mean.shape:
                return features
            every = np.empty((len(word), len(columns)))
            every[:, columns], every[:, ~columns] = features, others
            return every

        has_gaps = len(self.incomplete) or (
            described.column_weight is not None and described.mean.size
        )
        cells = replace(
            described,
            mean=both(mean, described.mean),
            scatter=both(scatter, described.scatter),
            column_weight=both(known, described.known_weight) if has_gaps else None,
        )
        summary = Summary.of(
            frame.origin, frame.vocabulary, cells, self.sample.moved(cell), frame.geometry
        )
        return replace(
            summary,
            word=word,
            totals=frame.totals,
            nearest=Nearest.of(self.others.known_ids, squares, cell, len(word)),
        )
