"""Everything a fit leaves behind: the summary, the models on it, and what was read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.rulers import Turn, values_at
from dask_scalable.features.space import Space
from dask_scalable.history import Drift, EarlyStop, History, SourceFile
from dask_scalable.models.family import Fit
from dask_scalable.models.results.data_checks import summary_notes
from dask_scalable.models.results.ruler_notes import automatic_ruler_notes, coordinates_notes
from dask_scalable.models.results.selection_log import SelectionLog
from dask_scalable.notes import Note
from dask_scalable.schema import SECONDS_IN_A_DAY, Column, Ruler, Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, Settings
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.summary import Summary

# A stored reason to stop spells its setting as a flag. A note leaves the spelling open.
_STOP_REASONS = {
    EarlyStop.reason_for(name): f"of <<{name}>>" for name in ("max_rows", "max_time", "fraction")
}
_MAX_SKIPPED_NOTES = 10


@dataclass(frozen=True)
class Scan:
    """What reading the table gave. Any model can be fitted from it."""

    columns: Schema  # all that were read, the described ones too
    full_summary: Summary  # of those columns, and of transformed copies
    files: tuple[SourceFile, ...]
    notes: tuple[Note, ...]  # of reading. Those that follow from the summary are `data_notes`.
    history: History

    @cached_property
    def schema(self) -> Schema:
        """The columns that are clustered on, as models see them: with any stand-ins."""
        return self.columns.without_zero_weights(*self.full_summary.column_weights)

    @property
    def summary(self) -> Summary:
        """The summary of the clustered columns, as models see them."""
        return self.full_summary.features

    @property
    def data_notes(self) -> list[Note]:
        """What the summary shows to be missing, left out or doubtful in the table."""
        return summary_notes(self.summary_in_table, self.schema.in_table)

    @cached_property
    def summary_in_table(self) -> Summary:
        """The summary of the columns of `schema.in_table`, with the skewed ones transformed."""
        if not self.schema.rulers:
            return self.summary
        summary = self.full_summary.select_columns(*self.columns.positions_of(self.schema.in_table))
        return summary.with_geometry(Geometry(log_scales=summary.geometry.log_scales)).features

    @cached_property
    def turns(self) -> dict[int, Turn]:
        """The turn of each of `columns` that wraps, by its position among the numeric ones."""
        numeric = self.columns.numeric
        periods = {column: SECONDS_IN_A_DAY for column in numeric if column.is_time_of_day}
        # Of the globe's two columns, it is the longitude that wraps.
        periods |= {
            ruler.columns[-1]: ruler.period for ruler in self.columns.rulers if ruler.period
        }
        return {
            numeric.index(column): self._turn_of(column, period)
            for column, period in periods.items()
        }

    def _turn_of(self, column: Column, period: float) -> Turn:
        """Return the turn in which a column that wraps at this period is shown."""
        position = self.columns.numeric.index(column)
        totals = self.full_summary.totals
        return Turn.around(float(totals.low[position]), float(totals.high[position]), period)

    def places_at(self, ruler: Ruler, axes: Floats) -> Floats:
        """Return where points on the axes of a circle or the globe lie in its columns.

        axes: (n_points, n_axes). The result is (n_points, n_columns).
        """
        places = values_at(ruler, axes)
        places[:, -1] = self._turn_of(ruler.columns[-1], ruler.period).wrapped(places[:, -1])
        return places

    def with_places(self, values: Floats, schema: Schema, scale: str) -> Floats:
        """Return means in the columns of `schema`, with those that wrap where their axes point.

        values: (n_points, n_numeric). Only rulers count that apply at this `scale` setting.
        """
        placed = values.copy()
        for ruler, axes in schema.rulers.items():
            if ruler.kind != "order" and ruler.applies_at(scale):
                positions = [schema.numeric.index(column) for column in ruler.columns]
                placed[:, positions] = self.places_at(ruler, values[:, axes])
        return placed

    def numbers_in_table(self, values: Floats) -> Floats:
        """Turn points in the numeric columns of `schema` into those of `schema.in_table`.

        values: (n_points, n_numeric)
        """
        schema = self.schema
        if not schema.rulers:
            return values
        by_column = dict(zip(schema.numeric, values.T, strict=True))
        for ruler, axes in schema.rulers.items():
            if ruler.kind != "order":
                places = self.places_at(ruler, values[:, axes])
                by_column.update(zip(ruler.columns, places.T, strict=True))
        columns = [by_column[column] for column in schema.in_table.numeric]
        return np.reshape(columns, (len(columns), len(values))).T


@dataclass(frozen=True)
class Clustering:
    """A scan, the models that were fitted on it, and the choice among them."""

    scan: Scan
    settings: Settings
    space: Space
    fits: tuple[Fit[Any], ...]
    chosen: int  # a position in `fits`
    reason: str  # for that choice, in words
    passes: int  # over the table
    selection: SelectionLog | None  # how K was chosen, unless it was given
    drift: Drift | None = None  # after an update or a merge

    @property
    def fit(self) -> Fit[Any]:
        """The chosen fit."""
        return self.fits[self.chosen]

    @property
    def features(self) -> FittedFeatures:
        """How a table's columns become what the models see."""
        return FittedFeatures.of(self.scan.schema, self.space, self.settings)

    @property
    def is_described_by_rows(self) -> bool:
        """Whether clusters are described by their rows, and not by columns.

        So they are if the columns mean nothing alone, or the clusters are very many.
        """
        schema = self.scan.schema
        has_only_vectors = all(column.source in schema.vectors for column in schema.columns)
        return has_only_vectors or len(self.fit.model) > MAX_K_WITH_CELLS

    def array_column_names(self, source: Any, needed: Schema) -> list[str]:
        """Return names for the columns of `source`, in case it is an array and has none.

        An array has just the `needed` columns, or all of the array that the model was fitted on.
        """
        needed = needed.in_table
        shape = list(getattr(source, "shape", []))
        n_columns = shape[1] if len(shape) == 2 and isinstance(shape[1], int) else 0
        if n_columns == len(needed.names):
            return needed.names
        array_names = [f"x{position}" for position in range(n_columns)]
        known_names = {*self.scan.columns.sources, *self.settings.features.exclude}
        if known_names == set(array_names):
            return array_names
        # If the model knows just the first columns, this array is simply too wide.
        are_first_columns = known_names == set(array_names[: len(known_names)])
        if known_names < set(array_names) and not are_first_columns:
            return array_names
        return needed.names

    def cell_labels(self) -> Ints:
        """Return each cell's cluster in the chosen model: (n_cells,)."""
        summary = self.scan.summary
        model = self.fit.model
        # Cells that know their nearest rows are whole clusters. If there are as many as the model
        # has, and none was merged away to hide its rows, they are the model's, in its order.
        are_the_clusters = (
            summary.nearest is not None
            and len(summary.cells) == len(model)
            and self.settings.job.raw_rows == "keep"
        )
        if are_the_clusters:
            return np.arange(len(model))
        return model.label(self.space.points_of_cells(summary.cells))

    @property
    def notes(self) -> list[Note]:
        """All that users should know about the table, the scan and the chosen model."""
        scan = self.scan
        notes = [*scan.notes, *scan.data_notes, *self._transform_notes()]
        notes += automatic_ruler_notes(scan.schema)
        if self.settings.model.scale != "none":
            notes += coordinates_notes(scan.schema, scan.summary.totals)
        if self.selection:
            notes += self.selection.notes
        notes += _history_notes(scan.history)
        notes += self._missing_cluster_notes()
        return notes + self.fit.family.notes(self.fit.model, scan.schema)

    def _transform_notes(self) -> list[Note]:
        """Name the skewed columns that are clustered on a logarithmic scale, if there are any."""
        columns = zip(self.scan.schema.numeric, self.space.log_scale, strict=True)
        names = [column.name for column, log_scale in columns if log_scale]
        if not names:
            return []
        return [Note.of("transformed", columns=names)]

    def _missing_cluster_notes(self) -> list[Note]:
        """Say why the model has fewer clusters than the user asked for, if it has."""
        n_clusters = len(self.fit.model)
        n_wanted = self.fit.candidate.k
        if n_clusters >= n_wanted or not self.settings.model.k:
            return []
        if self.settings.job.raw_rows != "keep":
            return []
        code = "min_share" if self.settings.model.min_share else "too_few_rows"
        return [Note.of(code, n_clusters, n_wanted)]


def _history_notes(history: History) -> list[Note]:
    """Say why the scan stopped early, and name the first few parts that it skipped."""
    notes = []
    stop = history.stop
    if stop is not None:
        share = "a part" if stop.share is None else f"{stop.share:.1%}"
        notes.append(Note.of("early_stop", share, _STOP_REASONS.get(stop.reason, stop.reason)))
    notes += history.skipped[:_MAX_SKIPPED_NOTES]
    n_unnamed = len(history.skipped) - _MAX_SKIPPED_NOTES
    if n_unnamed > 0:
        notes.append(Note.of("more_skipped", n_unnamed))
    return notes
