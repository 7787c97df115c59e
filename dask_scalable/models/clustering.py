"""Everything a fit leaves behind: the summary, the models on it, and what was read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.errors import listed
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.space import Space
from dask_scalable.history import Drift, EarlyStop, History, SourceFile
from dask_scalable.models.data_checks import sentinel_notes, variant_notes
from dask_scalable.models.family import Fit
from dask_scalable.models.selection_log import SelectionLog
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, Settings
from dask_scalable.summary.summary import Summary

# A stored reason to stop spells its setting as a flag.
_LIMITS = {
    EarlyStop.reason_for(name): f"of <<{name}>>" for name in ("max_rows", "max_time", "fraction")
}


@dataclass(frozen=True)
class Scan:
    """What reading the table gave. Any model can be fitted from it."""

    columns: Schema  # all that were read, the described ones too
    stored: Summary  # of those, and of transformed copies
    files: tuple[SourceFile, ...]
    notes: tuple[Note, ...]  # of reading. Those that follow from the summary are `data_notes`.
    history: History

    @cached_property
    def schema(self) -> Schema:
        """The columns that are clustered on."""
        return self.columns.with_weights(*self.stored.weights)

    @property
    def summary(self) -> Summary:
        """Of those, as models see them."""
        return self.stored.features

    @property
    def data_notes(self) -> list[Note]:
        summary, schema, totals = self.summary, self.schema, self.summary.totals
        names = [
            c.source if c.source in schema.vectors else c.name
            for c in schema.numeric + schema.categorical
        ]
        set_aside = zip(("dropped_rows", "zero_weight"), totals.set_aside.tolist(), strict=True)
        notes = [Note.of(code, rows) for code, rows in set_aside if rows] + Note.counting(
            "infinite", names, totals.infinite
        )
        notes += [Note.of("zero_vectors", int(totals.zero_vectors[0]))] * bool(
            totals.zero_vectors[0]
        )
        notes += Note.counting("missing_values", names, [*totals.gaps, *totals.category_gaps])
        other = zip(
            schema.categorical, summary.level_weight / summary.whole.weight[0], strict=False
        )
        if folded := {
            column.name: f"{column.name} ({share:.0%} of rows)" for column, share in other if share
        }:
            kept = int(np.bincount(summary.vocabulary.column_of).max()) - 1
            notes.append(Note.of("folded", kept, listed(folded.values()), columns=folded))
        return notes + sentinel_notes(summary, schema) + variant_notes(summary, schema)


@dataclass(frozen=True)
class Clustering:
    scan: Scan
    settings: Settings
    space: Space
    fits: tuple[Fit[Any], ...]
    chosen: int
    reason: str
    passes: int
    selection: SelectionLog | None  # how K was chosen, unless it was given
    drift: Drift | None = None  # after an update or a merge

    def names_for(self, source: Any, needed: Schema) -> list[str]:
        """Of an array's columns. It has just those `needed`, or all of the array that the model was fitted on."""
        shape, read = list(getattr(source, "shape", [])), self.scan.columns
        every = [
            f"x{j}" for j in range(shape[1] if len(shape) == 2 and isinstance(shape[1], int) else 0)
        ]
        known = {*read.sources, *self.settings.features.exclude}
        is_part = known < set(every) and known != set(every[: len(known)])
        return (
            every
            if len(every) != len(needed.names) and (is_part or known == set(every))
            else needed.names
        )

    @property
    def fit(self) -> Fit[Any]:
        return self.fits[self.chosen]

    @property
    def features(self) -> FittedFeatures:
        return FittedFeatures.of(self.scan.schema, self.space, self.settings)

    @property
    def is_of_vectors(self) -> bool:
        """Whether clusters are told by their rows, since columns mean nothing alone or clusters are very many."""
        schema = self.scan.schema
        return (
            all(c.source in schema.vectors for c in schema.columns)
            or len(self.fit.model) > MAX_K_WITH_CELLS
        )

    def cell_labels(self) -> Ints:
        summary, model = self.scan.summary, self.fit.model
        if (
            summary.has_cell_per_cluster
            and len(summary.cells) == len(model)
            and self.settings.job.raw_rows == "keep"
        ):
            return np.arange(len(model))
        return model.label(self.space.points_of_cells(summary.cells))

    @property
    def _scale_notes(self) -> list[Note]:
        names = [
            column.name
            for column, s in zip(self.scan.schema.numeric, self.space.log_scale, strict=True)
            if s
        ]
        return [Note.of("transformed", columns=names)] * bool(names)

    @property
    def notes(self) -> list[Note]:
        fit, scan, history = self.fit, self.scan, self.scan.history
        notes = [
            *scan.notes,
            *scan.data_notes,
            *self._scale_notes,
            *(self.selection.notes if self.selection else ()),
        ]
        if (stop := history.stop) is not None:
            share = "a part" if stop.share is None else f"{stop.share:.1%}"
            notes.append(Note.of("early_stop", share, _LIMITS.get(stop.reason, stop.reason)))
        notes += history.skipped[:10] + [Note.of("more_skipped", len(history.skipped) - 10)] * (
            len(history.skipped) > 10
        )
        if (
            len(fit.model) < fit.candidate.k
            and self.settings.job.raw_rows == "keep"
            and self.settings.model.k
        ):
            notes.append(
                Note.of(
                    "min_share" if self.settings.model.min_share else "too_few_rows",
                    len(fit.model),
                    fit.candidate.k,
                )
            )
        return notes + fit.family.notes(fit.model, scan.schema)
